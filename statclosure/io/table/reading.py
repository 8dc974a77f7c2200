"""Named columns of numbers from a text file, however a spreadsheet saved it."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from statclosure.files import naming
from statclosure.io.table.header import bare_name, find_header
from statclosure.io.table.numbers import parse_columns
from statclosure.io.table.rows import cells_by_column, data_rows, with_row_names
from statclosure.io.table.text import read_lines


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
        header = find_header(lines, required, [*required, *optional])
        rows = data_rows(lines, header)
        header = with_row_names(header, rows[0], lines)
        cells = cells_by_column(header, rows)
        at = np.array([line for line, _ in rows])
        wanted = {name: cells[place] for name, place in header.places.items()}
        other = [
            heading
            for heading, column in zip(header.cells, cells, strict=True)
            if heading and bare_name(heading) not in wanted and any(column)
        ]
        return Table(parse_columns(wanted, at, header.separator), at, other)
