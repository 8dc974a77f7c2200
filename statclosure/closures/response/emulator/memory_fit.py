"""Fitting the linear memory and the curvature, in closed form."""

from collections.abc import Sequence
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize
from jaxtyping import Float

from statclosure.analysis.scores import is_surely_less
from statclosure.closures.response.emulator.design import Design, Shared
from statclosure.closures.response.emulator.ridge import Ridge, Sums

_DEPARTURES, _ALTERNATIONS = 12, 6
# Until the data say otherwise, all time scales weigh the same, to within this share.
_UNEVEN = 0.3
_PLAIN = 3.0  # the standard errors by which a curvature must differ from none


class Solution(NamedTuple):
    weights: Float[np.ndarray, "column variant channel"]
    fitted: Float[np.ndarray, "row channel"]
    left_out: Float[np.ndarray, "row channel"]  # each row as predicted without its scenario
    left_out_variance: Float[np.ndarray, "row channel"]  # as that fit would have stated it


class Regression:
    """Of one statistic's channels. Without a `shared` memory, the first of them gives it."""

    def __init__(
        self,
        design: Design,
        values: Float[np.ndarray, "row channel"],
        weights: Float[np.ndarray, " row"],
        shared: Shared | None = None,
    ) -> None:
        self.design, self.given, self.folds = design, shared, design.rows.folds
        self.parts = [Sums.of(design.columns(x), values[x], weights[x]) for x in self.folds]
        self.whole, self.channels = reduce(add, self.parts), range(values.shape[1])
        # A first fit, which trusts every row, shows how long the errors persist.
        eager = self._learn(self.whole.channel(0), 1.0, shared)[0]
        first = np.stack([eager.solve(self.whole.channel(x)) for x in self.channels], axis=-1)
        errors = (values - self.predicted(first)) * np.sqrt(weights)[:, None]
        self.cautions = design.rows.correlation_time(errors).clip(max=max(1, self.whole.rows / 16))
        ridge, self.shared = self._learn(self.whole.channel(0), self.cautions[0], shared)
        self.ridges = [ridge] + [
            self._learn(self.whole.channel(x), self.cautions[x], self.shared)[0]
            for x in self.channels[1:]
        ]

    def weights(self) -> Float[np.ndarray, "column channel"]:
        """A quick fit, for which no scenario is left out."""
        return np.stack([x.solve(self.whole.channel(k)) for k, x in enumerate(self.ridges)], -1)

    def predicted(self, *weights: np.ndarray) -> np.ndarray:
        """Every row, by one set of weights or by a set for each fold."""
        result = np.empty((len(self.design.rows), *weights[0].shape[1:]))
        for index, fold in enumerate(self.folds):
            result[fold] = np.tensordot(self.design.columns(fold), weights[index % len(weights)], 1)
        return result

    def solution(self) -> Solution:
        parts, random = self.parts, np.random.default_rng(0)
        rests = [reduce(add, parts[:index] + parts[index + 1 :]) for index in range(len(parts))]

        def variants(sums: Sums, ridge: Ridge) -> np.ndarray:
            return np.c_[ridge.solve(sums), ridge.departures(sums, _DEPARTURES, random)]

        def leading(sums: Sums, caution: float) -> np.ndarray:
            return variants(sums.channel(0), self._learn(sums.channel(0), caution, self.given)[0])

        # The leading channel is the mean of the fits that scenarios left out do not speak against.
        cautions = [self.cautions[0] ** 0.5, self.cautions[0], 2 * self.cautions[0]]
        trials = np.array([[leading(rest, caution) for rest in rests] for caution in cautions])
        misfits = [
            [part.channel(0).misfit(x[:, 0]) for part, x in zip(parts, each, strict=True)]
            for each in trials
        ]
        kept = [i for i, x in enumerate(misfits) if not any(is_surely_less(y, x) for y in misfits)]
        found = [_averaged([leading(self.whole, cautions[index]) for index in kept])]
        left_out = [_averaged(trials[kept])]
        for index, ridge in enumerate(self.ridges[1:], 1):
            found.append(variants(self.whole.channel(index), ridge))
            left_out.append(np.array([variants(rest.channel(index), ridge) for rest in rests]))
        every, unseen = np.stack(found, axis=-1), self.predicted(*np.stack(left_out, axis=-1))
        variance = (unseen[:, 1:] ** 2).sum(axis=1)
        return Solution(every, self.predicted(every[:, 0]), unseen[:, 0], variance)

    def _learn(self, sums: Sums, caution: float, known: Shared | None) -> tuple[Ridge, Shared]:
        """With the curvature if it plainly shows, and otherwise without."""
        design = self.design
        for free in [np.c_[design.offsets, design.square]] * (design.index is not None) + [design.offsets]:
            shared = known or _shared_memory(design, sums, free, caution)
            ridge = Ridge.learn(sums, free, design.groups(shared, not known), caution)
            if abs(ridge.solve(sums)[-1]) > _PLAIN * ridge.error(sums, -1):
                break
        return ridge, shared


def _averaged(fits: Sequence[np.ndarray] | Any) -> np.ndarray:
    """The mean of some fits' weights, with the departures of the middle one."""
    return np.concatenate([np.mean(fits, axis=0)[..., :1], fits[len(fits) // 2][..., 1:]], axis=-1)


def _shared_memory(design: Design, sums: Sums, free: np.ndarray, caution: float) -> Shared:
    """By turns: the gains for a memory, and the memory for those gains."""
    slow, each = np.eye(design.slow), np.eye(len(design.units))
    fading = np.full(design.slow, 1 / design.slow)
    # What the free terms leave of the features and of the values.
    taken = np.linalg.lstsq(free.T @ sums.gram @ free, free.T @ sums.gram)[0]
    centring = np.eye(len(free)) - free @ taken
    for _ in range(_ALTERNATIONS):
        groups = [design.terms(gains, fading[:, None]) for gains in design.gain_groups()]
        ridge = Ridge.learn(sums, free, groups, caution)
        gains = design.terms(each, fading[:, None]).T @ ridge.solve(sums) / (fading @ fading)
        terms = centring @ design.terms(gains[:, None], slow)
        gram = terms.T @ sums.gram @ terms
        if not gram.trace() > 1e-12 * sums.squares:
            return Shared(design.units / design.units.max(), fading)
        prior = ridge.noise * (design.slow / _UNEVEN) ** 2 * (slow - 1 / design.slow)
        root = scipy.linalg.cholesky(gram + prior + 1e-9 * (gram + prior).trace() * slow)
        target = scipy.linalg.solve_triangular(root, terms.T @ sums.cross, trans="T")
        found = scipy.optimize.nnls(root, target, maxiter=100 * len(root))[0]
        fading = found / found.sum() if found.any() else fading
    return Shared(gains / abs(gains).max(), fading)
