"""`statclosure predict`."""

from typing import Any

import xarray as xr
from omegaconf import DictConfig

from statclosure.cli.outputs import result_file
from statclosure.cli.scenario import OUTPUTS, scenario_arguments
from statclosure.closures.loading import load
from statclosure.data.results import write_result
from statclosure.data.scenarios import INPUTS
from statclosure.errors import InputError


def run(settings: DictConfig) -> None:
    path = result_file(settings.out, "prediction.nc", settings.input, settings.checkpoint)
    model = load(settings.checkpoint)
    response = _PREDICTIONS[model.family](model, settings)
    if path.suffix.lower() == ".csv":
        # A row for each member would repeat every statistic.
        response = response.drop_vars("fluctuation", errors="ignore")
    write_result(response, path)
    print(f"Wrote {path}")


def _response(model: Any, settings: DictConfig) -> xr.Dataset:
    arguments = scenario_arguments(settings, model.system.usual_scales.interval)
    return model.predict(**arguments, members=settings.members, seed=settings.seed)


def _free_run(model: Any, settings: DictConfig) -> xr.Dataset:
    if given := [name for name in ("input", *INPUTS) if settings[name] is not None]:
        raise InputError(
            f"A {model.family} closure runs its system as it is, so it takes no {given[0]}."
        )
    interval = model.system.usual_scales.interval
    defaults = {"duration": OUTPUTS * interval, "interval": interval, "members": 1, "seed": 0}
    return model.simulate(
        **{k: v if settings[k] is None else settings[k] for k, v in defaults.items()}
    )


_PREDICTIONS = {"response": _response, "response_history": _response, "manifold": _free_run}
