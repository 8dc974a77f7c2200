"""The scenario that `predict` and `simulate` are asked for."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from omegaconf import DictConfig

from statclosure.checks import as_numbers, output_times
from statclosure.cli import config
from statclosure.data.scenario_files import read_scenarios
from statclosure.data.scenarios import INPUTS
from statclosure.errors import InputError
from statclosure.files import PathLike

OUTPUTS = 100  # in a run of which no duration is given


def scenario_arguments(
    settings: DictConfig,
    usual_interval: float,
    read: Callable[[PathLike], dict[str, Any]] = read_scenarios,
) -> dict[str, Any]:
    """The input file and the options together, as arguments of `predict`."""
    options = config.as_plain(settings)
    arguments = read(settings.input) if settings.input else {}
    _add_options(arguments, {name: options[name] for name in INPUTS}, settings.input)
    if controls := options.get("controls"):
        if not isinstance(controls, dict):
            raise InputError(f"Write controls={{NAME:VALUE}}, not controls={controls}.")
        _add_options(arguments.setdefault("controls", {}), controls, settings.input)
    given = np.asarray(arguments.get("time", [0.0, OUTPUTS * usual_interval]))
    if "time" not in arguments or settings.duration is not None or settings.interval is not None:
        duration = given[-1] - given[0] if settings.duration is None else settings.duration
        interval = usual_interval if settings.interval is None else settings.interval
        arguments["time"] = given[0] + output_times(duration, interval)
    return arguments


def _add_options(arguments: dict[str, Any], options: dict[str, Any], path: str | None) -> None:
    """A list holds a value for each scenario."""
    for name, value in options.items():
        if value is None:
            continue
        if name in arguments:
            raise InputError(f"{name} is given both as an option and in {path}.")
        is_list = as_numbers(value, name).ndim == 1
        arguments[name] = xr.DataArray(value, dims="scenario") if is_list else value
