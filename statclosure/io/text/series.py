"""The series in a text file."""

import re
import warnings
from collections.abc import Collection
from pathlib import Path

import numpy as np
import xarray as xr

from statclosure.io.text.body import is_code_line, read_body
from statclosure.io.text.columns import Read, table_rows, table_series
from statclosure.io.text.headings import find_headings
from statclosure.io.text.layout import Layout, find_layout
from statclosure.io.text.lines import Lines, read_lines
from statclosure.io.text.months import month_columns
from statclosure.io.text.notes import declared_codes
from statclosure.io.text.numbers import read_numbers
from statclosure.io.text.records import side_by_side, stacked_tables
from statclosure.io.text.table import Table

MOST_BYTES = 1_000_000_000


def text_series(path: Path, wanted: list[str], words: Collection[str]) -> Read:
    """Only the `wanted` columns need be numbers. The `words` stand for missing values."""
    table, lines, layout = _read_table(path)
    if month_columns(table):
        return table_series(table, path.stem, wanted, words)
    series: xr.Dataset
    if tables := stacked_tables(table, lines, layout):
        records = [(table_series(x, path.stem, [], words)[0], x.lines) for x in tables]
        series, at = side_by_side(records), None
    else:
        series, at = table_series(table, path.stem, wanted, words)
    has_text = any(re.search(r"[^\W\d]", "".join(cells)) for _, cells in table.above)
    if has_text and len(series) > 1 and not (wanted or any(table.headings)):
        warnings.warn(
            f"No names were found for the columns of {path.name}, so they are x1, x2 and so on. "
            "Put one heading over each column, or choose among them with variables=.",
            stacklevel=5,
        )
    return series, at


def labelled_rows(path: Path, label: str) -> tuple[xr.Dataset, np.ndarray]:
    """The rows as they stand, and their lines. A column headed `label` becomes a coordinate."""
    table = _read_table(path)[0]
    rows, lines = table_rows(table, path.stem, [], (), label)
    return rows, table.lines if lines is None else lines


def _read_table(path: Path) -> tuple[Table, Lines, Layout]:
    lines = read_lines(path, MOST_BYTES)
    layout, above, start = find_layout(lines)
    headings = find_headings(lines, layout, above, start)
    table = read_body(lines, layout, start, headings, {cells for _, cells in above})
    table.above, table.notes = above, "\n".join([*lines[: start - 1], *lines[table.lines[-1] :]])
    table.codes = declared_codes(table.notes)
    if table.footer and is_code_line(table.footer[0][1], layout):
        column = {"the code": np.array(table.footer[0][1][:1])}
        table.codes += [*read_numbers(column, table.lines[-1:], layout.separator)["the code"]]
    return table, lines, layout
