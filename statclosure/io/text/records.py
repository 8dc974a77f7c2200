"""Several records in one table: members, stations, or tables that follow one another."""

import re
from collections.abc import Iterable
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
import xarray as xr

from statclosure.checks import require_memory
from statclosure.errors import InputError
from statclosure.io.text.cells import is_number
from statclosure.io.text.headings import find_headings, is_identifier
from statclosure.io.text.layout import Layout, rows_of
from statclosure.io.text.lines import Lines
from statclosure.io.text.table import Table
from statclosure.io.text.times import find_time

_MOST_RECORDS = 1000


def stacked_tables(table: Table, lines: Lines, layout: Layout) -> list[Table]:
    """The tables, if the times start again below a title or an empty line; or else none."""
    breaks = np.flatnonzero(np.diff(table.lines[:-1]) > 1) + 1
    if not breaks.size:
        return []
    time = find_time(table)[0]
    is_again = pd.Index(time).duplicated()
    goes_back = (time[breaks] < time[breaks - 1]) == (time[0] < time[1])
    starts = breaks[goes_back & is_again[breaks] & is_again[breaks + 1]].tolist()
    if not 0 < len(starts) < _MOST_RECORDS:
        return []
    tables = []
    for first, end in pairwise([0, *starts, len(table.lines)]):
        at, headings = table.lines[first:end], table.headings
        if first:
            before = table.lines[first - 1]
            above = [
                (before + n, x) for n, x in rows_of(lines[before : at[0] - 1], table.separator)
            ]
            own = find_headings(lines, layout, above, at[0])
            headings = own if any(own) and len(own) == len(headings) else headings
        asides = [row for row in table.asides if at[0] < row[0] < at[-1]]
        cells = np.asarray(table.cells)[first:end]
        tables.append(replace(table, headings=headings, cells=cells, lines=at, asides=asides))
    return tables


def rows_by_station(table: Table, time: np.ndarray, others: Iterable[int]) -> dict[str, np.ndarray]:
    """The rows of each, if many times repeat and a column of names tells them apart."""
    if (time[1:] > time[:-1]).all() or pd.Index(time).duplicated().mean() < 0.2:
        return {}
    for index in sorted(others, key=lambda index: not is_identifier(table.headings[index])):
        if is_identifier(table.headings[index]) or not table.mostly(index, is_number):
            labels = pd.Series(table.cells[:, index].tolist())
            groups = labels.groupby(labels, sort=False).indices
            is_few = len(groups) <= min(_MOST_RECORDS, len(time) / 3)
            if is_few and pd.MultiIndex.from_arrays([labels, time]).is_unique:
                return {str(label): rows for label, rows in groups.items()}
    return {}


def side_by_side(records: list[tuple[xr.Dataset, np.ndarray]]) -> xr.Dataset:
    """The variables of all records on all their times. Each record comes with its lines."""
    variables: dict[str, xr.DataArray] = {}
    for number, (series, lines) in enumerate(records, 1):
        if (repeats := series.get_index("time").duplicated()).any():
            raise InputError(f"the time is repeated at line {lines[repeats][0]}. Keep one row.")
        variables |= {f"{k}_{number}" if k in variables else str(k): x for k, x in series.items()}
    time = np.unique(np.concatenate([series["time"].values for series, _ in records]))
    require_memory(24 * len(time) * len(variables), "reading it")
    return xr.Dataset({name: each.reindex(time=time) for name, each in variables.items()})


def by_member(series: xr.Dataset, lines: np.ndarray) -> tuple[xr.Dataset, np.ndarray]:
    labels, time = series["member"].values, series["time"].values
    rows = [np.flatnonzero(labels == label) for label in dict.fromkeys(labels)]
    for each in rows:
        if not np.array_equal(time[each], time[rows[0]]):
            raise InputError(
                f"member {labels[each[0]]} at line {lines[each[0]]} has other times than the "
                "first. Give each record its own file."
            )
    members = [series.drop_vars("member").isel(time=each) for each in rows]
    if len(members) == 1:
        return members[0], lines
    names = np.array([labels[each[0]] for each in rows])
    names = names.astype(int) if all(re.fullmatch(r"[0-9]{1,9}", x) for x in names) else names
    return xr.concat(members, "member").assign_coords(member=names), lines[rows[0]]
