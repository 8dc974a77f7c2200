"""Letting pandas read rows so plain that there is only one way to read them."""

import io
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from statclosure.io.text.cells import TEXT
from statclosure.io.text.layout import Layout
from statclosure.io.text.lines import SEPARATORS, SPACES, Lines

FEWEST_ROWS = 200  # below this, pandas takes longer to start than it saves

_IN_NUMBERS = b"0123456789+-.eENAan"
_MISSING = ["", "NaN", "nan", "NA"]
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d{1,6})?)?)?")
_ZEROS = bytes.maketrans(b"123456789", b"000000000")
# Before version 3.1, pandas has to be asked to get the last digit right.
_IS_EXACT = [int(part) for part in pd.__version__.split(".")[:2]] >= [3, 1]
_PRECISION = {} if _IS_EXACT else {"float_precision": "round_trip"}


@dataclass(frozen=True)
class PlainCells:
    """Stands in for an array of cells over (row, column), and splits only the rows asked for."""

    lines: Lines
    rows: range
    delimiter: str | None

    def __getitem__(self, key: tuple[Any, int]) -> np.ndarray:
        chosen, column = key
        rows = self.rows[chosen] if isinstance(chosen, slice) else [self.rows[i] for i in chosen]
        if isinstance(rows, range) and rows.step == 1:
            lines = self.lines[rows.start : rows.stop]
        else:
            lines = [self.lines[row] for row in rows]
        return np.array([line.split(self.delimiter)[column] for line in lines], dtype=TEXT)


def read_plain(
    lines: Lines, rows: range, layout: Layout
) -> tuple[PlainCells, dict[int, np.ndarray]] | None:
    """The cells and the values of each column; or None, if the rows need a careful reading."""
    if len(rows) < FEWEST_ROWS or layout.separator not in SEPARATORS:
        return None
    delimiter = None if layout.separator == SPACES else layout.separator
    first, data = lines[rows.start].split(delimiter), lines.encoded(rows.start, rows.stop)
    dates = [index for index, cell in enumerate(first) if _ISO_DATE.fullmatch(cell)]
    if len(first) != layout.width or len(dates) > 1:
        return None
    if not _are_alike(data, len(rows), first, dates, delimiter):
        return None
    if dates and not _are_dated_alike(lines, rows, first, dates[0], delimiter or SPACES):
        return None
    try:
        frame = pd.read_csv(
            io.BytesIO(data),
            sep=delimiter or r"\s+",
            header=None,
            dtype={index: np.float64 for index in range(layout.width) if index not in dates},
            parse_dates=dates,
            date_format="ISO8601",
            keep_default_na=False,
            na_values=_MISSING if delimiter else [],  # between spaces, a hole is a short row
            **_PRECISION,
        )
    except ValueError:
        return None
    values = {index: frame[index].to_numpy(copy=True) for index in frame}
    if len(frame) != len(rows) or any(values[index].dtype.kind != "M" for index in dates):
        return None
    if np.isnan(values[layout.figures[0]]).any():  # such a row may be empty, or a note
        return None
    values |= {index: values[index].astype("M8[us]") for index in dates}
    return PlainCells(lines, rows, delimiter), values


def _are_alike(
    data: bytes, count: int, first: list[str], dates: list[int], delimiter: str | None
) -> bool:
    """Whether every row has only numbers, between the marks that the `first` has."""
    blanks = b"" if delimiter else b" \t"
    # With the numbers taken out, the same separators must be left of each row, and nothing else.
    model = (delimiter or "").join(x if i in dates else "" for i, x in enumerate(first)) + "\n"
    skeleton = model.encode().translate(None, _IN_NUMBERS)
    return data.translate(None, _IN_NUMBERS + blanks) + b"\n" == skeleton * count


def _are_dated_alike(lines: Lines, rows: range, first: list[str], index: int, mark: str) -> bool:
    """Whether each date has the digits of the `first`. pandas would also take 2024-1-2."""
    after = "\n" if index == len(first) - 1 else mark
    shape = f"{first[index]}{after}".encode().translate(_ZEROS)
    if index == 0:  # the usual place, which is quicker to look at
        return lines.beginnings(rows, len(shape)).translate(_ZEROS) == shape * len(rows)
    data = lines.encoded(rows.start, rows.stop) + b"\n"
    return data.translate(_ZEROS).count(mark.encode() + shape) == len(rows)
