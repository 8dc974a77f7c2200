"""How near the long runs of a closure are to the truth's."""

from typing import Any, NamedTuple

import numpy as np
import torch
import xarray as xr

from statclosure.analysis.climate import Climate
from statclosure.analysis.lyapunov import run_with_lyapunov
from statclosure.closures.manifold.parameterizations import Equations
from statclosure.closures.manifold.reduced import in_pieces, reduced_system
from statclosure.data.trajectories.long_runs import as_run
from statclosure.errors import DivergenceError
from statclosure.report.verdict import shortfall
from statclosure.solvers.integration import as_generator

Manifold = tuple[Equations, Any]  # with its quadratic forms, or a polynomial of any degree

# A closure has run away once it is this many times further from its centre than the truth gets.
_RUNAWAY = 20.0
MEMBERS = 8
# The weights in the distance. The errors of an autocorrelation are large and noisy.
_WEIGHTS = {
    "autocorrelation_error": 0.25,
    "std_error": 2.0,
    "norm_std_error": 2.0,
    "lost_chaos": 0.0,
}


class Score(NamedTuple):
    """Candidates are ranked by `distance`, and are accurate up to a `shortfall` of 1."""

    distance: float
    shortfall: float
    std_error: float


def run_like(manifold: Manifold, truth: xr.Dataset, *, members: int, **solver: Any) -> xr.Dataset:
    """Runs as long as the truth's, from states of it, with their Lyapunov exponents."""
    system, time = reduced_system(*manifold), truth["time"].values
    true = truth["state"].values.reshape(-1, truth.sizes["variable"])
    starts = system.reduce(torch.tensor(true[np.arange(members) * len(true) // members]))
    runs, exponents = run_with_lyapunov(
        system,
        starts,
        interval=time[1] - time[0],
        outputs=len(time),
        generator=as_generator(0),
        **solver,
    )
    if runs.abs().max() > _RUNAWAY * system.reduce(torch.tensor(true[: len(time)])).abs().max():
        raise DivergenceError("The closure runs away from the attractor.")
    states = in_pieces(system.lift, runs)
    run = as_run(states, time - time[0], manifold[0].system)
    return run.assign(lyapunov_exponent=("member", exponents.numpy()))


def errors_against(run: xr.Dataset, truth: xr.Dataset, climate: Climate) -> dict[str, float]:
    """Those of the climate, and those of the Lyapunov exponent if the truth has one."""
    errors = climate.errors(run["state"].values)
    if "lyapunov_exponent" not in truth:
        return errors
    ours, true = run["lyapunov_exponent"].values, truth["lyapunov_exponent"].median().item()
    least = 5 / np.ptp(truth["time"].values)  # that a run of this length can tell from zero
    # Only a gross error in the exponent, such as chaos that is lost, should decide.
    errors["chaos_error"] = float(np.mean(((ours - true) / (abs(true) + least)) ** 2))
    errors["lost_chaos"] = float(np.clip(1 - np.median(ours) / true, 0, 1)) if true > least else 0.0
    return errors


def distance(run: xr.Dataset, truth: xr.Dataset, climate: Climate) -> float:
    return score(errors_against(run, truth, climate)).distance


def score(errors: dict[str, float]) -> Score:
    total = sum(_WEIGHTS.get(name, 1.0) * error for name, error in errors.items())
    return Score(total, shortfall(errors), errors["std_error"])
