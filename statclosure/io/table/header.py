"""Finding the header of a table, and with it the separator."""

import difflib
import re
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

from statclosure.errors import InputError
from statclosure.io.table.cells import NUMBER, is_value, show
from statclosure.io.table.text import SPACES, separators, split_rows

_HEADER_LINES = 1000  # how far down the header may be


@dataclass(frozen=True)
class Header:
    line: int
    separator: str
    cells: tuple[str, ...]
    places: dict[str, int]  # the column of each requested name
    comment: bool

    def pick(self, cells: tuple[str, ...]) -> list[str]:
        return [cells[place] if place < len(cells) else "" for place in self.places.values()]

    def count_numbers(self, cells: tuple[str, ...]) -> int:
        return sum(bool(NUMBER.fullmatch(cell)) for cell in self.pick(cells))

    def fits(self, cells: tuple[str, ...]) -> bool:
        """Whether a row is data under this header. A comment must prove itself with a full row."""
        return self.count_numbers(cells) >= (len(self.places) if self.comment else 1)


def bare_name(heading: str) -> str:
    """A heading without its case, padding and unit, and with its words joined by underscores."""
    plain = unicodedata.normalize("NFKC", heading).casefold()
    name = re.split(r"[(\[]| / ", plain, maxsplit=1)[0].strip(" \t\n\"'")
    return re.sub(r"(?<=\w)[ -](?=\w)", "_", name)


def _readings(lines: list[str], index: int, wanted: Sequence[str]) -> Iterator[Header]:
    """A line taken as the header, once for each separator."""
    for separator in separators(lines):
        with suppress(InputError):  # a title need not be valid CSV
            line, cells = next(split_rows(lines, separator, index))
            if cells:
                first = cells[0].lstrip("#%!/ ")
                cells = (first, *cells[1:]) if first or separator != SPACES else cells[1:]
            while cells and not cells[-1]:
                cells = cells[:-1]
            names = [bare_name(cell) for cell in cells]
            places = {name: names.index(name) for name in wanted if name in names}
            yield Header(line, separator, cells, places, lines[index].lstrip().startswith("#"))


def find_header(lines: list[str], required: Sequence[str], wanted: Sequence[str]) -> Header:
    """Of the lines that hold every required name, the one that best fits the first row of data."""
    seen: list[Header] = []
    headers: list[Header] = []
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

    def fit(header: Header) -> tuple[int, ...]:
        row = data.get(header.separator, ())
        aligned = len(row) == len(header.cells)
        return header.count_numbers(row), aligned, not header.comment, header.line

    header = max(headers, key=fit)
    _check_header(header, seen)
    return header


def _no_header(seen: list[Header], required: Sequence[str]) -> InputError:
    def nearest(name: str, header: Header, cutoff: float) -> list[str]:
        spare = {
            bare_name(cell): cell for cell in header.cells if bare_name(cell) not in header.places
        }
        return [spare[match] for match in difflib.get_close_matches(name, spare, 1, cutoff)]

    def likeness(header: Header) -> tuple[int, ...]:
        alike = sum(name in header.places or bool(nearest(name, header, 0.6)) for name in required)
        return len(header.cells) > 1 and header.separator != SPACES, alike, len(header.cells)

    numeric = {each.line for each in seen if sum(map(is_value, each.cells)) > len(each.cells) / 2}
    worded = [each for each in seen if each.cells and each.line not in numeric]
    if not worded:
        return InputError(f"there is no header. Add a first line such as {','.join(required)}.")
    header = max(worded, key=likeness)
    name = next(name for name in required if name not in header.places)
    near = nearest(name, header, 0.4)
    fix = f"The nearest is {show(near[0])}: rename it, or add" if near else "Rename one, or add"
    found = ", ".join(show(cell) for cell in header.cells[:20] if cell)
    return InputError(
        f"there is no column {name!r}. The headings at line {header.line} are {found}. "
        f"{fix} the column."
    )


def _check_header(header: Header, seen: list[Header]) -> None:
    names = [bare_name(cell) for cell in header.cells]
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
