"""The layout of a table whose headings are known. Its rows may be too few to show one."""

import difflib
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice

from statclosure.errors import InputError
from statclosure.io.text.cells import NO_VALUE, SHEET_ERROR
from statclosure.io.text.headings import bare_name, find_headings
from statclosure.io.text.layout import TOP_LINES, Cells, Layout, find_layout
from statclosure.io.text.lines import SPACES, Lines, Row, separators, show, split_rows

# Looser than a number, so that a mistyped one is refused and not passed over.
_LIKE_A_NUMBER = re.compile(r"[-+−–]?[.,]?\d[\d.,'’\s]*([eEdD][-+−]?\d+)?")


@dataclass(frozen=True)
class Header(Layout):
    """The layout that a line of headings gives. The named columns are its `figures`."""

    line: int
    headings: Cells
    names: tuple[str, ...]
    is_remark: bool  # whether it stands behind a #
    has_row_names: bool = False

    def count_numbers(self, cells: Cells) -> int:
        return sum(bool(_LIKE_A_NUMBER.fullmatch(cell)) for cell in self.pick(cells))

    def is_full(self, cells: Cells) -> bool:
        """Whether a row is other than units or a footer. In doubt it is data, and is refused."""
        if self.has_row_names and cells[0].isdigit():
            return True
        found, text = self.pick(cells), " ".join(cells)
        if re.match(r"[A-Za-z ]+:(?! ?[-\d.]+$)", cells[0]) and 0 in self.figures:
            return False  # Source: NOAA, 2015
        figures = [cell for cell in found if re.match(r"\W?\d|[-?]{1,2}$", cell)]
        if any(map(_is_value, found)) or len(figures) == len(self.figures):
            return True
        has_other_separator = re.match(r"\W?\d", text) and re.search(r"\d[;,\t|] *-?\d", text)
        has_words = re.search(r"[^\W\d]{2}", text)
        return bool(has_other_separator or (re.search(r"\d", text) and not has_words))

    resembles = is_full

    def has_remark(self, cells: Cells) -> bool:
        return False

    def is_comment(self, cells: Cells) -> bool:
        """Not so an error such as #N/A among values, or a label such as #2 before numbers."""
        if re.fullmatch(SHEET_ERROR, cells[0]) and any(map(_is_value, self.pick(("", *cells[1:])))):
            return False
        is_label = re.match(r"#\w", cells[0]) and self.count_numbers(cells) == len(self.figures)
        return cells[0].startswith("#") and not is_label

    def rows(self, lines: Sequence[str], start: int = 0) -> Iterator[Row]:
        for line, cells in split_rows(lines, self.separator, start):
            if not any(cells) or (cells[0].startswith("#") and self.is_comment(cells)):
                continue
            if cells[0].startswith("#") and not re.fullmatch(SHEET_ERROR, cells[0]):
                raise InputError(
                    f"line {line} starts with {show(cells[0])}, so it may be a comment or data. "
                    "Put a space after the # of a comment, or remove the # from data."
                )
            yield line, cells


def find_named_layout(
    lines: Lines, required: Sequence[str], optional: Sequence[str]
) -> tuple[Header, int]:
    """The layout, and the line of the first row of data."""
    header = _find_header(lines, required, list(dict.fromkeys([*required, *optional])))
    first = _first_row(lines, header)
    return _with_row_names(header, first, lines), first[0]


def _is_value(cell: str) -> bool:
    return bool(_LIKE_A_NUMBER.fullmatch(cell) or re.fullmatch(NO_VALUE, cell))


def _readings(lines: Lines, index: int, wanted: list[str]) -> Iterator[Header]:
    """A line taken as the header, once for each separator."""
    for separator in separators(lines):
        with suppress(InputError):  # a title need not be valid CSV
            line, cells = next(split_rows(lines, separator, index))
            if cells:
                first = cells[0].lstrip("#%!/ ")
                cells = (first, *cells[1:]) if first or separator != SPACES else cells[1:]
            while cells and not cells[-1]:
                cells = cells[:-1]
            bare = [bare_name(cell) for cell in cells]
            names = tuple(name for name in wanted if name in bare)
            places, is_remark = tuple(map(bare.index, names)), lines[index].lstrip()[:1] == "#"
            yield Header(separator, len(cells), places, line, cells, names, is_remark)


def _find_header(lines: Lines, required: Sequence[str], wanted: list[str]) -> Header:
    """Of the lines that hold every required name, the one that best fits the first row of data."""
    above: list[Header] = []
    headers: list[Header] = []
    data: dict[str, Cells] = {}

    def fit(header: Header) -> tuple[int, ...]:
        row = data.get(header.separator, ())
        is_aligned = len(row) == header.width
        return header.count_numbers(row), is_aligned, not header.is_remark, header.line

    for index in range(min(len(lines), TOP_LINES)):
        readings = list(_readings(lines, index, wanted))
        data = {each.separator: each.headings for each in readings if not each.is_remark}
        # A remark must prove itself with a full row.
        if any(fit(each)[0] >= (len(each.names) if each.is_remark else 1) for each in headers):
            break
        above += readings
        headers += [each for each in readings if set(each.names) >= set(required)]
        data = {}
    if not headers:
        raise _missing_column(lines, required)
    header = max(headers, key=fit)
    for name in header.names:
        if (count := [*map(bare_name, header.headings)].count(name)) > 1:
            raise InputError(
                f"{count} columns are named {name!r} at line {header.line}. "
                "Keep one, and rename or delete the rest."
            )
    for row in above:  # sorting a sheet can move the header down among its rows
        is_data = not row.is_remark and header.count_numbers(row.headings) == len(header.names)
        if is_data and row.line < header.line and row.separator == header.separator:
            raise InputError(
                f"line {row.line} holds data above the header at line {header.line}. "
                "Move the header up, or start that line with #."
            )
    return header


def _missing_column(lines: Lines, required: Sequence[str]) -> InputError:
    layout, above, start = find_layout(lines)
    headings = {bare_name(x): x for x in find_headings(lines, layout, above, start) if x}
    if not headings:
        return InputError(f"there is no header. Add a first line such as {','.join(required)}.")
    name = next((name for name in required if name not in headings), required[0])
    near = difflib.get_close_matches(name, headings.keys() - set(required), 1, 0.4)
    fix = f"The nearest is {show(headings[near[0]])}: rename it" if near else "Rename one"
    found = ", ".join(map(show, islice(headings.values(), 20)))
    return InputError(
        f"there is no column {name!r}. The headings above line {start} are {found}. "
        f"{fix}, or add the column."
    )


def _first_row(lines: Lines, header: Header) -> Row:
    """The first below any units, and any rule that is drawn under the headings."""
    below = islice(split_rows(lines, header.separator, header.line - 1), 1, None)
    start, _ = next(below, (len(lines) + 1, ()))  # a heading may span lines
    rows = list(islice(header.rows(lines, start - 1), 3))
    for line, cells in rows:
        if header.is_full(cells) and not set(cells) <= {"-", ""}:
            return line, cells
    if len(rows) == 3:
        return rows[-1]  # which is refused for its text
    raise InputError(f"there are no rows of numbers under the header at line {header.line}.")


def _with_row_names(header: Header, first: Row, lines: Lines) -> Header:
    """Allow for row numbers with no heading, where their layout tells them from a stray cell."""
    line, cells = first
    if len(cells) != header.width + 1 or not cells[0].isdigit() or not cells[-1]:
        return header
    top, text = lines[header.line - 1], lines[line - 1]
    quoted = top[0] == text[0] == '"' and text.count('"') < 2 * len(cells)  # R's write.table
    outdented = header.separator == SPACES and top[: len(cells[0]) + 1].isspace() and text[0] != " "
    if not (quoted or outdented):
        return header
    figures = tuple(place + 1 for place in header.figures)
    headings = ("", *header.headings)
    return replace(header, width=len(cells), figures=figures, headings=headings, has_row_names=True)
