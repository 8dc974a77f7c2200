"""The series in a DataFrame or a Parquet file, by the rules for the columns of a text file."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from importlib.util import find_spec
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from statclosure.checks import require_memory
from statclosure.errors import InputError
from statclosure.io.clocks import without_zone
from statclosure.io.text.cells import TEXT, is_figure
from statclosure.io.text.columns import table_series
from statclosure.io.text.headings import completed, role_of
from statclosure.io.text.table import Table
from statclosure.io.time_axes import from_numbers


@dataclass(frozen=True)
class _Cells:
    """Stands in for an array of cells over (row, column), and spells only the rows asked for."""

    columns: list[np.ndarray]

    def __getitem__(self, key: tuple[Any, int]) -> np.ndarray:
        values = self.columns[key[1]][key[0]]
        cells = values if values.dtype.kind in "fiu" else [str(each).strip() for each in values]
        return np.where(pd.isna(values), "", np.array(cells).astype(TEXT))


def is_parquet(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(5) == b"PAR1\x15" or path.suffix.lower() in (".parquet", ".pq")


def read_parquet(path: Path) -> pd.DataFrame:
    if not find_spec("pyarrow"):
        raise InputError(
            "Parquet needs the package pyarrow. Run pip install 'statclosure[parquet]'."
        )
    import pyarrow.parquet

    try:
        with pyarrow.parquet.ParquetFile(path) as file:
            require_memory(24 * file.metadata.num_rows * file.metadata.num_columns, "reading it")
            return file.read(use_pandas_metadata=True).to_pandas()
    except InputError:
        raise
    except (pyarrow.ArrowException, OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"this Parquet file is damaged or cut short ({error}).") from None


def frame_series(frame: pd.DataFrame, wanted: list[str], words: Collection[str]) -> xr.Dataset:
    """The series in the order of the rows. The `words` stand for missing values."""
    if frame.empty:
        raise InputError("the table is empty.")
    try:
        return table_series(_as_table(frame), "x", wanted, words)[0]
    except InputError as error:
        raise InputError(re.sub(r"\bline (?=\d)", "row ", str(error))) from None


def _as_table(frame: pd.DataFrame) -> Table:
    index, rows = frame.index, np.arange(len(frame))
    is_count = _only_counts(index)
    levels = [] if is_count else [index.get_level_values(n) for n in range(index.nlevels)]
    given = [*levels, *(column for _, column in frame.items())]
    headings, columns = [_heading(each.name) for each in given], [_values(each) for each in given]
    if any(map(role_of, headings)) or any(each.dtype.kind in "MO" for each in columns):
        is_filled = ~np.all([pd.isna(each) for each in columns], axis=0)
        rows = rows[is_filled] if is_filled.any() else rows  # a sheet's empty rows
    if all(each.dtype.kind == "O" for each in columns):  # pandas takes rows of units for data
        top = np.transpose([_Cells(columns)[rows[:-1][:3], n] for n in range(len(columns))])
        if below := list(takewhile(lambda row: not any(map(is_figure, row)), top.tolist())):
            headings, rows = completed(headings, below), rows[len(below) :]
    columns = [each[rows] for each in columns]
    parsed = {
        place: each if each.dtype.kind == "M" else each.astype(np.float64)
        for place, each in enumerate(columns)
        if each.dtype.kind in "fiuM"
    }
    count = index.to_numpy()[rows] if is_count else rows
    return Table(headings, ",", _Cells(columns), rows, parsed, count=count)


def _only_counts(index: pd.Index) -> bool:
    """Whether an index needs no reading. It is then the time, unless some column tells that."""
    if isinstance(index, xr.CFTimeIndex):
        return True
    if index.dtype.kind not in "fiu" or role_of(_heading(index.name)) not in ("", "count"):
        return False
    if isinstance(index, pd.RangeIndex):  # its rows 1900 to 2000 are no years
        return True
    return from_numbers(index.to_numpy(np.float64, na_value=np.nan), "").dtype.kind != "M"


def _heading(name: Any) -> str:
    parts = name if isinstance(name, tuple) else [name]
    words = [str(each).strip() for each in parts if each is not None]
    return "_".join(each for each in words if each and not each.startswith("Unnamed: "))


def _values(column: pd.Series | pd.Index) -> np.ndarray:
    """Numbers, datetime64 with no zone, or objects."""
    values = pd.Series(column.array).infer_objects()
    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.dt.to_timestamp()
    if values.dtype.kind == "M":
        return without_zone(pd.DatetimeIndex(values))
    if values.dtype.kind in "iu" and not values.hasnans:
        return values.to_numpy(np.int64)
    if values.dtype.kind in "fiu":
        return values.to_numpy(np.float64, na_value=np.nan)
    return values.to_numpy(object)
