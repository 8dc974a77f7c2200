"""Missing values, drawn from what the values around them allow.

Values that were merely interpolated would be too smooth: a model fitted to them has too little
noise and too much memory. Drawn ones have the statistics of those that were seen.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import scipy.linalg
import torch
from jaxtyping import Float
from torch import Tensor

_MOST_LAGS, _MOST_PREDICTORS, _ROUNDS, _FITTED_NUMBERS = 6, 60, 10, 60_000
_ROWS_AT_ONCE, _AHEAD, _JITTER = 2000, 64, 1e-9


class Evidence(NamedTuple):
    """Components are NaN where a cell of their variable is missing. The cells that are there still
    tell of them: `weights` holds each one's patterns over the spread of what those leave over."""

    values: Float[np.ndarray, "time component"]
    scaled: Float[np.ndarray, "time cell"]  # anomalies over that spread, or NaN
    weights: Float[np.ndarray, "component cell"]

    def during(self, rows: slice | int) -> "Evidence":
        return Evidence(self.values[rows], self.scaled[rows], self.weights)


@dataclass(frozen=True)
class Bridge:
    """An autoregression: the sum over lags of `whitening` times (x - mean) is standard noise."""

    mean: Float[Tensor, " component"]
    whitening: Float[Tensor, "lag component component"]

    @classmethod
    def fit(cls, pieces: Sequence[Evidence], correlation: Tensor) -> Self:
        """Draw and fit in turn, from red noises with this `correlation` (stochastic EM)."""
        size, random = len(correlation), np.random.default_rng(0)
        room, kept = max(_FITTED_NUMBERS // size, _ROWS_AT_ONCE), []
        for piece in sorted(pieces, key=lambda each: -len(each.values)):
            kept += [piece.during(slice(-room, None))] if room > 0 else []
            room -= len(piece.values)
        samples = sum(len(each.values) - 1 for each in kept)
        lags = min(_MOST_PREDICTORS // size, samples // (20 * size), len(kept[0].values) // 4)
        red = torch.stack([torch.ones_like(correlation), -correlation])
        bridge = cls(0 * correlation, (red / (1 - correlation.square()).sqrt()).diag_embed())
        has_holes = any(np.isnan(each.values).any() for each in kept)
        for _ in range(_ROUNDS if has_holes else 1):
            filled = [bridge.filled(each, random) for each in kept]
            bridge = cls._of_whole(filled, int(np.clip(lags, 1, _MOST_LAGS)))
        return bridge

    @classmethod
    def _of_whole(cls, pieces: list[np.ndarray], lags: int) -> Self:
        mean = np.concatenate(pieces).mean(axis=0)
        rows = np.concatenate(
            [
                np.hstack([x[lags - k : len(x) - k] - mean for k in range(lags + 1)])
                for x in pieces
                if len(x) > lags
            ]
        )
        size, products = len(mean), rows.T @ rows / len(rows) + _JITTER * np.eye(rows.shape[1])
        weights = np.linalg.solve(products[size:, size:], products[size:, :size]).T
        noise = products[:size, :size] - weights @ products[size:, :size]
        # Without this the noise would shrink in each round, by what the weights overfit.
        noise *= len(rows) / max(len(rows) - lags * size, len(rows) / 4)
        whitening = np.linalg.solve(np.linalg.cholesky(noise), np.hstack([np.eye(size), -weights]))
        return cls(torch.from_numpy(mean), torch.tensor(np.stack(np.hsplit(whitening, lags + 1))))

    def filled(self, evidence: Evidence, random: np.random.Generator) -> np.ndarray:
        """One draw for a record of any length."""
        if not np.isnan(evidence.values).any():
            return evidence.values
        evidence, back = evidence._replace(values=evidence.values.copy()), len(self.whitening)
        for first in range(0, len(evidence.values), _ROWS_AT_ONCE):
            part = evidence.during(slice(max(0, first - back), first + _ROWS_AT_ONCE + _AHEAD))
            settled = min(first, back) + _ROWS_AT_ONCE
            part.values[:settled] = self.draws(part, 1, random)[0, :settled]
        return evidence.values

    def draws(
        self, evidence: Evidence, count: int, random: np.random.Generator
    ) -> Float[np.ndarray, "draw time component"]:
        """The second half of the draws mirrors the first, which steadies their mean."""
        mean, is_open = self.mean.numpy(), np.isnan(evidence.values).any(axis=1)
        result = np.repeat(evidence.values[None], count, axis=0)
        if not (times := np.flatnonzero(is_open)).size:
            return result
        blocks, pull = self._prior(np.where(is_open[:, None], 0, evidence.values - mean), times)
        weights, seen = evidence.weights, evidence.scaled[times] - mean @ evidence.weights
        products = (weights[:, None] * weights).reshape(-1, weights.shape[1])
        blocks[:, 0] += (np.isfinite(seen) @ products.T).reshape(blocks[:, 0].shape)
        pull += np.nan_to_num(seen) @ weights.T
        factor = scipy.linalg.cholesky_banded(_banded(blocks), lower=True)
        noise = random.normal(size=(pull.size, (count + 1) // 2))
        noise = scipy.linalg.lapack.dtbtrs(factor, noise, uplo="L", trans="T")[0].T
        drawn = scipy.linalg.cho_solve_banded((factor, True), pull.ravel())
        drawn = (drawn + np.concatenate([noise, -noise])[:count]).reshape(count, *pull.shape)
        result[:, times] = np.where(np.isnan(result[:, times]), mean + drawn, result[:, times])
        return result

    def _prior(self, known: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The precision that joins each open time to the next ones; and the known values' pull."""
        whitening, length = self.whitening.numpy(), len(known)
        lags, size = len(whitening) - 1, known.shape[1]
        blocks, pull = np.zeros((len(times), lags + 1, size, size)), np.zeros(known.shape)
        blocks[times < lags, 0] = np.eye(size)  # These have no past to follow from.
        if length <= lags:
            return blocks, pull[times]
        shifts = [slice(lags - k, length - k) for k in range(lags + 1)]
        noise = sum(known[rows] @ each.T for rows, each in zip(shifts, whitening, strict=True))
        for rows, each in zip(shifts, whitening, strict=True):
            pull[rows] -= noise @ each
        # shared[d, k] sums what the k first equations at and after a time share with d steps back.
        padded = np.concatenate([whitening, np.zeros_like(whitening)])
        shared = np.stack([whitening.mT @ padded[d : d + lags + 1] for d in range(lags + 2)])
        shared = np.pad(shared.cumsum(axis=1), ((0, 0), (1, 0), (0, 0), (0, 0)))
        for ahead in range(min(lags + 1, len(times))):
            later = times[ahead:]
            apart = np.minimum(later - times[: len(later)], lags + 1)
            first, last = np.maximum(lags - later, 0), np.minimum(length - later, lags + 1)
            blocks[: len(later), ahead] += shared[apart, last] - shared[apart, first]
        return blocks, pull[times]


def _banded(blocks: Float[np.ndarray, "time ahead row column"]) -> np.ndarray:
    """LAPACK's lower bands, from the blocks on and below the diagonal."""
    count, size = len(blocks), blocks.shape[-1]
    strips = blocks.reshape(count, -1, size)
    bands = np.zeros((count, size, strips.shape[1]))
    for column in range(size):
        bands[:, column, : strips.shape[1] - column] = strips[:, column:, column]
    return bands.reshape(count * size, -1).T[: count * size]
