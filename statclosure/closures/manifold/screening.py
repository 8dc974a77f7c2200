"""Choosing among closures by how near their long runs are to the truth's."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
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
from statclosure.report.verdict import shortfall
from statclosure.solvers.integration import as_generator
from statclosure.workers import Workers

Manifold = tuple[Equations, Any]  # with its quadratic forms, or a polynomial of any degree

# A closure has run away once it is this many times further from its centre than the truth gets.
_RUNAWAY = 20.0
_PARENTS, _OFFSPRING, _FINALISTS = 4, 5, 6
_FIRST_SPREAD, _NARROWING, _PROFILES = 0.4, 0.8, 3
MEMBERS, _FINAL_MEMBERS = 8, 32
# The weights in the distance. The errors of an autocorrelation are large and noisy.
_WEIGHTS = {
    "autocorrelation_error": 0.25,
    "std_error": 2.0,
    "norm_std_error": 2.0,
    "lost_chaos": 0.0,
}
_SCOUTS = 8
# Shortfalls: one that refinement may mend, and one with a margin for the luck of a winner.
_PROMISING, _SAFE = 3.0, 0.8


class Candidate(NamedTuple):
    equations: Equations
    horizons: Tensor


class Score(NamedTuple):
    """Candidates are ranked by `distance`, and are accurate up to a `shortfall` of 1."""

    distance: float
    shortfall: float


Measure = Callable[[Candidate, int], Score]  # from a number of members
Scored = tuple[Score, Candidate]


def choose_fewest(
    counts: Sequence[int],
    candidates: Callable[[int, int | None], list[Candidate]],
    measure: Measure,
    *,
    searches: int,
    rounds: int,
    progress: bool,
) -> Candidate | None:
    """An accurate one with the fewest modes, or else the nearest. None if all blow up.

    Args:
        counts: the numbers of resolved modes to try, rising.
        candidates: those with such a number, from so many windows or from all.
        searches: the most counts for which all are run and refined.
    """

    def worth_searching() -> Iterator[int]:
        """A few windows tell which counts to search at once. The others wait, the best first."""
        waiting, left = [], searches
        for count in counts:
            title = f"Trying {count} resolved modes" if progress else None
            some = candidates(count, _SCOUTS) if len(counts) > 1 else []
            scouts = _ranked(some, measure, MEMBERS, title) if some else []
            least = min((x.shortfall for x, _ in scouts), default=math.inf)
            if least <= _PROMISING and left > 1:
                left -= 1
                yield count
            else:
                waiting.append((least, -count))
        possible = (-count for _, count in sorted(waiting) if candidates(-count, None))
        yield from islice(possible, left)

    found: list[Scored] = []
    for count in worth_searching():
        found += _best(candidates(count, None), measure, rounds, progress)
        if found and found[-1][0].shortfall <= _SAFE:
            return found[-1][1]
    accurate = [each for each in found if each[0].shortfall <= 1]
    return min(accurate or found, key=itemgetter(0))[1] if found else None


def _best(
    candidates: Sequence[Candidate], measure: Measure, rounds: int, progress: bool
) -> list[Scored]:
    """The one of least distance after refinement, if any stays finite."""

    def ranked(some: Sequence[Candidate], members: int, title: str) -> list[Scored]:
        return _ranked(some, measure, members, title if progress else None)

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
    return scored[:1]


def _ranked(
    candidates: Sequence[Candidate], measure: Measure, members: int, title: str | None
) -> list[Scored]:
    def measured(candidate: Candidate) -> Score | None:
        with suppress(DivergenceError):
            return measure(candidate, members)
        return None

    found = zip(Workers().map(measured, candidates, title=title), candidates, strict=True)
    return sorted(((x, each) for x, each in found if x is not None), key=itemgetter(0))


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
    return Score(total, shortfall(errors))
