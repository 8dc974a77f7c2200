"""From columns of cells to numbers, in any country's spelling.

A column is handled as one string, a cell to a line, to keep the loops out of Python.
"""

import re
from collections.abc import Iterable, Mapping
from contextlib import suppress

import numpy as np

from statclosure.errors import InputError
from statclosure.io.text.cells import TEXT, is_blank
from statclosure.io.text.lines import show

_SPELLINGS = str.maketrans("−–’\xa0\u202f\u2009dD_", "--'   ee?")  # float() would accept 1_0
_EITHER = r"[-+]?[1-9]\d{0,2}[.,]\d{3}$"  # 1,250 is one and a quarter, or over a thousand
_AMBIGUOUS = {mark: re.compile(rf"^(?=.*[{mark}]){_EITHER}", re.MULTILINE) for mark in ".,"}
_DECIMAL = {mark: re.compile(rf"^(?!{_EITHER})[-+]?\d*[{mark}]\d", re.MULTILINE) for mark in ".,"}
_GROUPED = re.compile(
    rf"^(?!{_EITHER})[-+]?[1-9]\d{{0,2}}([ '.,])\d{{3}}(\1\d{{3}})*((?!\1)[.,]\d*)?$", re.MULTILINE
)
_USUAL_BLANKS = np.array(["", "NA", "N/A", "#N/A", "null"], dtype=TEXT)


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


def has_decimal_point(cells: list[str]) -> bool:
    """Whether some point cannot be one that groups thousands."""
    return "." in _decimal_marks("\n".join(cells))


def as_floats(
    cells: Mapping[str, Iterable[str]], at: np.ndarray, separator: str
) -> dict[str, np.ndarray]:
    """NaN where a cell is no number."""
    plain = {name: _ungroup(column) for name, column in cells.items()}
    marks = set().union(*(_decimal_marks(text) for text, _ in plain.values()))
    columns = {}
    for name, (text, groupers) in plain.items():
        for mark in ".,":
            if mark in text and (found := _AMBIGUOUS[mark].search(text)):
                role = _role(mark, text, groupers, marks, separator)
                if role is None:
                    raise _ambiguity(name, found[0], at[text.count("\n", 0, found.start())])
                if role == "thousands":
                    text = text.replace(mark, "")
        values = np.fromiter(map(_float, text.replace(",", ".").split("\n")), np.float64, len(at))
        columns[name] = values
    return columns


def _ungroup(cells: Iterable[str]) -> tuple[str, set[str]]:
    """A column without the thousands separators that can be nothing else, and those separators."""
    groupers = set()

    def join(number: re.Match[str]) -> str:
        groupers.add(number[1])
        return number[0].replace(number[1], "")

    text = "\n".join([cell.replace("\n", "?") for cell in cells]).translate(_SPELLINGS)
    return _GROUPED.sub(join, text), groupers


def _decimal_marks(text: str) -> set[str]:
    return {mark for mark in ".," if mark in text and _DECIMAL[mark].search(text)}


def _role(mark: str, text: str, groupers: set[str], marks: set[str], separator: str) -> str | None:
    """What the mark in 1,250 or 1.250 is, going by its column and then by the file's `marks`."""
    own = _decimal_marks(text)
    if mark in groupers:
        return None if mark in own else "thousands"
    if own:  # 8.125 among 8,25 and 8,5 is as likely a slip as a thousand
        return "decimal" if own == {mark} else None
    if len(marks) == 2:
        return None
    if marks:
        return "decimal" if mark in marks else "thousands"
    # Semicolons, or 500 beside 1.000, suggest a country where the point groups thousands.
    foreign = separator == ";" or (separator != "," and re.search(r"(?m)^\d{3}$", text))
    return "decimal" if mark == "." and not foreign else None


def _ambiguity(name: str, cell: str, line: int) -> InputError:
    whole, part = re.split("[.,]", cell)
    return InputError(
        f"{name} is {cell!r} at line {line}, which may mean {whole}.{part} or {whole}{part}. "
        f"Write {whole}.{part}0 or {whole}{part}, and the others likewise."
    )


def _float(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return np.nan
