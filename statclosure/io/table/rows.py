"""Telling the rows of data from comments, units and footers, and lining them up."""

import re
from dataclasses import replace

from statclosure.errors import InputError
from statclosure.io.table.cells import SHEET_ERROR, is_value, show
from statclosure.io.table.header import Header
from statclosure.io.table.text import SPACES, Row, split_rows


def _is_comment(row: Row, header: Header) -> bool:
    """Whether a row that starts with # is a comment, and not an error such as #N/A or a label."""
    line, cells = row
    if re.fullmatch(SHEET_ERROR, cells[0]) and any(map(is_value, header.pick(("", *cells[1:])))):
        return False
    if re.match(r"#\w", cells[0]) and header.count_numbers(cells) == len(header.places):
        raise InputError(
            f"line {line} starts with {show(cells[0])}, so it may be a comment or data. "
            "Put a space after the # of a comment, or remove the # from data."
        )
    return True


def _is_text(cells: tuple[str, ...], header: Header) -> bool:
    """Whether a row at either end is units or a footer. In doubt it is data, and is refused."""
    picked = header.pick(cells)
    if re.match(r"[A-Za-z ]+:(?! ?[-\d.]+$)", cells[0]) and 0 in header.places.values():
        return True  # Source: NOAA, 2015
    if any(map(is_value, picked)) or all(re.match(r"\W?\d|[-?]{1,2}$", cell) for cell in picked):
        return False
    text = " ".join(cells)
    if re.search(r"\d[;,\t|] *-?\d", text) and re.match(r"\W?\d", text):
        return False  # a row written with another separator
    return bool(re.search(r"[^\W\d]{2}", text) or not re.search(r"\d", text))


def data_rows(lines: list[str], header: Header) -> list[Row]:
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


def with_row_names(header: Header, first: Row, lines: list[str]) -> Header:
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


def cells_by_column(header: Header, rows: list[Row]) -> list[list[str]]:
    width = len(header.cells)
    for line, cells in rows:
        # Between spaces an empty cell leaves no trace, so a short row cannot be lined up.
        if any(cells[width:]) or (header.separator == SPACES and len(cells) < width):
            fix = {
                ",": "Write decimals with a point (8.5, not 8,5), or give every column a heading.",
                SPACES: "Give each heading one cell, or separate the cells with commas.",
            }.get(header.separator, "Give every column a heading.")
            raise InputError(
                f"line {line} has {len(cells)} cells, {show(header.separator.join(cells))}, "
                f"under {width} headings. {fix}"
            )
    return [[row[i] if i < len(row) else "" for _, row in rows] for i in range(width)]
