"""Fitting the linear memory in closed form, from its simplest shape outward.

A few scenarios cannot pin down a free memory for each control and each channel. So one memory
that only fades, shared by the controls, is fitted to an output's leading channel. Every departure
from it is a group of terms, which the ridge keeps only as far as the data support it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize
from jaxtyping import Float

from statclosure.analysis.scores import is_surely_less
from statclosure.closures.response.emulator.ridge import Ridge, Sums, Terms
from statclosure.closures.response.emulator.rows import Rows

DEPARTURES = 12
_ALTERNATIONS = 12


class Shared(NamedTuple):
    gains: Float[np.ndarray, " control"]
    fading: Float[np.ndarray, " slow"]  # not negative, and of sum 1


class Solution(NamedTuple):
    weights: Float[np.ndarray, "column variant channel"]
    fitted: Float[np.ndarray, "row channel"]
    left_out: Float[np.ndarray, "row channel"]  # each row as predicted without its scenario
    left_out_variance: Float[np.ndarray, "row channel"]  # as that fit would have stated it
    shared: Shared


@dataclass(frozen=True)
class Design:
    """Columns of the regression: the seasons, the features, and the slow ones times the seasons."""

    rows: Rows
    features: Float[np.ndarray, "row control feature"]
    slow: int
    units: Float[np.ndarray, " control"]  # in which the features measure each control

    def columns(self, rows: np.ndarray) -> np.ndarray:
        seasons, features = self.rows.seasons[rows], self.features[rows]
        seasonal = seasons[:, 1:, None, None] * features[:, None, :, : self.slow]
        return np.hstack(
            [x.reshape(len(x), np.prod(x.shape[1:])) for x in (seasons, features, seasonal)]
        )

    def unpacked(self, weights: np.ndarray) -> dict[str, np.ndarray]:
        """The weights of the columns, as `LinearMemory` keeps them."""
        seasons, shape = self.rows.seasons.shape[1], self.features.shape[1:]
        offsets, plain, seasonal = np.split(weights, [seasons, seasons + np.prod(shape)])
        return {
            "offsets": offsets,
            "weights": plain.reshape(*shape, *weights.shape[1:]),
            "seasonal": seasonal.reshape(seasons - 1, shape[0], self.slow, *weights.shape[1:]),
        }

    def terms(self, gains: np.ndarray, memories: np.ndarray, seasonal: bool = False) -> Terms:
        """Each column of `gains` times each of `memories`, and if `seasonal`, times each wave."""
        seasons, (controls, features) = self.rows.seasons.shape[1], self.features.shape[1:]
        first = seasons + controls * features
        if seasonal:
            terms = np.kron(np.eye(seasons - 1), np.kron(gains, memories))
            return np.pad(terms, [(first, 0), (0, 0)])
        terms = np.kron(gains, np.pad(memories, [(0, features - len(memories)), (0, 0)]))
        return np.pad(terms, [(seasons, (seasons - 1) * controls * self.slow), (0, 0)])

    @property
    def offsets(self) -> Terms:
        seasons, (controls, features) = self.rows.seasons.shape[1], self.features.shape[1:]
        return np.eye(seasons + controls * (features + (seasons - 1) * self.slow), seasons)

    def gain_groups(self) -> list[np.ndarray]:
        """Controls may act through their sum, or nearly so, or each in its own unit."""
        each = np.eye(len(self.units))
        return [self.units[:, None], self.units * each, each] if len(each) > 1 else [each]

    def groups(self, shared: Shared, is_leading: bool) -> list[Terms]:
        gains, fading = shared.gains[:, None], shared.fading[:, None]
        each = np.eye(len(gains))
        slow, ringing = np.eye(self.slow), np.eye(self.features.shape[-1])[:, self.slow :]
        pairs = [(x, fading) for x in self.gain_groups()]
        pairs += [(each, slow), (each, ringing)]
        if len(gains) > 1:
            # The leading channel gave the gains, so as a term they would count its data twice.
            pairs += [(gains, slow), (gains, ringing)] + [(gains, fading)] * (not is_leading)
        groups = [self.terms(*pair) for pair in pairs]
        pairs = [(gains, fading), (each, fading), (gains, slow)]
        groups += [self.terms(*pair, seasonal=True) for pair in pairs]
        return [group for group in groups if group.size]


def solve(
    design: Design,
    values: Float[np.ndarray, "row channel"],
    weights: Float[np.ndarray, " row"],
    shared: Shared | None = None,
) -> Solution:
    """Fit one statistic's channels. Without `shared`, the first of them gives it."""
    folds, channels = design.rows.folds, range(values.shape[1])
    parts = [Sums.of(design.columns(x), values[x], weights[x]) for x in folds]
    others = [reduce(add, parts[:index] + parts[index + 1 :]) for index in range(len(parts))]
    whole, random = reduce(add, parts), np.random.default_rng(0)

    def learn(sums: Sums, caution: float, known: Shared | None) -> tuple[Ridge, Shared]:
        memory = known or _shared_memory(design, sums, caution)
        return Ridge.learn(sums, design.offsets, design.groups(memory, not known), caution), memory

    def predicted(found: Sequence[np.ndarray]) -> np.ndarray:
        """From the weights to use on each fold."""
        result = np.empty((len(values), *found[0].shape[1:]))
        for fold, each in zip(folds, found, strict=True):
            result[fold] = np.tensordot(design.columns(fold), each, 1)
        return result

    def variants(ridge: Ridge, sums: Sums) -> np.ndarray:
        return np.c_[ridge.solve(sums), ridge.departures(sums, DEPARTURES, random)]

    # A first fit, which trusts every row, shows how long the errors persist.
    eager = learn(whole.channel(0), 1.0, shared)[0]
    first = np.stack([eager.solve(whole.channel(index)) for index in channels], axis=-1)
    errors = (values - predicted([first] * len(folds))) * np.sqrt(weights)[:, None]
    persistence = design.rows.correlation_time(errors).clip(max=max(1, whole.rows / 16))

    # The leading channel is the mean of the fits that scenarios left out do not speak against.
    cautions, leading = (
        [persistence[0] ** 0.5, persistence[0], 2 * persistence[0]],
        whole.channel(0),
    )
    rests = [each.channel(0) for each in others]
    trials = np.array(
        [[variants(learn(x, caution, shared)[0], x) for x in rests] for caution in cautions]
    )
    misfits = [
        [x.channel(0).misfit(y[:, 0]) for x, y in zip(parts, z, strict=True)] for z in trials
    ]
    kept = [i for i, x in enumerate(misfits) if not any(is_surely_less(y, x) for y in misfits)]
    fits = [learn(leading, cautions[index], shared) for index in kept]
    shared = fits[len(fits) // 2][1]
    found = [_averaged([variants(ridge, leading) for ridge, _ in fits])]
    left_out = [_averaged(trials[kept])]
    for index in channels[1:]:
        ridge = learn(sums := whole.channel(index), persistence[index], shared)[0]
        found.append(variants(ridge, sums))
        left_out.append(np.array([variants(ridge, each.channel(index)) for each in others]))
    every = np.stack(found, axis=-1)
    fitted, unseen = predicted([every[:, 0]] * len(folds)), predicted(list(np.stack(left_out, -1)))
    return Solution(every, fitted, unseen[:, 0], (unseen[:, 1:] ** 2).sum(axis=1), shared)


def _averaged(fits: Any) -> np.ndarray:
    """The mean of some fits' weights, with the departures of the middle one."""
    return np.concatenate([np.mean(fits, axis=0)[..., :1], fits[len(fits) // 2][..., 1:]], axis=-1)


def _shared_memory(design: Design, sums: Sums, caution: float) -> Shared:
    """By turns: the gains for a memory, and the memory for those gains."""
    offsets, slow = design.offsets, np.eye(design.slow)
    fading, each = np.full(design.slow, 1 / design.slow), np.eye(len(design.units))
    # What the offsets leave of the features and of the values.
    taken = np.linalg.lstsq(offsets.T @ sums.gram @ offsets, offsets.T @ sums.gram)[0]
    centring = np.eye(len(offsets)) - offsets @ taken
    for _ in range(_ALTERNATIONS):
        groups = [design.terms(gains, fading[:, None]) for gains in design.gain_groups()]
        weights = Ridge.learn(sums, offsets, groups, caution).solve(sums)
        gains = design.terms(each, fading[:, None]).T @ weights / (fading @ fading)
        terms = centring @ design.terms(gains[:, None], slow)
        gram = terms.T @ sums.gram @ terms
        if not gram.trace() > 1e-12 * sums.squares:
            return Shared(design.units, fading)
        root = scipy.linalg.cholesky(gram + 1e-9 * gram.trace() * slow)
        target = scipy.linalg.solve_triangular(root, terms.T @ sums.cross, trans="T")
        found = scipy.optimize.nnls(root, target, maxiter=100 * len(root))[0]
        fading = found / found.sum() if found.any() else fading
    return Shared(gains, fading)
