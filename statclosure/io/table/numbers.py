"""From columns of cells to numbers, in any country's spelling.

A column is handled as one string, a cell to a line, to keep the loops out of Python.
"""

import re
from collections.abc import Iterable, Mapping

import numpy as np

from statclosure.errors import InputError
from statclosure.io.table.cells import show

_SPELLINGS = str.maketrans("−–’\xa0\u202f\u2009dD_", "--'   ee?")  # float() would accept 1_0
_EITHER = r"[-+]?[1-9]\d{0,2}[.,]\d{3}$"  # 1,250 is one and a quarter, or over a thousand
_AMBIGUOUS = {mark: re.compile(rf"^(?=.*[{mark}]){_EITHER}", re.MULTILINE) for mark in ".,"}
_DECIMAL = {mark: re.compile(rf"^(?!{_EITHER})[-+]?\d*[{mark}]\d", re.MULTILINE) for mark in ".,"}
_GROUPED = re.compile(
    rf"^(?!{_EITHER})[-+]?[1-9]\d{{0,2}}([ '.,])\d{{3}}(\1\d{{3}})*((?!\1)[.,]\d*)?$", re.MULTILINE
)
_NINES = [99.9, 99.99, 999, 999.9, 999.99, 999.999, 9999, 9999.9, 9999.99, 99999, 999999, 9999999]
MISSING_CODES = np.array([*_NINES, *np.negative(_NINES), -99, 32767, -32767, -32768], np.float32)


def parse_columns(
    cells: dict[str, list[str]], at: np.ndarray, separator: str
) -> dict[str, np.ndarray]:
    columns = as_floats(cells, at, separator)
    for name, values in columns.items():
        _check_values(name, values, cells[name], at)
    return columns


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


def _missing_codes(name: str, values: np.ndarray) -> np.ndarray:
    """Where the values are codes for "missing", and not numbers that the column passes through."""
    huge = np.abs(values) >= 1e19
    single = np.where(huge, 0, values).astype(np.float32)  # a code may have been stored as float32
    coded = np.isin(single, MISSING_CODES)
    ordinary = values[~coded]
    clock = name == "time" and np.all(values[1:] >= values[:-1])
    for code in np.unique(single[coded]):
        near = np.any(np.abs(ordinary - code) <= abs(code) / 10)
        if near or (clock and (code > 0 or code != single[0])):
            coded &= single != code
    return coded | huge


def _check_values(name: str, values: np.ndarray, cells: list[str], at: np.ndarray) -> None:
    if not any(cells):
        raise InputError(f"{name} is empty from line {at[0]} on. Fill or delete the column.")
    bad = ~np.isfinite(values)
    problem = "not a finite number. Write one such as -8.5, or delete the row"
    if not bad.any():
        bad = _missing_codes(name, values)
        problem = "a code for a missing value. Write the real value, or delete the row"
    if bad.any():
        row = int(bad.argmax())
        if not cells[row]:
            raise InputError(f"{name} is empty at line {at[row]}. Fill it, or delete the row.")
        raise InputError(f"{name} is {show(cells[row])} at line {at[row]}, which is {problem}.")
