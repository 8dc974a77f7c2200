"""Finding the forcing that gives a response, by gradients through a closure."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import torch
import xarray as xr
from numpy.typing import NDArray
from torch import Tensor

from statclosure.checks import as_count, as_positive, require_memory
from statclosure.closures.response.base import ResponseModel
from statclosure.closures.response.inverse_target import as_target, as_wanted
from statclosure.closures.response.rollout import Sampler
from statclosure.data.response.scenarios import scenarios_of
from statclosure.devices import sent, widened
from statclosure.errors import DivergenceError, InputError
from statclosure.systems import Schedule

# A response that the best forcing misses by more than this is not one that a forcing can give.
_UNREACHABLE = 0.2
_FIRST_GUESS = 0.02


def infer_forcing(
    model: ResponseModel, response: Any, *, smoothing: float | None = None, iterations: int = 60
) -> xr.Dataset:
    """Minimise the information loss, plus a penalty on the forcing's slope, by L-BFGS."""
    if model.history_time:
        raise InputError("This model starts from Monte Carlo, through which no gradient passes.")
    wanted, is_batch = as_wanted(model, response)
    scenarios, time = scenarios_of(wanted, model.system)
    smoothing = model.step if smoothing is None else as_positive(smoothing, "smoothing")
    equations, duration = model.equations, time[-1] - scenarios.start
    require_memory(
        5e4 * len(scenarios) * duration / model.step, f"Gradients over {duration:g} units of time"
    )
    knots = np.linspace(scenarios.start, time[-1], max(2, round(duration / (2 * model.step)) + 1))
    # On a ring, a response that names no sites is met by a uniform forcing.
    by_site = any("site" in wanted[name].dims for name in ("mean", "damping") if name in wanted)
    is_uniform = equations.is_uniform or (model.equilibrium.basis.is_fourier and not by_site)
    patterns = widened(model.driven_patterns[: 1 if is_uniform else None])
    own = model.system.drivers()[0].to(patterns)
    # One unit of forcing moves the mean by one standard deviation in ten steps.
    unit = 0.1 / model.step
    # Not from rest: no data lie that near it, so a closure's gradient there can be wild.
    coefficients = patterns.new_full([len(scenarios), len(knots), len(patterns)], _FIRST_GUESS)
    coefficients.requires_grad_()

    def forced() -> Any:
        forcing = Schedule(knots, own + unit * coefficients @ patterns)
        return replace(scenarios, controls=scenarios.controls | {"forcing": forcing})

    model.require_resolved(forced())
    sample = Sampler(scenarios.start, time, model.step)
    target, weight, unresolved = as_target(model, wanted)
    scale = (target.square() * weight).sum(dim=-1).mean(dim=-1).clamp_min(1e-12)

    def misfits() -> Tensor:
        driven = forced()
        trace = model.trace(driven, model.drive(driven, sample.steps), sample)
        errors = torch.cat(trace[:2], dim=-1) - target
        return (errors.square() * weight).sum(dim=-1).mean(dim=-1) / scale

    def objective() -> Tensor:
        slope = unit * coefficients.diff(dim=1) / (knots[1] - knots[0])
        roughness = sent(smoothing**2 * slope, scale.device).square().sum(-1).mean(-1) / 2 / scale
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
    if unresolved.max() > _UNREACHABLE:
        warnings.warn(
            f"{unresolved.max():.0%} of the mean's response lies outside this model's mean modes "
            f"{model.mean_modes}, as waves or as noise. The forcing does not try to give it.",
            stacklevel=3,
        )
    result = model.respond_to(forced(), _with_knots(time, knots, model.step))
    if is_uniform:
        result["forcing"] = result["forcing"].mean("site", keep_attrs=True)
    for name, values, description in (
        ("misfit", misfit, "relative misfit of the resolved response"),
        ("unresolved", unresolved, "share of the mean's response outside the mean modes"),
    ):
        result[name] = ("scenario", values.cpu().numpy(), {"long_name": description, "units": "1"})
    return result if is_batch else result.isel(scenario=0, drop=True)


def _with_knots(
    time: NDArray[np.float64], knots: NDArray[np.float64], step: float
) -> NDArray[np.float64]:
    """The given times and the knots that they miss, so that a result holds the whole forcing."""
    following = np.searchsorted(time, knots).clip(1, len(time) - 1)
    distance = np.minimum(abs(time[following] - knots), abs(time[following - 1] - knots))
    return np.union1d(time, knots[distance > step / 4])
