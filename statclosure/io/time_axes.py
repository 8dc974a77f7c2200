"""Dates from numbers: calendar fields, YYYYMM, decimal years, day counts and CF units."""

import re
import warnings
from typing import Any

import cftime
import numpy as np

from statclosure.errors import InputError
from statclosure.io.cadence import place

Lines = np.ndarray | None

_DATENUM_ZERO, _SPREADSHEET_ZERO = np.datetime64("-001-12-31"), np.datetime64("1899-12-30")
_CALENDARS = {"360": "360_day", "365": "noleap", "366": "all_leap", "no_leap": "noleap"}
_CALENDARS |= dict.fromkeys(("", "none", "gregorian"), "standard")
_SINCE = re.compile(r"\s*(\w+)\s+(?:since|after|from)\s+(-?\d+)(-\d+)?(-\d+)?(.*)", re.IGNORECASE)


def calendar_dates(year: Any, month: Any = 1, day: Any = 1, second: Any = 0) -> np.ndarray:
    """NaT where the fields make no date."""
    fields = np.array(np.broadcast_arrays(year, month, day, second), dtype=np.float64)
    valid = ((fields.T >= [0, 1, 1, 0]) & (fields.T <= [9999, 12, 31, 86400])).all(axis=1)
    valid &= (fields[:3] == np.floor(fields[:3])).all(axis=0)
    year, month, day, second = np.where(valid, fields, 1)
    months = (12 * (year - 1970) + month - 1).astype(np.int64).astype("M8[M]")
    days = months + (day - 1).astype(np.int64).astype("m8[D]")
    valid &= days.astype("M8[M]") == months
    return np.where(valid, days + _span(second), np.datetime64("NaT"))


def from_fields(fields: list[Any], lines: Lines = None) -> np.ndarray:
    """Dates from a year and, as far as they go, a month, day, hour, minute and second."""
    second = sum(span * each for span, each in zip((3600, 60, 1), fields[3:], strict=False))
    year, month, day = [*fields, 1, 1][:3]
    dates = calendar_dates(year, month, day, second)
    if np.isnat(dates).any():
        at = np.isnat(dates).argmax()
        written = "-".join(f"{each[at]:02g}" for each in np.broadcast_arrays(*fields))
        raise InputError(f"{written} at {place(at, lines)} is not a date. Correct it.")
    return dates


def from_numbers(values: np.ndarray, name: str, lines: Lines = None) -> np.ndarray:
    """Dates if the numbers, with their lower-case `name`, spell them; or else the numbers."""
    _require_times(values, lines)
    ends = np.array([values.min(), values.max()])
    for digits in (6, 8, 10, 12, 14):  # YYYYMM to YYYYMMDDhhmmss
        scale = 10 ** (digits - 4)
        if are_years(ends // scale) and not (values % 1).any():
            fields = [
                values // scale,
                *(values // 10**power % 100 for power in range(digits - 6, -1, -2)),
            ]
            if np.isnat(calendar_dates(*fields[:3])).mean() < 0.3:
                return from_fields(fields, lines)
    is_year = bool(re.search(r"year|^yrs?$", name)) and are_years(values)
    if is_year or (values.min() >= 1600 and values.max() < 2400):
        return _from_years(values, is_year, is_calendar=name in ("", "date"))
    if values.min() > 36500 * 16 and values.max() < 36500 * 24 and name in ("date", "datenum"):
        return _DATENUM_ZERO + _span(np.rint(86400 * values))
    steps = abs(np.diff(values))
    if name == "date" and steps.size and 28 <= np.median(steps) <= 31 and abs(values).max() < 1e5:
        return _SPREADSHEET_ZERO + _span(np.rint(86400 * values))
    if name == "date" and are_serials(values):
        dates = _SPREADSHEET_ZERO + _span(np.rint(86400 * values))
        warnings.warn(
            f"The date {values[0]:g} is taken for a spreadsheet's, {dates[0].astype('M8[D]')}. "
            "If it is not, head the column 'time', or give its origin: 'time (days since ...)'.",
            stacklevel=2,
        )
        return dates
    return values


def are_serials(values: np.ndarray) -> bool:
    """Whether numbers may be the days by which a spreadsheet counts the years 1910 to 2100."""
    return bool(((values > 3653) & (values < 73_416)).all())


def are_years(values: np.ndarray) -> bool:
    return bool(((values >= 1000) & (values < 2600)).all())


def has_origin(units: str) -> bool:
    return bool(_SINCE.match(units))


def from_units(values: np.ndarray, units: str, calendar: str = "") -> np.ndarray:
    """CF times: datetime64 in the everyday calendar, and cftime dates in the others."""
    _require_times(values, None)
    calendar = _CALENDARS.get(calendar.strip().lower(), calendar.strip().lower())
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", cftime.CFWarning)  # about year zero
            return _decode(values, units, calendar)
    except (ValueError, OverflowError, TypeError) as error:
        raise InputError(
            f"time in {units!r} and the calendar {calendar!r} cannot be read ({error}). "
            "Correct these attributes."
        ) from None


def _decode(values: np.ndarray, units: str, calendar: str) -> np.ndarray:
    unit, year, month, day, clock = _SINCE.findall(units)[0]
    # cftime passes over whatever it cannot read, such as an hour with no minutes.
    clock = re.sub(r"^[T ]+(\d\d?)(?=$|Z| )", r" \1:00", re.sub(r"\s+", " ", clock))
    if len(year.lstrip("-")) > 6 or clock[:1] not in ("", " ", "T", "Z", "_"):
        raise ValueError("write the origin as YYYY-MM-DD hh:mm:ss")
    unit = "millisecond" if unit.lower() == "ms" else unit.lower().removesuffix("s")
    origin = f"{year}{month or '-1'}{day or '-1'}{clock}"
    if int(year) <= 0 and calendar == "standard":
        calendar = "proleptic_gregorian"  # which has a year zero
    is_everyday = calendar in ("standard", "proleptic_gregorian")
    if unit in ("month", "mon", "year", "yr", "common_year"):
        # Whatever CF says, those who write these mean months of the calendar.
        start = cftime.num2date(0, f"days since {origin}", calendar)
        months = values * (1 if unit.startswith("mon") else 12)
        whole = np.floor(months + 0.05)
        days = np.minimum(start.day + np.rint(30 * np.round(abs(months - whole), 1)), 28)
        years, months = np.divmod(12 * start.year + start.month - 1 + whole, 12)
        fields = np.array([years, months + 1, days])
        if is_everyday:
            return from_fields(list(fields))
        return np.array([start.replace(year=y, month=m, day=d) for y, m, d in fields.astype(int).T])
    if unit == "nanosecond":
        values, unit = values / 1000, "microsecond"
    elif unit == "week":
        values, unit = values * 7, "day"
    units = f"{unit}s since {origin}" if len(unit) > 1 else f"{unit or 's'} since {origin}"
    zero, one, first, last = cftime.num2date([0, 1, values.min(), values.max()], units, calendar)
    if not is_everyday or first.year < (1583 if calendar == "standard" else 1) or last.year > 9999:
        return np.asarray(cftime.num2date(values, units, calendar))
    seconds = (values - values.min()) * (one - zero).total_seconds()
    dates = np.datetime64(first.isoformat(), "us") + _span(seconds)
    if len(values) > 1 and abs(np.diff(seconds)).min() > 30:  # an hour is no exact part of a day
        return (dates + _span(0.5)).astype("M8[s]").astype("M8[us]")
    return dates


def _from_years(values: np.ndarray, is_year: bool, is_calendar: bool) -> np.ndarray:
    """A model's clock may pass 1950 too, so it takes a name or a monthly step to make years."""
    year, part = np.divmod(values, 1)
    steps = abs(np.diff(values))
    months = 12 * float(np.median(steps)) if steps.size else 12
    is_monthly = abs(months - 1) < 0.1
    if not (is_year or is_monthly or (is_calendar and not part.any())):
        if is_calendar and set(np.round(100 * part, 3)) == set(range(1, 13)):  # 1950.01 to 1950.12
            return calendar_dates(year, np.rint(100 * part))
        return values
    if months > 0.9 and abs(months - round(months)) < 0.1:
        year, month = np.divmod(np.floor(12 * values + 0.25), 12)  # a month's start or its middle
        return calendar_dates(year, month + 1)
    if abs(months * 365.25 / 12 - 1) < 0.1:
        start, end = calendar_dates(year), calendar_dates(year + 1)
        days = (start + (end - start) * part + _span(6 * 3600)).astype("M8[D]")
        if np.diff(days).all():
            return days.astype("M8[us]")
    return values


def _require_times(values: np.ndarray, lines: Lines) -> None:
    if not values.size:
        raise InputError("there are no times in it.")
    if (unknown := ~(abs(values) < 1e30)).any():
        raise InputError(f"time is missing at {place(unknown.argmax(), lines)}. Fill it in.")


def _span(seconds: Any) -> np.ndarray:
    return np.rint(1e6 * np.asarray(seconds)).astype(np.int64).astype("m8[us]")
