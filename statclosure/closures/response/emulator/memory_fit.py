"""Fitting the linear memory and the curvature, in closed form."""

from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize
from jaxtyping import Float

from statclosure.analysis.scores import is_surely_less
from statclosure.closures.response.emulator.design import Design, Shared
from statclosure.closures.response.emulator.ridge import Ridge, Sums

# On all rows, and then without each fold.
Fits = Float[np.ndarray, "sample column variant"]

_DEPARTURES, _ALTERNATIONS = 12, 6
# Until the data say otherwise, all time scales weigh the same, to within this share.
_UNEVEN = 0.3
# The standard errors by which a curvature must differ from none. A variance's own error grows
# with it, which these do not count.
_PLAIN_IN_A_MEAN, _PLAIN_IN_A_VARIANCE = 3.0, 8.0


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
        rests = (self.parts[:index] + self.parts[index + 1 :] for index in range(len(self.parts)))
        self.samples = [self.whole, *(reduce(add, rest) for rest in rests)]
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
        others = [self._fits(x, self.cautions[x], self.ridges[x]) for x in self.channels[1:]]
        fits = np.stack([self._leading(), *others], axis=-1)
        unseen = self.predicted(*fits[1:])
        variance = (unseen[:, 1:] ** 2).sum(axis=1)
        return Solution(fits[0], self.predicted(fits[0][:, 0]), unseen[:, 0], variance)

    def _leading(self) -> Fits:
        """The mean of the fits, bold and cautious, that the folds do not speak against."""
        caution = self.cautions[0]
        trials = np.array([self._fits(0, x) for x in (caution**0.5, caution, 2 * caution)])
        misfits = [
            [part.channel(0).misfit(x[:, 0]) for part, x in zip(self.parts, each[1:], strict=True)]
            for each in trials
        ]
        kept = trials[[not any(is_surely_less(y, x) for y in misfits) for x in misfits]]
        return np.concatenate([kept.mean(axis=0)[..., :1], kept[len(kept) // 2][..., 1:]], axis=-1)

    def _fits(self, channel: int, caution: float, ridge: Ridge | None = None) -> Fits:
        """Without a `ridge`, each sample learns its own."""
        fits, random = [], np.random.default_rng(channel)
        for sums in (each.channel(channel) for each in self.samples):
            own = ridge or self._learn(sums, caution, self.given)[0]
            fits.append(np.c_[own.solve(sums), own.departures(sums, _DEPARTURES, random)])
        return np.array(fits)

    def _learn(self, sums: Sums, caution: float, known: Shared | None) -> tuple[Ridge, Shared]:
        """With the curvature if it plainly shows, and otherwise without."""
        design = self.design
        # In one or two scenarios, the curvature that gives the index passes for a slow memory.
        may_bend = design.index is not None and bool(known or design.rows.has_whole_folds)
        plain = _PLAIN_IN_A_VARIANCE if self.given else _PLAIN_IN_A_MEAN
        for free in [np.c_[design.offsets, design.square]] * may_bend + [design.offsets]:
            shared = known or _shared_memory(design, sums, free, caution)
            ridge = Ridge.learn(sums, free, design.groups(shared, not known), caution)
            if abs(ridge.solve(sums)[-1]) > plain * ridge.error(sums, -1):
                break
        return ridge, shared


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
