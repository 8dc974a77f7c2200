"""The scenario that `predict` and `simulate` are asked for."""

from typing import Any

import numpy as np
import xarray as xr
from omegaconf import DictConfig

from statclosure.checks import as_numbers, as_positive, require_memory
from statclosure.cli import config
from statclosure.data.scenario_files import read_scenarios
from statclosure.data.scenarios import INPUTS
from statclosure.errors import InputError

_DURATION, _INTERVAL = 5.0, 0.05


def scenario_arguments(settings: DictConfig) -> dict[str, Any]:
    """The input file and the options together, as arguments of `predict`."""
    options = config.as_plain(settings)
    arguments = read_scenarios(settings.input) if settings.input else {}
    for name in INPUTS:
        if (value := options[name]) is None:
            continue
        if name in arguments:
            raise InputError(f"{name} is given both as an option and in {settings.input}.")
        is_list = as_numbers(value, name).ndim == 1
        arguments[name] = xr.DataArray(value, dims="scenario") if is_list else value
    given = np.asarray(arguments.get("time", [0.0, _DURATION]))
    if "time" not in arguments or settings.duration is not None or settings.interval is not None:
        duration = given[-1] - given[0] if settings.duration is None else settings.duration
        interval = _INTERVAL if settings.interval is None else settings.interval
        arguments["time"] = given[0] + _grid(duration, interval)
    return arguments


def _grid(duration: float, interval: float) -> np.ndarray:
    duration, interval = as_positive(duration, "duration"), as_positive(interval, "interval")
    require_memory(32 * duration / interval, f"{duration / interval:.3g} output times")
    steps = max(1, np.ceil(duration / interval - 1e-6))
    return np.append(interval * np.arange(steps), duration)
