"""The search among candidate closures: for the number of modes, and then for the best of those."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice
from operator import itemgetter
from typing import NamedTuple

import torch
from torch import Tensor

from statclosure.closures.manifold.modal import ModalEquations
from statclosure.closures.manifold.parameterizations import Equations
from statclosure.closures.manifold.screening import MEMBERS, Score
from statclosure.errors import DivergenceError, InputError
from statclosure.solvers.integration import as_generator
from statclosure.workers import Workers

_SCOUTS, _PARENTS, _OFFSPRING, _FINALISTS, _FINAL_MEMBERS = 8, 4, 5, 6, 32
_FIRST_SPREAD, _NARROWING, _PROFILES = 0.4, 0.8, 3
# Shortfalls: one that refinement may mend, and one with a margin for the luck of a winner.
_PROMISING, _SAFE = 3.0, 0.8
# The error of a standard deviation that needs no polish, and its further weight in one.
_POLISHED, _STRESS = 0.05, 8.0


class Candidate(NamedTuple):
    equations: Equations
    horizons: Tensor


Scored = tuple[Score, Candidate]


@dataclass(frozen=True)
class Search:
    """Ranks candidates, and tries the best with changes for some `rounds`.

    `measure` gives a candidate's score from runs with so many members.
    """

    measure: Callable[[Candidate, int], Score]
    rounds: int
    progress: bool

    def fewest_modes(
        self,
        counts: Sequence[int],
        candidates: Callable[[int, int | None], list[Candidate]],
        searches: int,
    ) -> Scored | None:
        """An accurate one with the fewest modes, or else the nearest. None if all blow up.

        Args:
            counts: the numbers of resolved modes to try, rising.
            candidates: those with such a number, from so many windows or from all.
            searches: the most counts for which all are run and refined.
        """

        def worth_searching() -> Iterator[int]:
            """A few windows tell which to search at once. The others wait, the best first."""
            waiting, left = [], searches
            for count in counts:
                some = candidates(count, _SCOUTS) if len(counts) > 1 else []
                scouts = self._ranked(some, MEMBERS, f"Trying {count} resolved modes")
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
            found += self._refined(candidates(count, None))[:1]
            if found and found[-1][0].shortfall <= _SAFE:
                return found[-1]
        accurate = [each for each in found if each[0].shortfall <= 1]
        return min(accurate or found, key=itemgetter(0), default=None)

    def polished(self, best: Scored, others: Sequence[Candidate]) -> Candidate:
        """One near the limit is refined again on more members, and its centre may move too."""
        score, candidate = best
        is_done = score.shortfall <= _SAFE and score.std_error <= _POLISHED
        if is_done or score.shortfall > _PROMISING or not self.rounds:
            return candidate

        def strictly(each: Candidate, members: int) -> Score:
            found = self.measure(each, 2 * members)
            return found._replace(distance=found.distance + _STRESS * found.std_error)

        centres = torch.stack([each.equations.centre for each in others])
        found = replace(self, measure=strictly)._refined([candidate, *others], centres)
        return found[0][1] if found else candidate

    def _refined(
        self, candidates: Sequence[Candidate], centres: Tensor | None = None
    ) -> list[Scored]:
        """The finalists, by rising distance."""
        scored, generator = self._ranked(candidates, MEMBERS, "Running candidates"), as_generator(0)
        for index in range(self.rounds):
            best = [each for _, each in scored[:_PARENTS]] or candidates[:1]
            spread = _FIRST_SPREAD * _NARROWING**index
            others = [_varied(each, spread, generator) for each in best for _ in range(_OFFSPRING)]
            if centres is not None:
                others = [_moved(each, spread * centres, generator) for each in others]
            title = f"Refining the best, round {index + 1} of {self.rounds}"
            scored = sorted(scored + self._ranked(others, MEMBERS, title), key=itemgetter(0))
        if len(scored) < 2:
            return scored
        # The best of many short runs is partly the luckiest.
        finalists = [each for _, each in scored[:_FINALISTS]]
        return self._ranked(finalists, _FINAL_MEMBERS, "Running finalists") or scored

    def _ranked(self, candidates: Sequence[Candidate], members: int, title: str) -> list[Scored]:
        def measured(candidate: Candidate) -> Score | None:
            with suppress(DivergenceError):
                return self.measure(candidate, members)
            return None

        is_shown = self.progress and candidates
        scores = Workers().map(measured, candidates, title=title if is_shown else None)
        found = zip(scores, candidates, strict=True)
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


def _moved(candidate: Candidate, shifts: Tensor, generator: torch.Generator) -> Candidate:
    """About a centre that is moved by the difference of two shifts, if its modes pair as before."""
    old, (first, second) = candidate.equations, torch.randint(len(shifts), [2], generator=generator)
    with suppress(InputError):
        centre = old.centre + shifts[first] - shifts[second]
        new = ModalEquations(old.system, centre, old.resolved, may_overtake=True)
        if torch.equal(*(x.rates[old.resolved :].imag.sign() for x in (old, new))):
            return candidate._replace(equations=new)
    return candidate
