"""`statclosure predict`."""

from typing import Any

import xarray as xr
from omegaconf import DictConfig

from statclosure.cli import config
from statclosure.cli.emulator import emulate
from statclosure.cli.outputs import result_file
from statclosure.cli.scenario import OUTPUTS, scenario_arguments
from statclosure.closures.loading import load
from statclosure.closures.response.base import ResponseModel
from statclosure.closures.response.emulator.model import ResponseEmulator
from statclosure.data.results import write_result
from statclosure.data.scenarios import INPUTS
from statclosure.errors import InputError


def run(settings: DictConfig) -> None:
    path = result_file(settings.out, "prediction.nc", settings.input, settings.checkpoint)
    model = load(settings.checkpoint, settings.device)
    if not isinstance(model, ResponseEmulator):
        _refuse(settings, ("controls", "quantiles", "above"), "This is not an emulator")
    response = _PREDICTIONS.get(model.family, _free_run)(model, settings)
    if path.suffix.lower() == ".csv" and isinstance(model, ResponseModel):
        # A row for each member would repeat every statistic.
        response = response.drop_vars("fluctuation", errors="ignore")
    write_result(response, path)
    print(f"Wrote {path}")


def _response(model: Any, settings: DictConfig) -> xr.Dataset:
    _refuse(settings, ("lead",), "A response closure runs for `duration`")
    arguments = scenario_arguments(settings, model.system.usual_scales.interval)
    return model.predict(**arguments, members=settings.members, seed=settings.seed)


def _emulated(model: ResponseEmulator, settings: DictConfig) -> xr.Dataset:
    _refuse(settings, ("lead", "mean_scale", "variance_scale"), "An emulator follows its controls")
    if settings.members is not None:
        _refuse(settings, ("quantiles", "above"), "With members, the result is runs")
    return emulate(model, config.as_plain(settings))


def _free_run(model: Any, settings: DictConfig) -> xr.Dataset:
    _refuse(
        settings, ("input", "lead", *INPUTS), f"A {model.family} closure runs its system as it is"
    )
    defaults = {"duration": OUTPUTS * model.interval, "interval": model.interval, "members": 1}
    return model.simulate(**_given(settings, defaults), seed=settings.seed)


def _forecast(model: Any, settings: DictConfig) -> xr.Dataset:
    if settings.input is None:
        _refuse(settings, ("lead",), "Without input=FILE there is nothing to forecast from")
        return _free_run(model, settings)
    _refuse(settings, ("duration", "interval", *INPUTS), "A forecast runs for `lead` steps")
    options = _given(settings, {"lead": 12, "members": 100})
    return model.forecast(settings.input, **options, seed=settings.seed)


def _given(settings: DictConfig, defaults: dict[str, Any]) -> dict[str, Any]:
    return {name: x if settings[name] is None else settings[name] for name, x in defaults.items()}


def _refuse(settings: DictConfig, names: tuple[str, ...], reason: str) -> None:
    if given := [name for name in names if settings[name] is not None]:
        raise InputError(f"{reason}, so it takes no {given[0]}.")


_PREDICTIONS = {
    "response": _response,
    "response_history": _response,
    "response_emulator": _emulated,
    "multilayer": _forecast,
}
