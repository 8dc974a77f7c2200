"""Checks of users' input that every layer shares."""

import difflib
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from numpy.typing import NDArray

from statclosure.errors import InputError

USUAL_OUTPUTS = 100  # in a run of which no duration is given
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def as_numbers(value: Any, name: str, dims: Sequence[str] | None = None) -> NDArray[np.float64]:
    """A float64 copy of `value`; anything that is not a finite real number is refused."""
    if hasattr(value, "detach"):
        value = value.detach().cpu()
    try:
        given = np.asarray(value)
        if value is None or given.dtype.kind in "bcmMUS":
            raise TypeError(f"got {value!r}" if given.ndim == 0 else f"got {given.dtype.name}")
        numbers = given.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold real numbers ({error}).") from error
    if np.ma.is_masked(value):
        numbers[np.ma.getmaskarray(value)] = np.nan
    if not np.isfinite(numbers).all():
        index = tuple(int(i) for i in np.argwhere(~np.isfinite(numbers))[0])
        axes = [f"{dim} index {i}" for dim, i in zip(dims or (), index, strict=False)]
        where = ", ".join(axes) or f"index {', '.join(map(str, index))}"
        found = "NaN" if np.isnan(numbers[index]) else numbers[index]
        raise InputError(f"{name} is {found}{f' at {where}' if index else ''}; it must be finite.")
    return numbers


def as_times(value: Any, name: str = "time") -> NDArray[np.float64]:
    """`value` as a vector of increasing times."""
    time = np.atleast_1d(as_numbers(value, name))
    if time.ndim != 1 or time.size == 0:
        raise InputError(f"{name} must be a list of times, but has shape {time.shape}.")
    if (stalls := np.flatnonzero(np.diff(time) <= 0)).size:
        index = stalls[0] + 1
        raise InputError(
            f"{name} must increase, but {time[index]:g} at index {index} "
            f"follows {time[index - 1]:g}."
        )
    return time


def as_count(value: Any, name: str, *, minimum: int = 1) -> int:
    """`value` as a whole number; 1e4 counts as one."""
    number = as_numbers(value, name)
    if number.ndim or number % 1 or number < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value) if isinstance(value, int | np.integer) else int(number)


def as_positive(value: Any, name: str) -> float:
    number = as_numbers(value, name)
    if number.ndim or number <= 0:
        raise InputError(f"{name} must be a positive number, not {value!r}.")
    return float(number)


def as_named_numbers(value: Any, name: str) -> dict[str, float]:
    """`value` as one number for each of one or more names."""
    if not isinstance(value, Mapping) or not value:
        raise InputError(f"{name} must give a number for each name, as {{'co2': 0.0}} does.")
    numbers = {str(key): as_numbers(each, f"{name}['{key}']") for key, each in value.items()}
    for key, number in numbers.items():
        if number.ndim:
            raise InputError(f"{name}['{key}'] must be one number, but has shape {number.shape}.")
    return {key: float(number) for key, number in numbers.items()}


def output_times(duration: float, interval: float) -> NDArray[np.float64]:
    duration, interval = as_positive(duration, "duration"), as_positive(interval, "interval")
    require_memory(32 * duration / interval, f"{duration / interval:.3g} output times")
    steps = max(1, np.ceil(duration / interval - 1e-6))
    return np.append(interval * np.arange(steps), duration)


def usual_run(duration: float | None, interval: float | None, usual: float) -> tuple[float, float]:
    return (
        USUAL_OUTPUTS * usual if duration is None else duration,
        usual if interval is None else interval,
    )


def refuse_options(reason: str, **options: Any) -> None:
    if given := [name for name, value in options.items() if value is not None]:
        raise InputError(f"{reason}, so it takes no {given[0]}.")


def require_choice(value: Any, choices: Iterable[str], name: str) -> None:
    if value not in (choices := list(choices)):
        raise InputError(f"Unknown {name} '{value}'. {suggest(str(value), choices)}")


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence that names the choices nearest to `word`, or all of them if none is near."""
    choices = sorted(choices)
    if nearest := difflib.get_close_matches(word, choices, n=3):
        return f"Did you mean {' or '.join(nearest)}?"
    return f"Choose from: {', '.join(choices)}."


def require_memory(size: float, request: str) -> None:
    """Refuse a request for `size` bytes that this machine or container cannot hold."""
    limits = [psutil.virtual_memory().total]
    for path in map(Path, _CONTAINER_LIMITS):
        if path.exists() and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    if hasattr(psutil, "RLIMIT_AS") and (cap := psutil.Process().rlimit(psutil.RLIMIT_AS)[0]) > 0:
        limits.append(cap - psutil.Process().memory_info().vms)  # as a batch queue may set it
    if size > min(limits):
        raise InputError(
            f"{request} would need {size / 1e9:,.1f} GB of memory, and the limit here is "
            f"{min(limits) / 1e9:,.1f} GB. Ask for less."
        )
