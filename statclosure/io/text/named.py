"""Columns of finite numbers that are asked for by name, as those of a scenario are."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from statclosure.errors import InputError
from statclosure.files import naming
from statclosure.io.missing import suspected_codes
from statclosure.io.text.body import read_body, uneven_row
from statclosure.io.text.lines import read_lines, show
from statclosure.io.text.named_layout import find_named_layout
from statclosure.io.text.table import Table

MOST_BYTES = 256_000_000


@dataclass(frozen=True)
class NamedColumns:
    columns: dict[str, np.ndarray]  # finite float64, for the requested names that are present
    lines: np.ndarray  # the 1-based line of each row in the file
    other: list[str]  # headings, as written, of the non-empty columns that were not requested


def read_named(
    path: Path, *, required: Sequence[str], optional: Sequence[str] = ()
) -> NamedColumns:
    """Read columns by their headings. Titles, units and footers are passed over, but no data.

    Args:
        path: a text file.
        required: the lower-case names of the columns that must be there.
        optional: those of the columns that may be.

    Returns:
        The numbers, the line of each row, and the headings of the other columns.
    """
    with naming(path):
        lines = read_lines(path, MOST_BYTES)
        header, start = find_named_layout(lines, required, optional)
        table = read_body(lines, header, start, list(header.headings))
        places = dict(zip(header.names, header.figures, strict=True))
        if stray := [*table.short, *(row for row in table.asides if row[0] < table.lines[-1])]:
            raise uneven_row(min(stray), table)
        columns = table.columns(places, strict=True)
        for name, values in columns.items():
            _require_real_values(name, values, table, places[name])
        other = [
            heading
            for index, heading in enumerate(table.headings)
            if heading and index not in header.figures
            if table.cell(0, index) or any(table.cells[:, index])
        ]
        return NamedColumns(columns, table.lines, other)


def _require_real_values(name: str, values: np.ndarray, table: Table, index: int) -> None:
    bad = ~np.isfinite(values)
    problem = "not a finite number. Write one such as -8.5, or delete the row"
    if not bad.any():
        bad = suspected_codes(values, is_time=name == "time")
        problem = "a code for a missing value. Write the real value, or delete the row"
    if not bad.any():
        return
    cell, line = table.cell(int(bad.argmax()), index), table.lines[bad.argmax()]
    if cell:
        raise InputError(f"{name} is {show(cell)} at line {line}, which is {problem}.")
    if any(table.cells[:, index]):
        raise InputError(f"{name} is empty at line {line}. Fill it, or delete the row.")
    raise InputError(f"{name} is empty from line {line} on. Fill or delete the column.")
