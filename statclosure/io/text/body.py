"""The rows of data in a text file, as a block of cells. A doubtful row is never passed over."""

import re
from collections.abc import Container
from itertools import takewhile

import numpy as np

from statclosure.errors import InputError
from statclosure.io.text.bulk import read_plain
from statclosure.io.text.cells import TEXT, is_blank, is_number
from statclosure.io.text.layout import Cells, Layout, rows_of, spread
from statclosure.io.text.lines import SPACES, Lines, Row, show
from statclosure.io.text.table import Table

MOST_CELLS = 100_000_000
_ROWS_AT_ONCE = 20_000


def read_body(
    lines: Lines, layout: Layout, start: int, headings: list[str], above: Container[Cells] = ()
) -> Table:
    """The rows from line `start` on. Between delimiters, `headings` may allow for more cells.

    The titles and headings `above` them may come again on each page.
    """
    if (len(lines) - start) * len(headings) > MOST_CELLS:
        raise InputError(f"the table is over the limit of {MOST_CELLS:,} cells. Keep fewer rows.")
    end, footer = _end(lines, layout, start, above)
    rows = range(start - 1, end)
    table = Table(headings, layout.separator, np.empty(0), np.arange(start, end + 1), footer=footer)
    if len(headings) == layout.width and (plain := read_plain(lines, rows, layout)):
        table.cells, table.parsed = plain
    else:
        _read_carefully(table, lines, layout, start, end)
    return table


def _read_carefully(table: Table, lines: Lines, layout: Layout, start: int, end: int) -> None:
    """Fill the table row by row."""
    at: list[int] = []
    blocks, block, key, width = [], [], layout.figures[0], len(table.headings)
    for line, cells in takewhile(lambda row: row[0] <= end, layout.rows(lines, start - 1)):
        if not (len(cells) == width and cells[key][:1].isdigit()):
            if layout.is_comment(cells):
                continue
            if line > start and not (layout.is_full(cells) or layout.resembles(cells)):
                table.asides.append((line, cells))
                continue
            if layout.separator == SPACES and len(cells) < width:
                cells = _by_position(lines, line, at[-1] if at else line + 1, width) or cells
                table.short += [(line, cells)] * (len(cells) < width)
            if any(cells[width:]) and not layout.has_remark(cells):
                raise uneven_row((line, cells), table)
            cells = (cells + ("",) * width)[:width]
        block.append(cells)
        at.append(line)
        if len(block) == _ROWS_AT_ONCE:  # as Python strings, cells take five times the memory
            blocks.append(np.array(block, dtype=TEXT))
            block = []
        if line == end:  # a footer need not be valid CSV
            break
    if not at:
        raise InputError(f'the row at line {start} cannot be read. Remove any stray quote (").')
    table.cells = np.concatenate([*blocks, np.array(block, dtype=TEXT).reshape(-1, width)])
    table.lines = np.array(at)


def uneven_row(row: Row, table: Table) -> InputError:
    (line, cells), width = row, len(table.headings)
    fix = "Give each heading one value, or NaN in a series, and start a note with #."
    if table.separator == "," and len(cells) > width:
        fix = "Write decimals with a point (8.5, not 8,5), and give every column a heading."
    return InputError(
        f"line {line}, {show(table.separator.join(cells))}, is not a row of {width} "
        f"cell{'s' * (width > 1)} of data like the others. {fix}"
    )


def _end(
    lines: Lines, layout: Layout, start: int, above: Container[Cells]
) -> tuple[int, list[Row]]:
    """The last line of data, and the rows below it."""
    below: list[Row] = []
    for end in range(len(lines), start - 1, -1):
        cells = _cells_of(lines[end - 1], layout.separator)
        if cells and not layout.is_comment(cells):
            if layout.is_full(cells):
                break
            below += [(end, cells)] * (cells not in above)
    while below and layout.resembles(below[-1][1]) and not is_code_line(below[-1][1], layout):
        end = below.pop()[0]
    return end, below[::-1]


def is_code_line(cells: Cells, layout: Layout) -> bool:
    """Whether a row is the lone missing-value code with which NOAA ends a table of months."""
    is_alone = is_number(cells[0]) and all(map(is_blank, cells[1:]))
    return layout.width > 12 and is_alone and not re.fullmatch(r"[12]\d{3}", cells[0])


def _cells_of(line: str, separator: str) -> Cells:
    try:
        return next(rows_of([line], separator), (0, ()))[1]
    except InputError:
        return (line,)


def _by_position(lines: Lines, line: int, neighbour: int, width: int) -> Cells | None:
    """The cells of a fixed-width row with holes, going by where those of a full row end."""

    def ends(text: str) -> dict[int, str]:
        cells, end = {}, 0
        for cell in spread(text).split():
            end = text.index(cell, end) + len(cell)
            cells[end] = cell
        return cells

    cells = ends(lines[line - 1])
    for other in lines[max(0, neighbour - 20) : neighbour + 20]:
        full = ends(other)
        if len(full) == width and cells.keys() <= full.keys():
            is_cut_short = list(cells) == list(full)[: len(cells)]
            return None if is_cut_short else tuple(cells.get(end, "") for end in full)
    return None
