"""Clocks that change for the summer, and calendars that have no leap day."""

import warnings

import cftime
import numpy as np
import pandas as pd

_DAY = np.timedelta64(1, "D")


def without_zone(dates: pd.DatetimeIndex) -> np.ndarray:
    local = dates.tz_localize(None).to_numpy().astype("M8[us]")
    if dates.tz is None:
        return local
    return local_or_universal(local, dates.tz_convert(None).to_numpy().astype("M8[us]"))


def local_or_universal(local: np.ndarray, universal: np.ndarray) -> np.ndarray:
    """The local times, unless summer time breaks their even spacing, as it does that of hours."""

    def even_steps(time: np.ndarray) -> int:
        return int(np.unique(np.diff(time), return_counts=True)[1].max(initial=0))

    if even_steps(local) >= even_steps(universal):
        return local
    warnings.warn(
        "The clocks change within the series, so its times are given in UTC. "
        "Convert them to a zone with a fixed offset to keep that one.",
        stacklevel=2,
    )
    return universal


def in_own_calendar(time: np.ndarray) -> np.ndarray:
    """Increasing dates; in the 365-day calendar, if they always step over 29 February."""
    if time.dtype.kind != "M" or len(time) < 365:
        return time
    steps = np.diff(time)
    step = steps.min()
    if not np.timedelta64(0, "s") < step <= _DAY or not (steps == step + _DAY).any():
        return time
    dates = pd.DatetimeIndex(time)
    month = dates.month.to_numpy()
    skips = (steps == step + _DAY) & (month[:-1] == 2) & (month[1:] == 3) & dates.is_leap_year[1:]
    # Among other gaps, a single day that is lacking proves nothing.
    needed = 1 if (steps[~skips] == step).all() else 2
    if skips.sum() < needed or ((month == 2) & (dates.day == 29)).any():
        return time
    if skips.sum() == 1:
        warnings.warn(
            f"29 February {dates.year[skips.argmax()]} alone is lacking, so the calendar is taken "
            "to have 365 days. If it is a gap, add that day with no value.",
            stacklevel=2,
        )
    fields = dates.year, month, dates.day, dates.hour, dates.minute, dates.second
    return np.array([cftime.DatetimeNoLeap(*each) for each in np.transpose(fields).tolist()])
