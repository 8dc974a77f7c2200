"""The even spacing of a time coordinate: numbers, datetime64 or cftime dates."""

import datetime
import math
import re
from dataclasses import dataclass
from typing import Any, Self

import cftime
import numpy as np

from statclosure.checks import as_numbers
from statclosure.errors import InputError

_JITTER = 0.15  # of a step; monthly decimal years rounded to two places stray by 0.12
_SPANS = {"day": 86400, "hour": 3600, "minute": 60, "second": 1}
_SECOND = np.timedelta64(1, "s")
_END = re.compile(
    r"(\d{1,5})(?:[-/](0?[1-9]|1[0-2])(?:[-/](0?[1-9]|[12]\d|3[01])"
    r"(?:[T ]([01]?\d|2[0-3])(?::([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?)?Z?)?)?)?"
)


@dataclass(frozen=True)
class Cadence:
    """The even spacing of a time coordinate."""

    unit: str  # "month" (of the calendar), "second" (fixed spans between dates) or "1" (numbers)
    step: float

    @classmethod
    def of(cls, time: Any, *, lines: np.ndarray | None = None) -> Self:
        """The spacing of two or more times. Whole steps may be missing.

        A refusal gives the place as an index, or from the `lines` of a file.
        """
        time = _as_time(time)
        if len(time) < 2:
            raise InputError(f"a series needs at least two times, but has {len(time)}.")
        unit = "second" if _is_dated(time) else "1"
        elapsed = _elapsed(time, unit)
        if (stalls := np.flatnonzero(np.diff(elapsed) <= 0)).size:
            at = stalls[0] + 1
            before, now, where = _text(time[at - 1]), _text(time[at]), place(at, lines)
            if elapsed[at] in elapsed[:at]:
                raise InputError(f"time {now} is repeated at {where}. Keep one of the two.")
            raise InputError(f"time goes back from {before} to {now} at {where}. Sort by time.")
        if unit == "second" and _is_monthly(time):
            unit, elapsed = "month", _elapsed(time, "month")
        cadence = cls(unit, _fit_step(elapsed, unit))
        if cadence._strays(elapsed).any():
            # One stray time spoils the fitted step, so the usual one shows where it is.
            spans = np.diff(elapsed)
            usual = cls(unit, float(np.quantile(spans, 0.5, method="lower")))
            uneven = usual._strays(spans) | (spans < usual.step / 2)
            at = 1 + (uneven if uneven.any() else cadence._strays(elapsed)[1:]).argmax()
            raise InputError(
                f"time is not evenly spaced: the usual step is {usual}, but {_text(time[at])} "
                f"follows {_text(time[at - 1])} at {place(at, lines)}. Resample the series."
            )
        return cadence

    def positions(self, time: Any) -> np.ndarray:
        """The number of steps from the first time to each."""
        time = _as_time(time)
        if _is_dated(time) == (self.unit == "1"):
            kind = "dates" if _is_dated(time) else "plain numbers"
            raise InputError(f"the times are {kind}, which do not go in steps of {self}.")
        elapsed = _elapsed(time, self.unit)
        steps = np.rint(elapsed / self.step).astype(np.int64)
        if (off := self._strays(elapsed)[1:] | (np.diff(steps) <= 0)).any():
            at = off.argmax() + 1
            raise InputError(
                f"time must go in steps of {self}, but {_text(time[at])} follows "
                f"{_text(time[at - 1])} at index {at}."
            )
        return steps

    def after(self, moment: Any, count: int) -> np.ndarray:
        """The next `count` times. A month's end is followed by months' ends."""
        start = _as_time(moment)[0]
        ahead = self.step * np.arange(1, count + 1)
        if self.unit == "1":
            return start + ahead
        if isinstance(start, cftime.datetime):
            if self.unit == "month":
                return np.array([_add_months(start, int(months)) for months in ahead])
            return np.array([start + datetime.timedelta(seconds=span) for span in ahead])
        origin = start.astype("M8[us]")
        if self.unit == "month":
            month, day = origin.astype("M8[M]"), origin.astype("M8[D]")
            months = month + ahead.astype(int)
            days = (months + 1).astype("M8[D]") - 1
            if (day + 1).astype("M8[M]") == month:
                days = np.minimum(days, months + (day - month))
            times = days + (origin - day)
        else:
            times = origin + np.rint(1e6 * ahead).astype("m8[us]")
        # Nanoseconds run out in 2262; later dates stay in microseconds.
        alike = times.astype(start.dtype)
        return alike if (alike.astype(times.dtype) == times).all() else times

    def year_fraction(self, time: Any) -> np.ndarray:
        """The place of each time in its year, in [0, 1). A month counts as its middle."""
        shape, time = np.shape(time), _as_time(np.ravel(time))
        if self.unit == "1":
            return np.zeros(shape)
        if self.unit == "month":
            return ((_months(time) % 12 + 0.5) / 12).reshape(shape)
        if time.dtype.kind == "M":
            year = time.astype("M8[Y]")
            first, last = year.astype("M8[D]"), (year + 1).astype("M8[D]")
        else:
            midnight = {"hour": 0, "minute": 0, "second": 0, "microsecond": 0}
            years = [date.year for date in time]  # Making a date is slow, so each year gets one.
            _, some, which = np.unique(years, return_index=True, return_inverse=True)
            begins = np.array([date.replace(month=1, day=1, **midnight) for date in time[some]])
            first, last = begins[which], np.array([_add_months(x, 12) for x in begins])[which]
        return ((time - first) / (last - first)).astype(np.float64).reshape(shape)

    def text(self, moment: Any) -> str:
        """One time, with no more detail than the step calls for."""
        full = _text(_as_time(moment)[0])
        if self.unit == "month":
            return re.sub(r"-\d\d( .*)?$", "", full)
        if self.unit == "1" or self.step % _SPANS["day"] == 0:
            return full.split()[0]
        return full if " " in full else f"{full} 00:00"

    @property
    def per_year(self) -> float:
        """The number of steps in a year; 0 for plain numbers."""
        return {"month": 12, "second": 365.25 * _SPANS["day"], "1": 0}[self.unit] / self.step

    @property
    def natural_step(self) -> tuple[float, str]:
        """The step in the unit in which people give its rates: years, days or the file's own."""
        if self.unit == "1":
            return self.step, "time unit"
        return (
            (self.step / 12, "year") if self.unit == "month" else (self.step / _SPANS["day"], "day")
        )

    def matches(self, other: "Cadence") -> bool:
        return self.unit == other.unit and math.isclose(self.step, other.step, rel_tol=1e-3)

    def __str__(self) -> str:
        if self.unit == "1":
            return f"{self.step:g}"
        spans = {"year": 12, "month": 1} if self.unit == "month" else _SPANS
        name = next((name for name, span in spans.items() if self.step % span == 0), self.unit)
        count = self.step / spans[name]
        return f"{count:.10g} {name}{'' if count == 1 else 's'}"

    def _strays(self, elapsed: np.ndarray) -> np.ndarray:
        steps = elapsed / self.step
        return abs(steps - np.rint(steps)) > (0 if self.unit == "month" else _JITTER)


def up_to(time: Any, end: Any) -> np.ndarray:
    """Which times are not after `end`. A year, month or day includes the whole of it."""
    time, written = _as_time(time), str(np.asarray(end)[()]).strip()
    if not _is_dated(time):
        try:
            last = float(as_numbers(float(written), "end"))
        except ValueError:
            raise InputError(f"end must be a number, as the times are, not {end!r}.") from None
        spacing = float(abs(np.diff(time)).min()) if len(time) > 1 else 0.0
        return time <= last + min(1e-6 * abs(last), _JITTER * spacing)  # float32 rounds upwards too
    if not (found := _END.fullmatch(written.removesuffix(".0"))):
        raise InputError(f"end must be a date such as 2009, 2009-12 or 2009-12-31, not {end!r}.")
    given = [float(part) for part in found.groups() if part]
    earlier, same = np.zeros(len(time), bool), np.ones(len(time), bool)
    for field, limit in zip(_fields(time), given, strict=False):
        earlier |= same & (field < limit)
        same &= field == limit
    return earlier | same


def place(index: Any, lines: np.ndarray | None) -> str:
    return f"index {index}" if lines is None else f"line {lines[index]}"


def _as_time(time: Any) -> np.ndarray:
    values = np.atleast_1d(np.asarray(time))
    if values.ndim != 1 or not values.size:
        raise InputError(f"time must be a list of times, but has shape {values.shape}.")
    if isinstance(values[0], datetime.date):
        values = values.astype("M8[us]")
    if values.dtype.kind == "M" and np.isnat(values).any():
        raise InputError(f"time is missing at index {np.isnat(values).argmax()}.")
    return values if _is_dated(values) else as_numbers(values, "time")


def _is_dated(time: np.ndarray) -> bool:
    return time.dtype.kind == "M" or isinstance(time[0], cftime.datetime)


def _fields(time: np.ndarray) -> np.ndarray:
    """Rows of years, months, days, hours, minutes and seconds."""
    if time.dtype.kind != "M":
        return np.array([(t.year, t.month, t.day, t.hour, t.minute, t.second) for t in time]).T
    year, month = np.divmod(_months(time), 12)
    day = time.astype("M8[D]")
    hour, second = np.divmod((time - day) // _SECOND, 3600)
    days = (day - time.astype("M8[M]")).astype(int)
    return np.array([year, month + 1, days + 1, hour, *np.divmod(second, 60)])


def _months(time: np.ndarray) -> np.ndarray:
    if time.dtype.kind == "M":
        return time.astype("M8[M]").astype(np.int64) + 12 * 1970
    return np.array([12 * date.year + date.month - 1 for date in time])


def _elapsed(time: np.ndarray, unit: str) -> np.ndarray:
    if unit == "second" and time.dtype.kind == "M":
        time = time.astype("M8[us]")  # a difference in nanoseconds overflows after 292 years
        return (time - time[0]) / _SECOND
    if unit == "second":
        return np.array([span.total_seconds() for span in time - time[0]])
    count = _months(time) if unit == "month" else time
    return (count - count[0]).astype(np.float64)


def _is_monthly(time: np.ndarray) -> bool:
    """Whether no month has two dates, and all lie at about the same place in theirs."""
    if not np.diff(_months(time[:3])).all():  # which spares a long series the rest
        return False
    return bool(np.diff(_months(time)).all() and np.ptp(_fields(time)[2]) <= 5)


def _fit_step(elapsed: np.ndarray, unit: str) -> float:
    """The shortest span, as the roundest number that the jitter of the times allows."""
    spans = np.diff(elapsed)
    if unit == "month":
        return float(spans.min())
    steps = np.rint(spans / spans[spans < 1.5 * spans.min()].mean()).cumsum()
    step = elapsed[-1] / steps[-1]
    jitter = min(abs(elapsed[1:] - step * steps).max(), _JITTER * step / 3)
    rounded = [span * round(step / span) for span in _SPANS.values() if unit == "second"]
    rounded += [float(f"{step:.{digits}g}") for digits in range(1, 7)]
    close = (each for each in rounded if abs(each - step) * steps[-1] <= jitter + 1e-6 * step)
    return float(next(close, step))


def _add_months(date: cftime.datetime, months: int) -> cftime.datetime:
    year, month = divmod(12 * date.year + date.month - 1 + months, 12)
    first = date.replace(year=year, month=month + 1, day=1)
    day = 31 if date.day == date.daysinmonth else date.day
    return first.replace(day=min(day, first.daysinmonth))


def _text(moment: Any) -> str:
    if isinstance(moment, np.datetime64):
        moment = np.datetime_as_string(moment, "us").replace("T", " ").rstrip("0").rstrip(".")
    elif not isinstance(moment, cftime.datetime):
        return f"{moment:.10g}"
    return re.sub(r"( 00:00)?:00$", "", str(moment))
