"""The scenario that the options of `predict` and `simulate` ask for."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from statclosure.checks import USUAL_OUTPUTS, as_numbers, output_times
from statclosure.data.response.scenario_files import read_scenarios
from statclosure.data.response.scenarios import INPUTS
from statclosure.errors import InputError
from statclosure.files import PathLike


def scenario_arguments(
    options: Mapping[str, Any],
    usual_interval: float,
    read: Callable[[PathLike], dict[str, Any]] = read_scenarios,
) -> dict[str, Any]:
    """The input file and the options together, as arguments of `predict`."""
    path, duration, interval = (options[name] for name in ("input", "duration", "interval"))
    arguments = read(path) if path else {}
    add_options(arguments, {name: options[name] for name in INPUTS}, path)
    if controls := options.get("controls"):
        add_options(arguments.setdefault("controls", {}), controls, path)
    given = np.asarray(arguments.get("time", [0.0, USUAL_OUTPUTS * usual_interval]))
    if "time" not in arguments or duration is not None or interval is not None:
        arguments["time"] = times_over(
            given, duration, usual_interval if interval is None else interval
        )
    return arguments


def times_over(span: np.ndarray, duration: float | None, interval: float) -> np.ndarray:
    return span[0] + output_times(span[-1] - span[0] if duration is None else duration, interval)


def add_options(arguments: dict[str, Any], options: Any, path: str | None) -> None:
    """A list holds a value for each scenario."""
    if not isinstance(options, dict):
        raise InputError(f"Write controls={{NAME:VALUE}}, not controls={options}.")
    for name, value in options.items():
        if value is None:
            continue
        if name in arguments:
            raise InputError(f"{name} is given both as an option and in {path}.")
        is_list = as_numbers(value, name).ndim == 1
        arguments[name] = xr.DataArray(value, dims="scenario") if is_list else value
