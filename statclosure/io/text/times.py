"""Which columns of a table tell the time, and the times that they tell."""

import re
import warnings
from contextlib import suppress

import numpy as np

from statclosure.errors import InputError
from statclosure.io.text.cells import is_number
from statclosure.io.text.dates import CLOCK, from_spellings, is_date, month_of, with_century
from statclosure.io.text.headings import bare_name, name_and_unit, role_of
from statclosure.io.text.lines import show
from statclosure.io.text.table import Table
from statclosure.io.time_axes import (
    are_serials,
    are_years,
    from_fields,
    from_numbers,
    from_units,
    has_origin,
)

_FIELDS = ("year", "month", "day", "hour", "minute", "second")
_SPANS = {"month": (1, 12), "day": (1, 31), "hour": (0, 24), "minute": (0, 59), "doy": (0, 366)}
_QUARTERS = {"Q1": 2, "Q2": 5, "Q3": 8, "Q4": 11}
Found = tuple[np.ndarray, set[int]]  # the times, and the columns that they use up


def find_time(table: Table) -> Found:
    roles = _roles(table.headings)
    time, used = _spelled(table) or _by_fields(table, roles) or _numeric(table, roles)
    if used and not table.headings[0] and any(table.headings) and not _is_measured(table, 0):
        used.add(0)  # row numbers
    if time.dtype.kind != "M":
        return time, used
    if "hour" in roles and roles["hour"] not in used and (time[1:] == time[:-1]).any():
        for name, span in [("hour", 3600), ("minute", 60)]:
            if name in roles and (name == "hour" or _spans(table, roles[name], *_SPANS[name])):
                time = time + np.rint(span * table.numbers(roles[name])).astype("m8[s]")
                used.add(roles[name])
    for index, role in enumerate(map(role_of, table.headings)):
        has_role = roles.get(role) == index or role == "date"
        if index not in used and (
            (has_role and _plays(table, index, role)) or (index < 6 and _tells(table, index, time))
        ):
            used.add(index)
    return time, used


def _plays(table: Table, index: int, role: str) -> bool:
    """Whether the values bear a heading out: DD may be the wind's direction, t a temperature."""
    if role in ("month", "day", "hour", "doy"):
        return _spans(table, index, *_SPANS[role])
    if role == "count":
        values = _sampled(table, index)
        return len(values) > 3 and bool((np.diff(values) == table.stride).all())
    return role in ("date", "time", "decimal year", "year") and not _is_measured(table, index)


def _roles(headings: list[str]) -> dict[str, int]:
    """The first column that may play each part in the date."""
    roles: dict[str, int] = {}
    for index, heading in enumerate(headings):
        name, role = name_and_unit(heading)[0], role_of(heading)
        if name.lower() in ("mm", "mn", "mi") and roles.get("hour") == index - 1:
            role = "minute"
        # T is as often a temperature, and mm a rainfall.
        elif (name == "T" and index) or (name == "mm" and not ("year" in roles and index <= 2)):
            continue
        roles.setdefault(role, index)
    return roles


def _sampled(table: Table, index: int) -> np.ndarray:
    """Some numbers from all along a column; none if it holds anything else."""
    try:
        return np.array([cell.replace(",", ".") for cell in table.sample(index)], dtype=np.float64)
    except (ValueError, IndexError):
        return np.empty(0)


def _spans(table: Table, index: int, low: int, high: int) -> bool:
    values = _sampled(table, index)
    return bool(np.isin(values, np.arange(low, high + 1)).sum() > 0.9 * len(values))


def _is_measured(table: Table, index: int) -> bool:
    """Whether a column goes up and down, as no clock or count does but at a new start."""
    values = _sampled(table, index)
    steps = np.diff(values)
    is_signed_or_fine = (values < 0).any() or (values % 1).any()
    return bool(is_signed_or_fine and min((steps > 0).sum(), (steps < 0).sum()) > len(steps) / 4)


def _tells(table: Table, index: int, time: np.ndarray) -> bool:
    """Whether a column gives the dates again, as decimal years or as YYYYMMDD."""
    rows = np.linspace(0, len(time) - 1, 50).astype(int)
    with suppress(ValueError):
        values = np.strings.replace(table.cells[rows, index], ",", ".").astype(np.float64)
        years = time[rows].astype("M8[Y]").astype(int) + 1970.5
        is_near = any((abs(values / 100**n - years) < 1).all() for n in range(5))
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
    if first in table.parsed and table.parsed[first].dtype.kind == "M" and not clocks:
        time = table.parsed[first]
    elif clocks:
        days = np.strings.replace(table.cells[:, first], "T00:00:00.000000", "")
        time = from_spellings(days + " " + table.cells[:, clocks[0]], table.lines)
    else:
        time = from_spellings(table.cells[:, first], table.lines)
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
    fields[1] = _middle_months(fields, table.headings[places["month"]])
    if name_and_unit(table.headings[places["year"]])[0].upper() == "YY" and fields[0].max() < 100:
        fields[0] = with_century(fields[0])
        warnings.warn(f"The years have no century, and begin in {fields[0][0]:g}.", stacklevel=2)
    # "min" may be the lowest value. Minutes tell repeated hours apart, or else hardly change.
    while len(fields) > 4 and np.diff(fields[:-1]).any(axis=0).all():
        if np.isin(fields[-1], range(60)).all() and np.mean(np.diff(fields[-1]) != 0) < 0.1:
            break
        fields.pop()
    return from_fields(fields, table.lines), {places[name] for name in names[: len(fields)]}


def _months(table: Table, index: int) -> np.ndarray:
    if table.mostly(index, is_number):
        return table.numbers(index)
    cells = table.cells[:, index].tolist()
    months = np.array([_QUARTERS.get(cell.upper()) or month_of(cell) for cell in cells])
    if not months.all():
        at = int(months.argmin())
        raise InputError(
            f"{show(table.cell(at, index))} at line {table.lines[at]} is not a month or a "
            "season. Write one such as Jan or DJF."
        )
    return months


def _middle_months(fields: list[np.ndarray], heading: str) -> np.ndarray:
    """The months; or those amid quarters or halves, if the column after the year counts these."""
    years, parts, *days = fields
    is_quarter = bool(re.match(r"q|trim", name := bare_name(heading)))
    count = 4 if is_quarter else parts.max()
    if days or name.startswith("m") or count not in (2, 3, 4, 6) or not (parts <= count).all():
        return parts
    if not is_quarter:
        if len(set(years)) < 3:
            return parts
        warnings.warn(
            f"The column after the year counts to {count:g}, so it is taken for equal parts of "
            "the year. If it holds months, head it 'month'.",
            stacklevel=2,
        )
    return (parts - 1) * 12 // count + 12 // count // 2 + 1


def _fields_by_content(table: Table, year: int | None) -> dict[str, int]:
    """Years beside months, and then days and hours for as long as the dates repeat."""
    first = range(min(3, len(table.headings)))
    years = (index for index in first if _spans(table, index, 1000, 2599))
    if year is None and (year := next(years, None)) is None:
        return {}
    named = [index for index in first if table.mostly(index, month_of)]
    repeats = (table.cells[1:, year] == table.cells[:-1, year]).any()
    if not named and not (repeats and _spans(table, year + 1, *_SPANS["month"])):
        return {}
    places = {"year": year, "month": named[0] if named else year + 1}
    for name in ("day", "hour", "minute"):
        known = np.stack([table.cells[:, index] for index in places.values()], axis=1)
        free = [i for i in range(max(places.values()) + 2) if i not in places.values()]
        fits = [index for index in free if _spans(table, index, *_SPANS[name])]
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
            if re.search(r"(?i)date|stamp", heading) and role == "time" and are_serials(values):
                name = "date"
            return from_numbers(values, name, table.lines), {roles[role]}
    if found := _compact(table):
        return found
    count = np.arange(len(table.lines)) if table.count is None else table.count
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


def _compact(table: Table) -> Found | None:
    """Dates such as 19970331 under any heading, after the number of a station."""
    for index in range(1, min(4, len(table.headings))):
        if table.mostly(index, re.compile(r"[12]\d{3}(0[1-9]|1[0-2])(\d\d){0,4}").fullmatch):
            values = table.numbers(index)
            if len(values) > 2 and _is_steady(values) and not _is_steady(_sampled(table, 0)):
                time = from_numbers(values, "time", table.lines)
                return (time, {index}) if time.dtype.kind == "M" else None
    return None


def _clock(table: Table, index: int, role: str) -> np.ndarray | None:
    if not table.mostly(index, is_number):
        raise InputError(
            f"{table.label(index)} is {show(table.cell(0, index))} at line {table.lines[0]}, "
            "which is not a date or a number. Write one such as 1997-03-31."
        )
    values = table.numbers(index)
    doubtful = ("T",) if table.count is None else ("T", "t")  # a DataFrame has its index
    is_temperature = table.headings[index].split()[0] in doubtful and not _is_steady(values)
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
