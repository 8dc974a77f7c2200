"""Branches of steady states by pseudo-arclength continuation, and their bifurcations."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.optimize
import torch
from jaxtyping import Float
from numpy.typing import ArrayLike
from torch import Tensor
from torch.nn.functional import pad

from statclosure.analysis.eigenmodes import growth_rates, null_vectors
from statclosure.analysis.steady import factorised, newton, steady_state
from statclosure.checks import as_count, as_numbers
from statclosure.errors import ConvergenceError, InputError
from statclosure.systems import System

# A state, and then the parameter.
Point = Float[Tensor, " site+1"]

# A step of 1 changes the parameter by its whole range, or the state by its own size.
_FIRST_STEP, _LONGEST_STEP, _SHORTEST_STEP, _MOST_STEPS = 0.02, 0.08, 1e-7, 600
_SHARPEST_TURN = 0.95  # the cosine between successive tangents
_NEUTRAL, _SAME = 1e-9, 1e-4


class Bifurcation(NamedTuple):
    kind: str  # "fold", "pitchfork", "transcritical" or "hopf"
    parameter: float
    frequency: float  # of a Hopf point, in radians per unit of time
    state: Float[Tensor, " site"]


@dataclass
class Branch:
    """`unstable` counts the growing modes at each point. `failure` says why it ends early."""

    parameter: list[float] = field(default_factory=list)
    states: list[Tensor] = field(default_factory=list)
    unstable: list[int] = field(default_factory=list)
    bifurcations: list[Bifurcation] = field(default_factory=list)
    failure: str | None = None


class Diagram(NamedTuple):
    branches: list[Branch]
    bifurcations: list[Bifurcation]  # by parameter; those of mirror images stand once


@torch.no_grad()
def continuation(
    family: Callable[[float], System],
    start: float,
    stop: float,
    *,
    guess: ArrayLike | Tensor | None = None,
    branches: int = 7,
) -> Diagram:
    """Follow the steady states of a system as one of its parameters changes.

    Args:
        family: gives the system for a value of the parameter.
        start: the first value, at which Newton's method finds a steady state.
        stop: the last value.
        guess: the state from which Newton's method starts; by default rest.
        branches: the most branches to follow, counting those that cross the first.

    Returns:
        A diagram. Each of its `bifurcations` has a `kind`, a `parameter`, a `state` and, at a Hopf
        point, a `frequency`. Each of its `branches` lists `parameter`, `states`, and the number of
        `unstable` modes.

    Example:
        >>> from statclosure.systems import Lorenz63
        >>> diagram = statclosure.continuation(lambda rho: Lorenz63(rho=rho), 0.5, 3)
        >>> [(each.kind, round(each.parameter, 3)) for each in diagram.bifurcations]
        [('pitchfork', 1.0)]
    """
    start, stop = as_numbers([start, stop], "The parameter's range").tolist()
    if start == stop:
        raise InputError(f"The parameter's range is empty: it starts and stops at {start:g}.")
    family(stop)  # A range that the system refuses is refused at once.
    most, curve = as_count(branches, "branches"), _Curve(family, start, stop)
    state = steady_state(family(start), guess)
    first, onward = pad(state, (0, 1), value=start), pad(0 * state, (0, 1), value=stop - start)
    waiting, found = [(first, curve.tangent(first, onward), False)], Diagram([], [])
    while waiting and len(found.branches) < most:
        found.branches.append(branch := Branch())
        for bifurcation, crossing in curve.follow(branch, *waiting.pop(0)):
            if any(curve.are_alike(bifurcation, each) for each in found.bifurcations):
                continue
            found.bifurcations.append(bifurcation)
            if crossing is not None:
                waiting += [(_point_of(bifurcation), sign * crossing, True) for sign in (1, -1)]
    found.bifurcations.sort(key=lambda each: each.parameter)
    return found


class _Curve:
    def __init__(self, family: Callable[[float], System], start: float, stop: float) -> None:
        self.family, self.span = lru_cache(8)(family), abs(stop - start)
        self.low, self.high = sorted((start, stop))

    def follow(
        self, branch: Branch, point: Point, tangent: Point, is_born: bool
    ) -> Iterator[tuple[Bifurcation, Point | None]]:
        """Fill the branch. Yield each bifurcation, with the direction of a branch that crosses."""
        origin, step, rates = point, _FIRST_STEP, self._rates(point)
        self._record(branch, point, rates)
        for count in range(_MOST_STEPS):
            is_first = is_born and not count
            try:
                step, following, onward = self._advance(point, tangent, step, is_first)
                later = self._rates(following)
                # The count of growing modes is undecided at the point where a branch is born.
                before, after = map(_unstable, (later if is_first else rates, later))
                crossed = range(before, after) or reversed(range(after, before))
                for mode in crossed:
                    turns = bool(tangent[-1] * onward[-1] < 0)
                    if found := self._locate(point, tangent, following, mode, turns):
                        branch.bifurcations.append(found[0])
                        self._record(branch, _point_of(found[0]), rates)
                        yield found
            except ConvergenceError as error:
                branch.failure = str(error)
                return
            point, tangent, rates, step = following, onward, later, min(1.5 * step, _LONGEST_STEP)
            self._record(branch, point, rates)
            is_back = (
                count > 10 and self._product(point - origin, point - origin, point) < step**2 / 3
            )
            if is_back or not self.low < point[-1] < self.high:
                return
        branch.failure = f"The branch was left at {point[-1]:.6g}, after {_MOST_STEPS} steps."

    def tangent(self, point: Point, previous: Point) -> Point:
        along = torch.cat([-self._solver(point)(self._slope(point)), point.new_ones(1)])
        along = along / self._product(along, along, point).sqrt()
        return along if self._product(along, previous, point) >= 0 else -along

    def are_alike(self, one: Bifurcation, other: Bifurcation) -> bool:
        return one.kind == other.kind and abs(one.parameter - other.parameter) < _SAME * self.span

    def _advance(
        self, point: Point, tangent: Point, step: float, is_first: bool
    ) -> tuple[float, Point, Point]:
        while step > _SHORTEST_STEP:
            guess, normal = point + step * tangent, tangent
            if not self.low <= guess[-1] <= self.high:  # The last point lies on the range's end.
                normal, end = torch.zeros_like(point), float(guess[-1].clamp(self.low, self.high))
                guess = point + (end - point[-1]) / tangent[-1] * tangent
                guess[-1], normal[-1] = end, 1
            if (found := self._corrected(guess, normal)) is not None:
                onward = self.tangent(found, found - point)
                is_near = self._product(found - guess, found - guess, point) < (step / 3) ** 2
                turn = (
                    self._product(onward, tangent, point)
                    / self._product(onward, onward, point).sqrt()
                )
                if is_first or (is_near and turn > _SHARPEST_TURN):
                    return step, found, onward
            step /= 2
        raise self._failure(point + 2 * step * tangent)

    def _corrected(self, guess: Point, normal: Point) -> Point | None:
        """The steady state in the plane through `guess` that is normal to `normal`."""

        def correction(point: Point) -> Point:
            solve = self._solver(point)
            change = torch.cat([solve(self._residual(point)), point.new_zeros(1)])
            along = torch.cat([-solve(self._slope(point)), point.new_ones(1)])
            off = self._product(point - change - guess, normal, guess)
            return change + off / self._product(along, normal, guess) * along

        try:
            return newton(guess, correction)
        except InputError:  # Newton's method strayed to a parameter that the system refuses.
            return None

    def _locate(
        self, point: Point, tangent: Point, following: Point, mode: int, turns: bool
    ) -> tuple[Bifurcation, Point | None] | None:
        critical, rate = self._crossing(point, following, mode)
        place = float(critical[-1]), float(abs(rate.imag)), critical[:-1]
        if abs(rate.imag) > 1e-5:
            return (Bifurcation("hopf", *place), None) if rate.imag > 0 else None
        if turns:  # A branch also turns where it ends on another, at that one's pitchfork.
            left = null_vectors(self.family(place[0]), place[2])[1]
            slope = self._slope(critical)
            is_fold = abs(left @ slope) > 1e-3 * slope.norm()
            return (Bifurcation("fold", *place), None) if is_fold else None
        system, state = self.family(place[0]), place[2]
        right, left = null_vectors(system, state)
        probe = 1e-2 * (1 + state.norm()) * right
        bend = (
            system.residual(state + probe)
            + system.residual(state - probe)
            - 2 * system.residual(state)
        )
        floor = 1e-12 * (1 + state.norm()) * abs(system.jacobian(state)).max()
        kind = "transcritical" if abs(left @ bend) > 1e-3 * bend.norm() + floor else "pitchfork"
        crossing = torch.cat([right, right.new_zeros(1)])
        crossing = crossing - self._product(crossing, tangent, point) * tangent
        return Bifurcation(kind, *place), crossing / self._product(crossing, crossing, point).sqrt()

    def _crossing(self, point: Point, following: Point, mode: int) -> tuple[Point, complex]:
        """Where a mode's growth changes sign between two points, and its eigenvalue there."""
        tried: list[tuple[Point, complex]] = []

        def growth(share: float) -> float:
            guess = point.lerp(following, share)
            found = guess if share in (0, 1) else self._corrected(guess, following - point)
            if found is None:  # So near a singular point, rounding keeps Newton from settling.
                return 0.0
            tried.append((found, self._rates(found, mode + 1)[mode] - _NEUTRAL))
            return tried[-1][1].real

        scipy.optimize.brentq(growth, 0, 1, xtol=1e-5)
        (near, rate), (next_to_it, other) = sorted(tried, key=lambda x: abs(x[1].real))[:2]
        return near.lerp(next_to_it, rate.real / ((rate - other).real or 1)), rate

    def _product(self, left: Point, right: Point, at: Point) -> Tensor:
        size = at[:-1].square().sum().clamp_min(len(at) - 1)
        return left[:-1] @ right[:-1] / size + left[-1] * right[-1] / self.span**2

    def _residual(self, point: Point) -> Tensor:
        return self.family(float(point[-1])).residual(point[:-1])

    def _slope(self, point: Point) -> Tensor:
        """Of the residual in the parameter, from the side of the range's middle."""
        shift = torch.zeros_like(point)
        shift[-1] = 1e-7 * self.span * (1 if 2 * point[-1] < self.low + self.high else -1)
        return (self._residual(point + shift) - self._residual(point)) / shift[-1]

    def _solver(self, point: Point) -> Callable[[Tensor], Tensor]:
        factors = factorised(self.family(float(point[-1])).jacobian(point[:-1]))
        return lambda right: torch.from_numpy(factors.solve(right.numpy()))

    def _rates(self, point: Point, least: int = 1) -> np.ndarray:
        return growth_rates(self.family(float(point[-1])), point[:-1], least)

    def _failure(self, point: Point) -> ConvergenceError:
        return ConvergenceError(
            f"Newton's method did not converge at the parameter {point[-1]:.6g}, where the "
            f"residual is {self._residual(point).norm():.3g}."
        )

    @staticmethod
    def _record(branch: Branch, point: Point, rates: np.ndarray) -> None:
        branch.parameter.append(float(point[-1]))
        branch.states.append(point[:-1])
        branch.unstable.append(_unstable(rates))


def _point_of(bifurcation: Bifurcation) -> Point:
    return pad(bifurcation.state, (0, 1), value=bifurcation.parameter)


def _unstable(rates: np.ndarray) -> int:
    """A conserved quantity has a rate of zero but for rounding, and does not count."""
    return int((rates.real > _NEUTRAL).sum())
