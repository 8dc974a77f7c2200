"""Named columns of numbers from a text file, however a spreadsheet saved it."""

import difflib
import re
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from statclosure.data.text import SPACES, Row, read_lines, separators, split_rows
from statclosure.errors import InputError
from statclosure.files import naming

_HEADER_LINES = 1000  # how far down the header may be
_SHEET_ERROR = r"#{3,}|#[¡¿]?[A-Z][A-Z/0]*[!?]?"  # ####, #N/A, #DIV/0! and their translations
_NUMBER = re.compile(r"[-+−–]?[.,]?\d[\d.,'’\s]*([eEdD][-+−]?\d+)?")
_GAP = re.compile(rf"(?i:[-+]?(nan|inf|infinity)|n/?a|null|none|missing)|{_SHEET_ERROR}")


@dataclass(frozen=True)
class Table:
    columns: dict[str, np.ndarray]  # finite float64, for the requested names that are present
    lines: np.ndarray  # the 1-based line of each row in the file
    other: list[str]  # headings, as written, of the non-empty columns that were not requested


def read_table(path: Path, *, required: Sequence[str], optional: Sequence[str] = ()) -> Table:
    """Read the columns with the given lower-case names, or raise an InputError that says why not.

    Titles, comments, units and footers are passed over. A row of data never is.
    """
    with naming(path):
        lines = read_lines(path)
        header = _find_header(lines, required, [*required, *optional])
        rows = _data_rows(lines, header)
        header = _with_row_names(header, rows[0], lines)
        cells = _columns(header, rows)
        at = np.array([line for line, _ in rows])
        wanted = {name: cells[place] for name, place in header.places.items()}
        other = [
            heading
            for heading, column in zip(header.cells, cells, strict=True)
            if heading and _name(heading) not in wanted and any(column)
        ]
        return Table(_numbers(wanted, at, header.separator), at, other)


# The header


@dataclass(frozen=True)
class _Header:
    line: int
    separator: str
    cells: tuple[str, ...]
    places: dict[str, int]  # the column of each requested name
    comment: bool

    def pick(self, cells: tuple[str, ...]) -> list[str]:
        return [cells[place] if place < len(cells) else "" for place in self.places.values()]

    def count_numbers(self, cells: tuple[str, ...]) -> int:
        return sum(bool(_NUMBER.fullmatch(cell)) for cell in self.pick(cells))

    def fits(self, cells: tuple[str, ...]) -> bool:
        """Whether a row is data under this header. A comment must prove itself with a full row."""
        return self.count_numbers(cells) >= (len(self.places) if self.comment else 1)


def _name(heading: str) -> str:
    """A heading without its case, padding and unit."""
    plain = unicodedata.normalize("NFKC", heading).casefold()
    return re.split(r"[(\[]| / ", plain, maxsplit=1)[0].strip(" \t\n\"'")


def _readings(lines: list[str], index: int, wanted: Sequence[str]) -> Iterator[_Header]:
    """A line taken as the header, once for each separator."""
    for separator in separators(lines):
        with suppress(InputError):  # a title need not be valid CSV
            line, cells = next(split_rows(lines, separator, index))
            if cells:
                first = cells[0].lstrip("#%!/ ")
                cells = (first, *cells[1:]) if first or separator != SPACES else cells[1:]
            while cells and not cells[-1]:
                cells = cells[:-1]
            names = [_name(cell) for cell in cells]
            places = {name: names.index(name) for name in wanted if name in names}
            yield _Header(line, separator, cells, places, lines[index].lstrip().startswith("#"))


def _find_header(lines: list[str], required: Sequence[str], wanted: Sequence[str]) -> _Header:
    """Of the lines that hold every required name, the one that best fits the first row of data."""
    seen: list[_Header] = []
    headers: list[_Header] = []
    data: dict[str, tuple[str, ...]] = {}
    for index in range(min(len(lines), _HEADER_LINES)):
        readings = list(_readings(lines, index, wanted))
        cells = {each.separator: each.cells for each in readings if not each.comment}
        if any(header.fits(cells.get(header.separator, ())) for header in headers):
            data = cells
            break
        seen += readings
        headers += [each for each in readings if each.places.keys() >= set(required)]
    if not headers:
        raise _no_header(seen, required)

    def fit(header: _Header) -> tuple[int, ...]:
        row = data.get(header.separator, ())
        aligned = len(row) == len(header.cells)
        return header.count_numbers(row), aligned, not header.comment, header.line

    header = max(headers, key=fit)
    _check_header(header, seen)
    return header


def _no_header(seen: list[_Header], required: Sequence[str]) -> InputError:
    def nearest(name: str, header: _Header, cutoff: float) -> list[str]:
        spare = {_name(cell): cell for cell in header.cells if _name(cell) not in header.places}
        return [spare[match] for match in difflib.get_close_matches(name, spare, 1, cutoff)]

    def likeness(header: _Header) -> tuple[int, ...]:
        alike = sum(name in header.places or bool(nearest(name, header, 0.6)) for name in required)
        return len(header.cells) > 1 and header.separator != SPACES, alike, len(header.cells)

    numeric = {each.line for each in seen if sum(map(_is_value, each.cells)) > len(each.cells) / 2}
    worded = [each for each in seen if each.cells and each.line not in numeric]
    if not worded:
        return InputError(f"there is no header. Add a first line such as {','.join(required)}.")
    header = max(worded, key=likeness)
    name = next(name for name in required if name not in header.places)
    near = nearest(name, header, 0.4)
    fix = f"The nearest is {_show(near[0])}: rename it, or add" if near else "Rename one, or add"
    found = ", ".join(_show(cell) for cell in header.cells[:20] if cell)
    return InputError(
        f"there is no column {name!r}. The headings at line {header.line} are {found}. "
        f"{fix} the column."
    )


def _check_header(header: _Header, seen: list[_Header]) -> None:
    names = [_name(cell) for cell in header.cells]
    for name in header.places:
        if names.count(name) > 1:
            raise InputError(
                f"{names.count(name)} columns are named {name!r} at line {header.line}. "
                "Keep one, and rename or delete the rest."
            )
    for row in seen:  # sorting a sheet can move the header down among its rows
        above = row.line < header.line and row.separator == header.separator
        if above and not row.comment and header.count_numbers(row.cells) == len(header.places):
            raise InputError(
                f"line {row.line} holds data above the header at line {header.line}. "
                "Move the header up, or start that line with #."
            )


# The rows


def _is_value(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _GAP.fullmatch(cell))


def _is_comment(row: Row, header: _Header) -> bool:
    """Whether a row that starts with # is a comment, and not an error such as #N/A or a label."""
    line, cells = row
    if re.fullmatch(_SHEET_ERROR, cells[0]) and any(map(_is_value, header.pick(("", *cells[1:])))):
        return False
    if re.match(r"#\w", cells[0]) and header.count_numbers(cells) == len(header.places):
        raise InputError(
            f"line {line} starts with {_show(cells[0])}, so it may be a comment or data. "
            "Put a space after the # of a comment, or remove the # from data."
        )
    return True


def _is_text(cells: tuple[str, ...], header: _Header) -> bool:
    """Whether a row at either end is units or a footer. In doubt it is data, and is refused."""
    picked = header.pick(cells)
    if re.match(r"[A-Za-z ]+:(?! ?[-\d.]+$)", cells[0]) and 0 in header.places.values():
        return True  # Source: NOAA, 2015
    if any(map(_is_value, picked)) or all(re.match(r"\W?\d|[-?]{1,2}$", cell) for cell in picked):
        return False
    text = " ".join(cells)
    if re.search(r"\d[;,\t|] *-?\d", text) and re.match(r"\W?\d", text):
        return False  # a row written with another separator
    return bool(re.search(r"[^\W\d]{2}", text) or not re.search(r"\d", text))


def _data_rows(lines: list[str], header: _Header) -> list[Row]:
    below = split_rows(lines, header.separator, header.line - 1)
    next(below)
    rows = [
        row
        for row in below
        if any(row[1]) and not (row[1][0].startswith("#") and _is_comment(row, header))
    ]
    for _ in range(2):  # units, and a rule drawn under the headings
        if rows and (_is_text(rows[0][1], header) or set(rows[0][1]) <= {"-", ""}):
            del rows[0]
    while rows and _is_text(rows[-1][1], header):
        rows.pop()
    if not rows:
        raise InputError(f"there are no rows of numbers under the header at line {header.line}.")
    return rows


def _with_row_names(header: _Header, first: Row, lines: list[str]) -> _Header:
    """Allow for row numbers with no heading, where their layout tells them from a stray cell."""
    line, cells = first
    if len(cells) != len(header.cells) + 1 or not cells[0].isdigit() or not cells[-1]:
        return header
    top, text = lines[header.line - 1], lines[line - 1]
    quoted = top[0] == text[0] == '"' and text.count('"') < 2 * len(cells)  # R's write.table
    outdented = header.separator == SPACES and top[: len(cells[0]) + 1].isspace() and text[0] != " "
    if not (quoted or outdented):
        return header
    places = {name: place + 1 for name, place in header.places.items()}
    return replace(header, cells=("", *header.cells), places=places)


def _columns(header: _Header, rows: list[Row]) -> list[list[str]]:
    width = len(header.cells)
    for line, cells in rows:
        # Between spaces an empty cell leaves no trace, so a short row cannot be lined up.
        if any(cells[width:]) or (header.separator == SPACES and len(cells) < width):
            fix = {
                ",": "Write decimals with a point (8.5, not 8,5), or give every column a heading.",
                SPACES: "Give each heading one cell, or separate the cells with commas.",
            }.get(header.separator, "Give every column a heading.")
            raise InputError(
                f"line {line} has {len(cells)} cells, {_show(header.separator.join(cells))}, "
                f"under {width} headings. {fix}"
            )
    return [[row[i] if i < len(row) else "" for _, row in rows] for i in range(width)]


def _show(cell: str) -> str:
    return repr(cell if len(cell) <= 60 else cell[:57] + "...")


# The numbers. A column is handled as one string, a cell to a line, to keep the loops out of Python.

_SPELLINGS = str.maketrans("−–’\xa0\u202f\u2009dD_", "--'   ee?")  # float() would accept 1_0
_EITHER = r"[-+]?[1-9]\d{0,2}[.,]\d{3}$"  # 1,250 is one and a quarter, or over a thousand
_AMBIGUOUS = {mark: re.compile(rf"^(?=.*[{mark}]){_EITHER}", re.MULTILINE) for mark in ".,"}
_DECIMAL = {mark: re.compile(rf"^(?!{_EITHER})[-+]?\d*[{mark}]\d", re.MULTILINE) for mark in ".,"}
_GROUPED = re.compile(
    rf"^(?!{_EITHER})[-+]?[1-9]\d{{0,2}}([ '.,])\d{{3}}(\1\d{{3}})*((?!\1)[.,]\d*)?$", re.MULTILINE
)
_NINES = [99.9, 99.99, 999, 999.9, 999.99, 999.999, 9999, 9999.9, 9999.99, 99999, 999999, 9999999]
_CODES = np.array([*_NINES, *np.negative(_NINES), -99, 32767, -32767, -32768], dtype=np.float32)


def _numbers(cells: dict[str, list[str]], at: np.ndarray, separator: str) -> dict[str, np.ndarray]:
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
        _check_values(name, values, cells[name], at)
        columns[name] = values
    return columns


def _ungroup(cells: list[str]) -> tuple[str, set[str]]:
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
    coded = np.isin(single, _CODES)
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
        raise InputError(f"{name} is {_show(cells[row])} at line {at[row]}, which is {problem}.")
