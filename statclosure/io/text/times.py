"""Which columns of a table tell the time, and the times that they tell."""

import re
from contextlib import suppress

import numpy as np

from statclosure.errors import InputError
from statclosure.io.text.cells import is_number
from statclosure.io.text.dates import CLOCK, from_spellings, is_date, month_of
from statclosure.io.text.headings import name_and_unit, role_of
from statclosure.io.text.lines import show
from statclosure.io.text.table import Table
from statclosure.io.time_axes import (
    are_years,
    from_fields,
    from_numbers,
    from_units,
    has_origin,
)

_FIELDS = ("year", "month", "day", "hour", "minute", "second")
_SPANS = {"month": (1, 12), "day": (1, 31), "hour": (0, 24)}
Found = tuple[np.ndarray, set[int]]  # the times, and the columns that they use up


def find_time(table: Table) -> Found:
    roles: dict[str, int] = {}
    for index, heading in enumerate(table.headings):
        # T is as often a temperature, and mm a rainfall.
        is_temperature = index > 0 and name_and_unit(heading)[0] == "T"
        if not is_temperature and (heading != "mm" or ("year" in roles and index <= 2)):
            roles.setdefault(role_of(heading), index)
    time, used = _spelled(table) or _by_fields(table, roles) or _numeric(table, roles)
    if used and not table.headings[0] and any(table.headings):
        used.add(0)  # row numbers
    if time.dtype.kind == "M":
        first = range(min(6, len(table.headings)))
        used |= {index for index in first if index not in used and _tells(table, index, time)}
        used |= {roles[x] for x in ("date", "time", "decimal year") if x in roles}
        fields = [roles[x] for x in (*_FIELDS[:4], "doy") if x in roles]
        used |= {index for index in fields if table.mostly(index, str.isalnum)}
    return time, used


def _tells(table: Table, index: int, time: np.ndarray) -> bool:
    """Whether a column gives the dates again, as decimal years or as YYYYMMDD."""
    rows = np.linspace(0, len(time) - 1, 50).astype(int)
    with suppress(ValueError):
        values = table.cells[rows, index].astype(np.float64)
        years = time[rows].astype("M8[Y]").astype(int) + 1970.5
        is_near = any((abs(values / unit - years) < 1).all() for unit in (1, 100, 10_000))
        return is_near and years[0] > 1000 and values[0] != values[-1]
    return False


def _spelled(table: Table) -> Found | None:
    """One column of dates, perhaps with one for the time of day; or dates split by spaces."""
    indices = range(len(table.headings))
    dates = [i for i in indices if table.mostly(i, lambda x: is_date(x) and not is_number(x))]
    clocks = [i for i in indices if table.mostly(i, CLOCK.fullmatch)]
    if clocks and not dates:
        dates = [i for i in indices[: clocks[0]] if table.mostly(i, is_date)]
    if not dates:
        return None
    first = max(dates, key=lambda index: bool(role_of(table.headings[index])))
    if first in table.parsed and table.parsed[first].dtype.kind == "M":
        time = table.parsed[first]
    elif clocks:
        time = from_spellings(table.cells[:, first] + " " + table.cells[:, clocks[0]], table.lines)
    else:
        time = from_spellings(table.cells[:, first], table.lines)
    hours = [i for i in indices if role_of(table.headings[i]) == "hour" and not clocks]
    if hours and (time[1:] == time[:-1]).any():
        time = time + np.rint(3600 * table.numbers(hours[0])).astype("m8[s]")
    return time, {*dates, *clocks}


def _by_fields(table: Table, roles: dict[str, int]) -> Found | None:
    """Separate columns for the year, the month or season, the day and so on."""
    places = {name: roles[name] for name in _FIELDS if name in roles}
    if "year" in places and "month" not in places and "doy" in roles:
        start, days = from_fields([table.numbers(places["year"])], table.lines), roles["doy"]
        return start + (table.numbers(days) - 1).astype("m8[D]"), {places["year"], days}
    if not {"year", "month"} <= places.keys():
        places = _fields_by_content(table, places.get("year"))
    if not places:
        return None
    names = _FIELDS[: next((n for n, name in enumerate(_FIELDS) if name not in places), 6)]
    fields = [(_months if x == "month" else Table.numbers)(table, places[x]) for x in names]
    # A further field counts only while dates repeat, since "min" may be the day's lowest.
    while len(fields) > 4 and np.diff(fields[:-1]).any(axis=0).all():
        fields.pop()
    return from_fields(fields, table.lines), {places[name] for name in names[: len(fields)]}


def _months(table: Table, index: int) -> np.ndarray:
    if table.mostly(index, is_number):
        return table.numbers(index)
    months = np.array([month_of(cell) for cell in table.cells[:, index].tolist()])
    if not months.all():
        at = int(months.argmin())
        raise InputError(
            f"{show(table.cell(at, index))} at line {table.lines[at]} is not a month or a "
            "season. Write one such as Jan or DJF."
        )
    return months


def _fields_by_content(table: Table, year: int | None) -> dict[str, int]:
    """Years beside months, and then days and hours for as long as the dates repeat."""

    def spans(index: int, low: int, high: int) -> bool:
        with suppress(ValueError, IndexError):
            values = np.array(table.sample(index), dtype=np.float64)
            return np.isin(values, np.arange(low, high + 1)).sum() > 0.9 * len(values)
        return False

    first = range(min(3, len(table.headings)))
    if year is None and (year := next((i for i in first if spans(i, 1000, 2599)), None)) is None:
        return {}
    named = [index for index in first if table.mostly(index, month_of)]
    repeats = (table.cells[1:, year] == table.cells[:-1, year]).any()
    if not named and not (repeats and spans(year + 1, *_SPANS["month"])):
        return {}
    places = {"year": year, "month": named[0] if named else year + 1}
    for name in ("day", "hour"):
        known = np.stack([table.cells[:, index] for index in places.values()], axis=1)
        free = [i for i in range(max(places.values()) + 2) if i not in places.values()]
        fits = [index for index in free if spans(index, *_SPANS[name])]
        if not fits or (known[1:] == known[:-1]).all(axis=1).sum() < len(known) / 3:
            break
        places[name] = fits[-1]
    return places


def _numeric(table: Table, roles: dict[str, int]) -> Found:
    """A column that is named as the time, or a first one that counts like it."""
    for role in ("date", "decimal year", "time", "year"):
        if role in roles:
            heading, values = table.headings[roles[role]], _clock(table, roles[role], role)
            if values is None:
                continue
            if has_origin(units := name_and_unit(heading)[1] or heading):
                return from_units(values, units), {roles[role]}
            name = "year" if re.fullmatch(r"y(ea)?rs?", units) and are_years(values) else role
            return from_numbers(values, name, table.lines), {roles[role]}
    count = np.arange(len(table.lines))
    if len(table.headings) < 2 or len(count) < 2 or not table.mostly(0, is_number):
        return count, set()
    values, heading = table.numbers(0), table.headings[0]
    if not _is_steady(values):
        return count, set()
    if has_origin(heading):
        return from_units(values, heading), {0}
    time = from_numbers(values, "" if not heading else "time", table.lines)
    if (
        time.dtype.kind == "M"
        or role_of(heading)
        or (not heading and (any(table.headings) or len(count) > 3))
    ):
        return time, {0}
    return count, set()


def _clock(table: Table, index: int, role: str) -> np.ndarray | None:
    if not table.mostly(index, is_number):
        raise InputError(
            f"{table.label(index)} is {show(table.cell(0, index))} at line {table.lines[0]}, "
            "which is not a date or a number. Write one such as 1997-03-31."
        )
    values = table.numbers(index)
    is_temperature = table.headings[index].split()[0] == "T" and not _is_steady(values)
    return None if is_temperature else values


def _is_steady(values: np.ndarray) -> bool:
    """Whether most steps are alike, as they are between times and hardly between measurements."""
    steps = np.diff(values[np.isfinite(values)]) if np.isfinite(values).all() else np.zeros(1)
    usual = np.median(steps) if steps.size else 0
    share = np.mean(abs(steps - usual) <= 0.15 * abs(usual)) if usual else 0
    # From 195012 to 195101 is one step too, as is that from a short month to the next.
    return bool(
        share >= 0.75 or (usual and len(values) < 12 and (values > 1e5).all() and share >= 0.5)
    )
