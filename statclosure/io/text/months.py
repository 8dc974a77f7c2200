"""Tables with a row for each year and a column for each month or season, as NOAA writes them."""

import re
from collections.abc import Collection

import numpy as np
import xarray as xr

from statclosure.errors import InputError
from statclosure.io.missing import without_codes, without_declared
from statclosure.io.text.body import uneven_row
from statclosure.io.text.cells import is_number
from statclosure.io.text.dates import month_of
from statclosure.io.text.headings import name_and_unit, role_of
from statclosure.io.text.lines import Row
from statclosure.io.text.marks import read_values
from statclosure.io.text.table import Table
from statclosure.io.time_axes import are_years, from_fields


def month_columns(table: Table) -> dict[int, int]:
    """The month of each column that has one, if the table is of this kind."""
    year, headings = year_column(table), [name_and_unit(x)[0] for x in table.headings]
    if len(headings) < 5 or not table.mostly(year, lambda x: re.fullmatch(r"\d{1,4}(\.0*)?", x)):
        return {}
    if headings[year] == "0" and not are_years(table.numbers(year)):  # columns counted from 0
        return {}
    months = [int(x) if x.isdecimal() and len(x) < 3 else month_of(x) for x in headings]
    # Where means over seasons follow the months, the first column of each month counts.
    for wanted in (range(1, 13), (1, 4, 7, 10)):
        if set(months) - {0} == set(wanted):
            return {months.index(month): month for month in wanted}
    if any(headings) or len(headings) not in (13, 14):
        return {}
    years = table.numbers(0)
    if not are_years(years) or (np.diff(years) == 0).sum() > len(years) / 2:
        return {}
    if len(headings) == 14:  # the last column must be the year's mean or total
        values = without_codes(np.array([table.numbers(index) for index in range(1, 14)]))
        total, last = values[:12].sum(axis=0), values[12]
        error = np.minimum(abs(total / 12 - last), abs(total - last) / 12)
        if not (error < 0.05 * values[:12].std(axis=0)).mean() > 0.5:
            return {}
    return {month: month for month in range(1, 13)}


def year_column(table: Table) -> int:
    return next((i for i, x in enumerate(table.headings) if role_of(x) == "year"), 0)


def by_month(
    table: Table, months: dict[int, int], name: str, words: Collection[str]
) -> tuple[xr.Dataset, np.ndarray]:
    """One series; or one for each table, where the years start again under a new title."""
    years = table.numbers(year_column(table))
    places = {table.label(index): index for index in months}
    values = np.array([*read_values(table, places, words).values()]).T
    asides = np.searchsorted(table.lines, [line for line, _ in table.asides])
    starts = sorted(
        {0} | {int(row) for row in asides if row < len(years) and years[row] in years[:row]}
    )
    tables = np.split(np.arange(len(years)), starts[1:])
    ends = {table.lines[rows[years[rows].argmax()]] for rows in tables}
    for line, row in table.short:
        if line not in ends:  # only the latest year may be unfinished
            raise uneven_row((line, row), table)
    longest = max(tables, key=len)
    longest = longest[::-1] if years[longest[0]] > years[longest[-1]] else longest
    series: dict[str, tuple[str, np.ndarray]] = {}
    for rows in tables:
        filled, line = values[longest], table.lines[rows[0]]
        if len(tables) > 1:
            filled = np.full_like(filled, np.nan)
            shared = np.isin(years[longest], years[rows])
            if not np.array_equal(years[longest][shared], years[rows]):
                raise InputError(
                    f"the table at line {line} has other years than the longest. "
                    "Give each table its own file."
                )
            filled[shared] = values[rows]
        title = (len(tables) > 1 and _title([*table.above, *table.asides], line)) or name
        title = f"{title}_{len(series) + 1}" if title in {*series, "time"} else title
        series[title] = ("time", without_declared(filled.ravel(), table.codes))
    lines = table.lines[longest].repeat(len(months))
    fields = [years[longest].repeat(len(months)), np.tile([*months.values()], len(longest))]
    return xr.Dataset(series, {"time": from_fields(fields, lines)}), lines


def _title(rows: list[Row], line: int) -> str:
    """The words nearest above a table, its headings apart."""
    for at, cells in reversed(rows):
        words = re.findall(r"\w+", " ".join(cells))
        is_heading = sum(bool(month_of(word)) or is_number(word) for word in words) > 3
        if at < line and words and not is_heading:
            return "_".join(words)
    return ""
