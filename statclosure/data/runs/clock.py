"""The time of some runs: its step, its seasons, and how dates and controls are put on it."""

import datetime
from dataclasses import dataclass, replace
from typing import Any, Self

import cftime
import numpy as np
import pandas as pd
import torch
from jaxtyping import Float
from numpy.typing import NDArray
from torch import Tensor

from statclosure.checks import as_times
from statclosure.errors import InputError
from statclosure.io.cadence import Cadence
from statclosure.systems.schedule import Schedule

Times = NDArray[np.float64]

YEAR = "year"
_YEAR_NAMES = (YEAR, "years", "yr", "yrs", "a")
_DAYS = {"360_day": 360.0, "noleap": 365.0, "all_leap": 366.0, "julian": 365.25}
_USUAL_DAYS, _EPOCH = 365.2425, 2000
_MOST_HARMONICS = 6
SLACK = 1e-3  # of a step: times this near are the same


@dataclass(frozen=True)
class Clock:
    """Dates count as years, each standing for the start of the year, month or day that it is in."""

    step: float
    averaged: bool = False
    unit: str = ""
    period: float = 0.0  # of the seasonal cycle, if there is one

    @classmethod
    def of(cls, time: Any, averaged: bool, unit: str = "") -> Self:
        """The clock of two or more evenly spaced times."""
        step, kind = Cadence.of(time).natural_step
        if is_dated(time):
            return cls(step if kind == YEAR else step / _days_in_year(time), averaged, YEAR)
        return cls(step, averaged, YEAR if unit.lower() in _YEAR_NAMES else unit)

    @property
    def counts_years(self) -> bool:
        return self.unit == YEAR or (not self.unit and self.step == 1)

    def read(self, time: Any, name: str = "time") -> Times:
        """Output times as increasing numbers."""
        time = np.atleast_1d(np.asarray(time))
        if not is_dated(time):
            return as_times(time, name)
        if not self.counts_years:
            raise InputError(f"{name} must be numbers, as the time of the training runs is.")
        return as_times(_as_years(time, self.step), name)

    def read_knots(self, time: Any, name: str) -> Times:
        """The times of a control, which may be closer or farther apart than the outputs'."""
        time = np.atleast_1d(np.asarray(time))
        if not (is_dated(time) and self.counts_years and len(time) > 1):
            return self.read(time, name)
        spacing = 1.11 * abs(np.diff(_as_years(time, 0))).min()  # February is a short month.
        step = spacing if self.averaged else min(spacing, self.step)
        return replace(self, step=step, unit=YEAR).read(time, name)

    def steps(self, start: float, end: float) -> Times:
        return start + self.step * np.arange(np.ceil((end - start) / self.step - SLACK) + 1)

    def reach(self, knots: Times) -> float:
        """The last output time that a control given at these times covers."""
        return float(knots[-1] + self.averaged * (self._width(knots) - self.step))

    def resampled(
        self, knots: Times, values: Float[Tensor, "*batch knot"], steps: Times
    ) -> tuple[Tensor, Tensor]:
        """A control at each step, and its mean over the interval that drives that step."""
        if len(knots) == len(steps) and np.allclose(knots, steps, 0, 1e-6 * self.step):
            earlier = torch.cat([values[..., :1], values[..., :-1]], dim=-1)
            return values, values if self.averaged else (earlier + values) / 2
        time, width = torch.from_numpy(steps), self._width(knots)
        schedule = Schedule(knots + self.averaged * width / 2, values[..., None])
        edges = torch.cat([time[:1] - self.step, time]) + self.averaged * self.step
        means = schedule.averages(edges)[..., 0]
        if not self.averaged:
            return schedule(time)[..., 0], means
        if width > (1 - SLACK) * self.step:
            means = schedule(time + self.step / 2)[..., 0]
        return means, means

    def seasons(self, time: Times) -> Float[np.ndarray, "time season"]:
        """1, then the cosine and the sine of each harmonic of the seasonal cycle."""
        count = min(_MOST_HARMONICS, int(self.period / self.step / 2 + SLACK))
        angles = 2 * np.pi * np.outer(time / (self.period or 1) % 1, np.arange(1, count + 1))
        waves = np.stack([np.cos(angles), np.sin(angles)], axis=-1).reshape(len(time), 2 * count)
        return np.hstack([np.ones((len(time), 1)), waves.round(9)])

    def _width(self, knots: Times) -> float:
        """The interval of which a control's value is the mean: a step, or else a year or less."""
        longest = max(self.step, float(self.unit == YEAR))
        return min(float(np.diff(knots).min()), longest) if len(knots) > 1 else self.step


def is_dated(time: Any) -> bool:
    time = np.ravel(time)
    kinds = cftime.datetime, datetime.date, pd.Period
    return time.dtype.kind == "M" or (bool(time.size) and isinstance(time[0], kinds))


def _days_in_year(time: Any) -> float:
    return _DAYS.get(getattr(np.ravel(time)[0], "calendar", ""), _USUAL_DAYS)


def _as_years(time: np.ndarray, step: float) -> Times:
    """Dates, cut down to whole years, months or days where a step is that long."""
    if isinstance(time[0], cftime.datetime):
        months = np.array([12 * each.year + each.month - 1 for each in time])
        days = np.asarray(cftime.date2num(time, f"days since {_EPOCH}-01-01"), dtype=float)
    else:
        if time.dtype.kind != "M":  # A time zone is dropped, and the local date kept.
            time = np.array([np.datetime64(str(each)[:19], "s") for each in time])
        if np.isnat(time).any():
            raise InputError(f"time is missing at index {np.isnat(time).argmax()}.")
        months = time.astype("M8[M]").astype(np.int64) + 12 * 1970
        days = (time.astype("M8[s]") - np.datetime64(str(_EPOCH), "s")) / np.timedelta64(1, "D")
    if step > 1 - SLACK:
        return (months // 12).astype(float)
    if step > (1 - SLACK) / 12 and (np.diff(months) > 0).all():
        return months / 12
    length = _days_in_year(time)
    return _EPOCH + (np.floor(days + 1e-6) if step * length > 1 - SLACK else days) / length
