"""Finding the forcing that gives a response, by gradients through a closure."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import torch
import xarray as xr
from numpy.typing import NDArray
from torch import Tensor

from statclosure.analysis.bases import project
from statclosure.checks import as_count, as_positive, require_memory
from statclosure.closures.response.base import ResponseModel
from statclosure.closures.response.rollout import Sampler
from statclosure.data.scenarios import scenarios_of
from statclosure.data.statistics import QUANTITIES, check_layout
from statclosure.errors import DivergenceError, InputError
from statclosure.systems import Schedule

# A response that the best forcing misses by more than this is not one that a forcing can give.
_UNREACHABLE = 0.2


def infer_forcing(
    model: ResponseModel, response: Any, *, smoothing: float | None = None, iterations: int = 60
) -> xr.Dataset:
    """Minimise the information loss, plus a penalty on the forcing's slope, by L-BFGS."""
    if model.history_time:
        raise InputError("This model starts from Monte Carlo, through which no gradient passes.")
    wanted, is_batch = _as_wanted(model, response)
    scenarios, time = scenarios_of(wanted, model.system)
    smoothing = model.step if smoothing is None else as_positive(smoothing, "smoothing")
    equations, duration = model.equations, time[-1] - time[0]
    require_memory(
        5e4 * len(scenarios) * duration / model.step, f"Gradients over {duration:g} units of time"
    )
    knots = np.linspace(time[0], time[-1], max(2, round(duration / (2 * model.step)) + 1))
    # On a ring, a response that names no sites is met by a uniform forcing.
    by_site = any("site" in wanted[name].dims for name in ("mean", "damping") if name in wanted)
    patterns = equations.mean_patterns.double()[
        : None if by_site or not model.equilibrium.basis.is_fourier else 1
    ]
    own = model.system.drivers()[0].to(patterns)
    # One unit of forcing moves the mean by one standard deviation in ten steps.
    unit = 0.1 / model.step
    coefficients = patterns.new_zeros(len(scenarios), len(knots), len(patterns)).requires_grad_()

    def forced() -> Any:
        return replace(scenarios, forcing=Schedule(knots, own + unit * coefficients @ patterns))

    model.require_resolved(forced())
    sample = Sampler(time[0], time, model.step)
    target, weight = _as_target(model, wanted)
    scale = (target.square() * weight).sum(dim=-1).mean(dim=-1).clamp_min(1e-12)

    def misfits() -> Tensor:
        driven = forced()
        trace = model.trace(driven, model.drive(driven, sample.steps), sample)
        return ((torch.cat(trace[:2], dim=-1) - target).square() * weight).sum(dim=-1).mean(
            dim=-1
        ) / scale

    def objective() -> Tensor:
        slope = unit * coefficients.diff(dim=1) / (knots[1] - knots[0])
        roughness = (smoothing**2 * slope).square().sum(dim=-1).mean(dim=-1) / 2 / scale
        # The line search must see a blow-up as a step too far, not as a NaN.
        loss = (misfits() + roughness).sum().nan_to_num(1e10, 1e10)
        coefficients.grad = torch.autograd.grad(loss, coefficients)[0].nan_to_num(0, 0, 0)
        return loss.detach()

    with torch.enable_grad():
        options: dict[str, Any] = {
            "tolerance_grad": 0.0,
            "tolerance_change": 1e-9,
            "line_search_fn": "strong_wolfe",
        }
        torch.optim.LBFGS(
            [coefficients], max_iter=as_count(iterations, "iterations"), **options
        ).step(objective)
    coefficients.requires_grad_(False)
    with torch.no_grad():
        misfit = misfits().sqrt()
    if not misfit.isfinite().all():
        raise DivergenceError("The closure blows up on the way to this response.")
    if misfit.max() > _UNREACHABLE:
        warnings.warn(
            f"The best forcing found still misses the response by {misfit.max():.0%}. It may start "
            "away from the initial state, be noisy, or ask for more than a forcing can do.",
            stacklevel=3,
        )
    result = model.respond_to(forced(), _with_knots(time, knots, model.step))
    if len(patterns) == 1 and model.equilibrium.basis.is_fourier:
        result["forcing"] = result["forcing"].mean("site", keep_attrs=True)
    result["misfit"] = (
        "scenario",
        misfit.cpu().numpy(),
        {"long_name": "relative misfit of the response", "units": "1"},
    )
    return result if is_batch else result.isel(scenario=0, drop=True)


def _as_wanted(model: ResponseModel, response: Any) -> tuple[xr.Dataset, bool]:
    """The quantities that the model can match, with a scenario axis, and whether they had one."""
    if isinstance(response, xr.DataArray):
        response = response.to_dataset(
            name=response.name if response.name in QUANTITIES else "mean"
        )
    if not isinstance(response, xr.Dataset):
        raise InputError(
            "The response must be an xarray Dataset or DataArray on a 'time' coordinate."
        )
    wanted = check_layout(response.drop_vars("forcing", errors="ignore"))
    if wanted.sizes["time"] < 2:
        raise InputError("The response is needed at two times or more.")
    if (sites := wanted.sizes.get("site", model.system.size)) != model.system.size:
        raise InputError(f"The response has {sites} sites, but the model has {model.system.size}.")
    if (
        "mean" in wanted
        and "site" not in wanted["mean"].dims
        and not model.equilibrium.basis.is_fourier
    ):
        raise InputError(
            f"mean needs the dimension 'site': {model.system.name} is not homogeneous."
        )
    usable = {
        "mean": True,
        "energy": model.equilibrium.knows_energy,
        "variance": bool(set(model.known_modes) & set(wanted.indexes.get("mode", ()))),
    }
    wanted = wanted.drop_vars([name for name, can in usable.items() if not can], errors="ignore")
    if not (
        found := [name for name in QUANTITIES if name in wanted and "time" in wanted[name].dims]
    ):
        raise InputError("The response needs a mean, an energy or resolved variances, over time.")
    is_batch = "scenario" in wanted.dims
    scenario = wanted["scenario"] if is_batch else xr.DataArray([0], dims="scenario")
    wanted = wanted.drop_vars(
        {"scenario", *QUANTITIES} - set(found) - set(wanted.dims), errors="ignore"
    )
    batched = {
        name: wanted[name].broadcast_like(scenario).transpose("scenario", "time", ...)
        for name in found
    }
    return wanted.assign(batched), is_batch


def _as_target(model: ResponseModel, wanted: xr.Dataset) -> tuple[Tensor, Tensor]:
    """The response in reduced variables, and their weights in the loss: zero where not given."""
    equations = model.equations
    shape = (wanted.sizes["scenario"], wanted.sizes["time"])
    mean, energy, variance = (
        torch.full((*shape, size), torch.nan, dtype=torch.float64)
        for size in (equations.slow_size - 1, 1, len(model.modes))
    )
    if "mean" in wanted:
        field = torch.tensor(wanted["mean"].values).reshape(*shape, -1)
        mean = project(field - model.equilibrium.mean, equations.mean_patterns)
    if "energy" in wanted:
        energy = (
            torch.tensor(wanted["energy"].values)[..., None] - model.equilibrium.energy
        ) / equations.energy_unit
    if "variance" in wanted:
        variance = (
            torch.tensor(
                wanted["variance"].reindex(mode=model.known_modes).reindex(mode=model.modes).values
            )
            / model.equilibrium.variance[model.modes]
            - 1
        )
    target = torch.cat([mean, energy, variance], dim=-1).to(equations.coupling)
    weight = torch.cat(
        [target.new_full([equations.slow_size], 1 / 2), equations.membership.sum(dim=0) / 4]
    )
    return target.nan_to_num(), weight * target.isfinite()


def _with_knots(
    time: NDArray[np.float64], knots: NDArray[np.float64], step: float
) -> NDArray[np.float64]:
    """The given times and the knots that they miss, so that a result holds the whole forcing."""
    following = np.searchsorted(time, knots).clip(1, len(time) - 1)
    distance = np.minimum(abs(time[following] - knots), abs(time[following - 1] - knots))
    return np.union1d(time, knots[distance > step / 4])
