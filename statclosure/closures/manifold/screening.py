"""Running closures beside the truth, and telling how far their statistics are from it."""

from collections.abc import Sequence
from itertools import count

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from statclosure.analysis.climate import autocorrelation, distribution_error, run_with_lyapunov
from statclosure.closures.manifold.reduced import Manifold, ReducedSystem
from statclosure.data.trajectories import as_run
from statclosure.data.trajectory_data import LEG
from statclosure.solvers.integration import integrate

# A closure has run away once it is this many times further from its centre than the truth gets.
_RUNAWAY = 20.0


def run_like(
    manifolds: Sequence[Manifold], truth: xr.Dataset, *, step: float, members: int
) -> list[xr.Dataset | None]:
    """For each closure, runs as long as the truth's and from its starts; None if one runs away."""
    true, time = torch.tensor(truth["state"].values), truth["time"].values
    system, leg, seeds = ReducedSystem(manifolds), time[: LEG + 1] - time[0], count()
    system.bound = bound = _RUNAWAY * float(system.reduce(true[0]).abs().max())

    def advance(pair: Tensor) -> Tensor:
        if not system.stochastic:
            return integrate(system, pair, leg, step)[..., 1:, :]
        seed = next(seeds)  # A twin must feel the same noise.
        return torch.stack([integrate(system, x, leg, step, seed=seed)[..., 1:, :] for x in pair])

    legs = round(1.25 * len(time) / LEG)
    runs, exponents = run_with_lyapunov(
        advance, system.reduce(true[:members, 0]), leg=leg[-1], legs=legs
    )
    bounded = runs.flatten(1).abs().amax(dim=1) < bound
    return [
        as_run(states, leg[1] * np.arange(states.shape[1]), system.full).assign(
            lyapunov_exponent=("member", exponent.numpy())
        )
        if is_bounded
        else None
        for states, exponent, is_bounded in zip(
            system.lift_runs(runs), exponents, bounded, strict=True
        )
    ]


def climate_errors(run: xr.Dataset, truth: xr.Dataset) -> dict[str, float]:
    """Errors of the worst variable, and the leading Lyapunov exponent."""
    ours, true = run["state"].values, truth["state"].values
    spread = true.std(axis=(0, 1)).clip(1e-12)
    lags = min(ours.shape[1], true.shape[1]) // 20
    memory = autocorrelation(ours, lags) - autocorrelation(true, lags)
    return {
        "mean_error": float((abs(ours.mean(axis=(0, 1)) - true.mean(axis=(0, 1))) / spread).max()),
        "std_error": float(abs(ours.std(axis=(0, 1)) / spread - 1).max()),
        "distribution_error": float(distribution_error(ours, true).max()),
        "autocorrelation_error": float(np.sqrt((memory**2).mean(axis=0)).max()),
        "lyapunov_exponent": float(run["lyapunov_exponent"].median()),
    }


def distance(run: xr.Dataset | None, truth: xr.Dataset) -> float:
    """One number to choose a closure by: the sum of its errors, chaos included."""
    if run is None:
        return np.inf
    errors = climate_errors(run, truth)
    # Below the second term, a run of this length cannot tell an exponent from zero.
    true = truth["lyapunov_exponent"].median().item()
    scale = abs(true) + 5 / np.ptp(truth["time"].values)
    del errors["lyapunov_exponent"]
    return sum(errors.values()) + float(abs(run["lyapunov_exponent"] - true).mean() / scale)
