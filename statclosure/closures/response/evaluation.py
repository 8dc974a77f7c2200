"""Scoring a response closure against reference statistics."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from statclosure.analysis.scores import relative_rms_error, response_error
from statclosure.closures.response.model import ResponseClosure
from statclosure.data.scenarios import inputs_of
from statclosure.data.statistics import QUANTITIES
from statclosure.errors import InputError


@dataclass(frozen=True)
class Comparison:
    """The truth and a prediction of it, on the same scenarios, times and sites."""

    truth: xr.Dataset
    prediction: xr.Dataset

    def metrics(self) -> dict[str, Any]:
        """Errors over all scenarios together, and under "scenarios" for each."""
        each = {
            str(name): _errors(
                self.truth.isel(scenario=index), self.prediction.isel(scenario=index)
            )
            for index, name in enumerate(self.truth["scenario"].values)
        }
        return _errors(self.truth, self.prediction) | {"scenarios": each}


def compare(model: ResponseClosure, reference: xr.Dataset, **options: Any) -> Comparison:
    """Predict the scenarios of `reference`, from its first time and with none of its statistics."""
    sites = reference.sizes.get("site", model.system.size)
    if sites != model.system.size:
        raise InputError(f"The reference has {sites} sites, but the model has {model.system.size}.")
    inputs = inputs_of(reference)
    inputs["mean_scale"] = inputs.get("mean_scale", 1.0) * xr.ones_like(
        reference["scenario"], float
    )
    prediction = model.predict(**inputs, **options)
    # Responses are measured from the reference's own equilibrium, where it has one.
    own = model.equilibrium.to_dataset().sel(mode=reference.indexes.get("mode", slice(None)))
    truth = reference.assign({name: own[name] for name in own if name not in reference})
    truth = truth.assign({name: prediction[name] for name in ("forcing", "damping")})
    truth = truth.assign_coords(scenario=prediction["scenario"], site=prediction["site"])
    if "site" not in truth["mean"].dims:
        truth, prediction = (_averaged_over_sites(each) for each in (truth, prediction))
    return Comparison(truth, prediction)


def _averaged_over_sites(statistics: xr.Dataset) -> xr.Dataset:
    fields = [name for name in statistics if "site" in statistics[name].dims]
    return statistics.assign({name: statistics[name].mean("site") for name in fields})


def _errors(truth: xr.Dataset, prediction: xr.Dataset) -> dict[str, float | None]:
    """Each error, and as `*_noise` the error that the truth's sampling alone would cause."""
    errors = {}
    for name in QUANTITIES:
        if name not in truth:
            continue
        true, equilibrium, predicted = xr.align(
            truth[name], truth[f"equilibrium_{name}"], prediction[name]
        )
        if not true.size:
            continue
        score, key = (
            (relative_rms_error, "rms") if name == "variance" else (response_error, "response")
        )
        equilibrium = equilibrium.broadcast_like(true).transpose(*true.dims)
        errors[f"{name}_{key}_error"] = score(predicted.values, true.values, equilibrium.values)
        if f"{name}_error" in truth:
            blurred = true + truth[f"{name}_error"]
            errors[f"{name}_{key}_noise"] = score(blurred.values, true.values, equilibrium.values)
    return {name: value if np.isfinite(value) else None for name, value in errors.items()}
