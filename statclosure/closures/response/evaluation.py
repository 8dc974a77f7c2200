"""Scoring a response model against reference statistics."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from statclosure.analysis.error_bars import coverage
from statclosure.analysis.scores import relative_rms_error, response_error
from statclosure.closures.response.base import ResponseModel
from statclosure.closures.response.baselines import baselines as baselines_of
from statclosure.data.response.scenarios import scenarios_of
from statclosure.data.response.statistics import QUANTITIES, as_statistics, for_system
from statclosure.errors import DivergenceError, ExtrapolationWarning, InputError


@dataclass(frozen=True)
class Comparison:
    """The truth and predictions of it. A baseline that diverged is None.

    `mean` is the part in the model's mean modes, and `whole_mean` the rest too, if there is any.
    """

    truth: xr.Dataset
    prediction: xr.Dataset
    baselines: dict[str, xr.Dataset | None] = field(default_factory=dict)
    coverage: dict[str, float] = field(default_factory=dict)

    def metrics(self) -> dict[str, Any]:
        """Errors over all scenarios together, and then for each scenario and each baseline."""
        each = {
            str(name): _errors(
                self.truth.isel(scenario=index), self.prediction.isel(scenario=index)
            )
            for index, name in enumerate(self.truth["scenario"].values)
        }
        others = {
            name: None if other is None else _errors(self.truth, other, noise=False)
            for name, other in self.baselines.items()
        }
        return (
            _errors(self.truth, self.prediction)
            | self.coverage
            | {"scenarios": each, "baselines": others}
        )


def compare(
    model: ResponseModel,
    reference: xr.Dataset,
    *,
    baselines: bool = False,
    after: float | None = None,
    **options: Any,
) -> Comparison:
    """Predict the scenarios of `reference`, from its first time and with none of its statistics.

    Args:
        after: leave out this much of the start; by default, what the model takes from Monte Carlo.
        options: `members` and `seed`, as for `predict`.
    """
    reference = _matched(for_system(as_statistics(reference), model.system, "The reference"), model)
    scenarios, time = scenarios_of(reference, model.system)
    after = model.history_time if after is None else after
    if after:
        reference = reference.isel(time=time > scenarios.start + after + 1e-9)
        if not (time := reference["time"].values).size:
            raise InputError(f"The reference ends within the model's history of {after:g}.")
    prediction = model.respond_to(scenarios, time, **options)
    # Responses are measured from the reference's own equilibrium, where it has one.
    own = model.equilibrium.to_dataset()
    own = own.drop_dims("mode") if "equilibrium_variance" in reference else own
    truth = reference.assign_coords(scenario=prediction["scenario"], site=prediction["site"])
    truth = truth.merge(
        own.drop_vars(set(own) & set(truth)), join="left" if "mode" in truth.dims else "outer"
    )
    truth = truth.assign({name: prediction[name] for name in ("forcing", "damping")})
    by_site = "site" in truth["mean"].dims and not model.equations.is_uniform

    def viewed(statistics: xr.Dataset) -> xr.Dataset:
        statistics = statistics.assign_coords(scenario=truth["scenario"], site=truth["site"])
        if not by_site:
            return _averaged_over_sites(statistics)
        if model.important:
            return statistics.isel(site=model.important)
        return _on_mean_modes(statistics, model)

    others: dict[str, xr.Dataset | None] = {}
    # Times closer than the model's step would only make Monte Carlo slow.
    sparse = time[np.unique(np.floor((time - time[0]) / model.step + 1e-6), return_index=True)[1]]
    for name, method in baselines_of(model).items() if baselines else ():
        with warnings.catch_warnings(action="ignore", category=ExtrapolationWarning):
            try:
                other = viewed(method(scenarios, sparse))
            except DivergenceError:
                others[name] = None
                continue
        kept = [
            x
            for x in (*QUANTITIES, "whole_mean")
            if x in other and (x in prediction or x == "whole_mean")
        ]
        others[name] = (
            other[kept].sel(mode=model.known_modes) if "variance" in kept else other[kept]
        )
    sites = {"site": model.important or slice(None)}
    covered = _coverage(truth.isel(sites), prediction.isel(sites), by_site)
    return Comparison(viewed(truth), viewed(prediction), others, covered)


def _coverage(truth: xr.Dataset, prediction: xr.Dataset, by_site: bool) -> dict[str, float]:
    """The share of true values inside the 90% bands, with the truth's noise added."""
    truth, found = truth if by_site else _averaged_over_sites(truth), {}
    for name in (x for x in QUANTITIES if x in truth and f"{x}_error" in prediction):
        squared = prediction[f"{name}_error"] ** 2 + truth.get(f"{name}_error", 0.0) ** 2
        miss, squared = xr.broadcast(*xr.align(prediction[name] - truth[name], squared))
        if miss.size:
            key = "coverage" if name == "mean" else f"{name}_coverage"
            found[key] = coverage(miss.values, squared.values**0.5)
    return found


def _matched(reference: xr.Dataset, model: ResponseModel) -> xr.Dataset:
    """The reference, without variances that belong to other patterns than the model's."""
    basis = model.equilibrium.basis
    if "variance" not in reference:
        return reference
    modes = [mode for mode in model.known_modes if mode in reference["mode"]]
    if ("eof" in reference) != basis.is_fourier:
        if basis.is_fourier:
            return reference
        overlap = (reference["eof"].sel(mode=modes).values * basis.directions.T[modes].numpy()).sum(
            axis=1
        )
        if (abs(overlap) > 0.99).all():
            return reference
    warnings.warn(
        "Variances are not compared: the reference has other modes than the model.", stacklevel=3
    )
    return reference.drop_dims("mode")


def _averaged_over_sites(statistics: xr.Dataset) -> xr.Dataset:
    fields = [name for name in statistics if "site" in statistics[name].dims and name != "eof"]
    averaged = statistics.assign({name: statistics[name].mean("site") for name in fields})
    # The error of an average does not follow from those at the sites.
    return averaged.drop_vars({"mean_error"} & set(fields))


def _on_mean_modes(statistics: xr.Dataset, model: ResponseModel) -> xr.Dataset:
    equilibrium = model.equilibrium
    resolved = equilibrium.basis.select(model.mean_modes)
    mean = statistics["mean"].broadcast_like(statistics["site"]).transpose(..., "site")
    if resolved.directions.shape[1] == model.system.size:
        return statistics.assign(mean=mean)
    projector, centre = (
        (resolved.directions @ resolved.directions.T).numpy(),
        equilibrium.mean.numpy(),
    )
    statistics = statistics.assign(
        whole_mean=mean, mean=mean.copy(data=centre + (mean.values - centre) @ projector)
    )
    if "mean_error" not in statistics:
        return statistics
    # Sampling noise is shared among directions as the variance is.
    share = (
        equilibrium.variance_along(resolved).sum()
        / equilibrium.variance_along(equilibrium.basis).sum()
    )
    return statistics.assign(
        whole_mean_error=statistics["mean_error"],
        mean_error=statistics["mean_error"] * float(share) ** 0.5,
    )


def _errors(
    truth: xr.Dataset, prediction: xr.Dataset, noise: bool = True
) -> dict[str, float | None]:
    """Each error, and as `*_noise` the error that the truth's sampling alone would cause."""
    errors = {}
    for name in (*QUANTITIES, "whole_mean"):
        if name not in truth or name not in prediction:
            continue
        centre = truth[f"equilibrium_{name.removeprefix('whole_')}"]
        true, centre, predicted = xr.align(truth[name], centre, prediction[name])
        if not true.size:
            continue
        score, key = (
            (relative_rms_error, "rms") if name == "variance" else (response_error, "response")
        )
        rest, guess = (x.broadcast_like(true).transpose(*true.dims) for x in (centre, predicted))
        errors[f"{name}_{key}_error"] = score(guess.values, true.values, rest.values)
        if noise and f"{name}_error" in truth:
            errors[f"{name}_{key}_noise"] = score(
                (true + truth[f"{name}_error"]).values, true.values, rest.values
            )
    return {name: value if np.isfinite(value) else None for name, value in errors.items()}
