"""The cells of a series table: which are data, and the numbers in them."""

import re
from contextlib import suppress
from functools import lru_cache

import numpy as np

from statclosure.errors import InputError
from statclosure.io.series.dates import CLOCK, is_date, month_of
from statclosure.io.table.cells import SHEET_ERROR, show
from statclosure.io.table.numbers import as_floats

TEXT = np.dtypes.StringDType()

_NUMBER = re.compile(
    r"[-+−–]?(\d+[.,]?\d*(?<!,)|[.,]\d+|\d{1,3}([ '’\xa0\u202f\u2009.,]\d{3})+([.,]\d+)?)"
    r"([eEdD][-+−]?\d+)?"
)
_BLANK = re.compile(
    rf"(?i:[-+]?(nan|inf|infinity)|<?n[/.]?a\.?>?|n\.?d\.?|null|none|nil|missing)|M|{SHEET_ERROR}"
    r"|[-–—?*.]*"
)
_USUAL_BLANKS = np.array(["", "NA", "N/A", "#N/A", "null"], dtype=TEXT)


@lru_cache(maxsize=4096)
def is_number(cell: str) -> bool:
    return len(cell) < 100 and bool(_NUMBER.fullmatch(cell))


def is_blank(cell: str) -> bool:
    """Whether a cell is empty, or says in some way that there is no value."""
    return bool(_BLANK.fullmatch(cell))


def is_figure(cell: str) -> bool:
    """Whether a cell is a number, a date or a time of day."""
    return is_number(cell) or is_date(cell) or bool(CLOCK.fullmatch(cell))


def is_word(cell: str) -> bool:
    return not (is_figure(cell) or is_blank(cell) or month_of(cell))


def sample(column: np.ndarray) -> list[str]:
    """Some cells that are not blank, from all along a column."""
    cells = [cell for cell in column[:: 1 + len(column) // 200].tolist() if not is_blank(cell)]
    return cells or [cell for cell in np.unique(column)[-200:].tolist() if not is_blank(cell)]


def read_numbers(
    columns: dict[str, np.ndarray], lines: np.ndarray, separator: str
) -> dict[str, np.ndarray]:
    """NaN for a blank. Any other cell that is no number is refused."""
    with suppress(ValueError):
        if separator != ";":  # which hints that a point may group thousands
            return {name: _plain_numbers(cells) for name, cells in columns.items()}
    numbers = as_floats(columns, lines, separator)
    for name, values in numbers.items():
        for row in np.flatnonzero(np.isnan(values)):
            if not is_blank(cell := columns[name][row]):
                raise InputError(
                    f"{name} is {show(cell)} at line {lines[row]}, which is not a number. "
                    "Write one such as -8.5, or NaN if it is missing."
                )
    return numbers


def _plain_numbers(cells: np.ndarray) -> np.ndarray:
    try:
        return cells.astype(np.float64)
    except ValueError:
        return np.where(np.isin(cells, _USUAL_BLANKS), "nan", cells).astype(np.float64)
