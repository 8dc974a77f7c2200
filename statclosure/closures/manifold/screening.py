"""Choosing among closures by how near their long runs are to the truth's."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from statclosure.analysis.climate import Climate
from statclosure.analysis.lyapunov import run_with_lyapunov
from statclosure.closures.manifold.parameterizations import Equations
from statclosure.closures.manifold.reduced import in_pieces, reduced_system
from statclosure.data.trajectories.long_runs import as_run
from statclosure.errors import DivergenceError
from statclosure.solvers.integration import as_generator
from statclosure.workers import Workers

Manifold = tuple[Equations, Any]  # with its quadratic forms, or a polynomial of any degree

# A closure has run away once it is this many times further from its centre than the truth gets.
_RUNAWAY = 20.0
_PARENTS, _OFFSPRING, _FINALISTS = 4, 5, 6
_FIRST_SPREAD, _NARROWING, _PROFILES = 0.4, 0.8, 3
MEMBERS, _FINAL_MEMBERS = 8, 32
# The weights in the distance. The errors of an autocorrelation are large and noisy.
_WEIGHTS = {"autocorrelation_error": 0.25, "std_error": 2.0, "norm_std_error": 2.0}


class Candidate(NamedTuple):
    equations: Equations
    horizons: Tensor


def choose(
    candidates: Sequence[Candidate],
    measure: Callable[[Candidate, int], float],
    *,
    rounds: int,
    progress: bool,
) -> Candidate:
    """The one of least distance, which `measure` gives from a number of members."""

    def ranked(
        some: Sequence[Candidate], members: int, title: str
    ) -> list[tuple[float, Candidate]]:
        def measured(candidate: Candidate) -> float | None:
            with suppress(DivergenceError):
                return measure(candidate, members)
            return None

        found = Workers().map(measured, some, title=title if progress else None)
        return sorted(
            ((x, each) for x, each in zip(found, some, strict=True) if x is not None),
            key=itemgetter(0),
        )

    scored, generator = ranked(candidates, MEMBERS, "Running candidates"), as_generator(0)
    for index in range(rounds):
        best = [each for _, each in scored[:_PARENTS]] or candidates[:1]
        spread = _FIRST_SPREAD * _NARROWING**index
        others = [_varied(each, spread, generator) for each in best for _ in range(_OFFSPRING)]
        title = f"Refining the best, round {index + 1} of {rounds}"
        scored = sorted(scored + ranked(others, MEMBERS, title), key=itemgetter(0))
    if len(scored) > 1:  # The best of many short runs is partly the luckiest.
        scored = (
            ranked([each for _, each in scored[:_FINALISTS]], _FINAL_MEMBERS, "Running finalists")
            or scored
        )
    if not scored:
        raise DivergenceError(
            f"All {len(candidates)} candidate closures blew up. "
            "Resolve more modes, or take a smaller step."
        )
    return scored[0][1]


def _varied(candidate: Candidate, spread: float, generator: torch.Generator) -> Candidate:
    """With each τ times a random factor, which changes smoothly from one mode to the next."""
    equations, horizons = candidate
    # The modes of a complex pair share their place, so that the state stays real.
    places = (equations.rates[equations.resolved :].imag >= 0).cumsum(0).double()
    profiles = torch.cos(
        torch.outer((places - 0.5) / places[-1], torch.pi * torch.arange(_PROFILES).double())
    )
    weights = torch.randn(_PROFILES, generator=generator).double() / (
        1 + torch.arange(_PROFILES) / 2
    )
    return Candidate(equations, horizons * (spread * profiles @ weights).exp())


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


def distance(run: xr.Dataset, truth: xr.Dataset, climate: Climate) -> float:
    """One number to choose a closure by: a sum of its errors, chaos included."""
    errors = climate.errors(run["state"].values)
    # Below the second term, a run of this length cannot tell an exponent from zero.
    true = truth["lyapunov_exponent"].median().item()
    scale = abs(true) + 5 / np.ptp(truth["time"].values)
    # Only a gross error in the exponent, such as chaos that is lost, should decide.
    chaos = float((((run["lyapunov_exponent"] - true) / scale) ** 2).mean())
    return chaos + sum(_WEIGHTS.get(name, 1.0) * error for name, error in errors.items())
