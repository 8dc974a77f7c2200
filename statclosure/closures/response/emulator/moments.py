"""An output's mean and variance in every cell, as an equilibrium plus a few patterns."""

from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from statclosure.closures.closure import seeded
from statclosure.closures.response.fitted import Fitted

Cells = Float[Tensor, "*batch cell"]
Rows = Float[np.ndarray, "row cell"]

_MOST_PATTERNS = 24
# Below this share of its usual value, a variance bends away from zero.
_BEND = 0.05


def count_channels(cells: int) -> int:
    """Those of an output's mean; its variance has as many."""
    return min(cells, _MOST_PATTERNS)


class Moments(Fitted):
    """A channel is the amplitude of a pattern: of the mean's change in standard deviations, or of
    the variance's relative change."""

    mean_base: Tensor  # (season, cell)
    log_variance_base: Tensor
    mean_patterns: Tensor  # (channel, cell)
    variance_patterns: Tensor
    # (2, 2, cell): for mean and variance, the squared error that the patterns leave at
    # equilibrium, and how it grows with the controls' activity.
    remainders: Tensor

    def forward(self, channels: Tensor, seasons: Tensor) -> tuple[Cells, Cells]:
        mean, variance = channels.to(self.mean_base).chunk(2, dim=-1)
        ratio = 1 + variance @ self.variance_patterns
        ratio = torch.where(ratio > _BEND, ratio, _BEND**2 / (2 * _BEND - ratio.clamp_max(_BEND)))
        base = seasons.to(mean) @ self.mean_base
        return base + mean @ self.mean_patterns, self.usual_variance(seasons) * ratio

    def errors(self, squared: Tensor, activity: Tensor, seasons: Tensor) -> tuple[Cells, Cells]:
        """From the squared errors of the channels."""
        parts = squared.to(self.mean_base).chunk(2, dim=-1)
        mean, variance = (
            (part @ patterns.square() + still + activity.to(part) * growth).sqrt()
            for part, patterns, (still, growth) in zip(
                parts, (self.mean_patterns, self.variance_patterns), self.remainders, strict=True
            )
        )
        return mean, variance * self.usual_variance(seasons)

    def usual_variance(self, seasons: Tensor) -> Cells:
        return (seasons.to(self.mean_base) @ self.log_variance_base).exp()


class Patterns(NamedTuple):
    """The leading EOFs of changes from a base, each cell weighed by its area over its scale."""

    to_channels: Float[np.ndarray, "cell channel"]
    to_cells: Float[np.ndarray, "channel cell"]

    @classmethod
    def of(
        cls, changes: Rows, weights: np.ndarray, scale: np.ndarray, area: np.ndarray
    ) -> "Patterns":
        measure = np.sqrt(area.clip(1e-6 * area.max())) / scale
        count = count_channels(len(area))
        weighted = torch.from_numpy(changes * measure * np.sqrt(weights)[:, None])
        if len(area) <= 16 * count:
            vectors = torch.linalg.eigh(weighted.T @ weighted)[1].flip(-1)[:, :count].numpy()
        else:
            with seeded(0):
                vectors = torch.svd_lowrank(weighted, min(2 * count, len(weighted)), niter=4)[
                    2
                ].numpy()
            vectors = np.pad(vectors, [(0, 0), (0, count)])[:, :count]
        return cls(measure[:, None] * vectors, vectors.T / measure)


def seasonal_mean(seasons: np.ndarray, values: Rows, weights: np.ndarray) -> np.ndarray:
    """The coefficients, of shape (season, cell), that fit the rows best."""
    weighted = seasons.T * weights
    return np.linalg.lstsq(weighted @ seasons, weighted @ values, rcond=1e-8)[0]


def seasonal_log_mean(seasons: np.ndarray, values: Rows, weights: np.ndarray) -> np.ndarray:
    """The same for a positive quantity, whose logarithm follows the seasons."""
    overall = weights @ values / weights.sum() + 1e-300
    smooth = (seasons @ seasonal_mean(seasons, values, weights)).clip(1e-3 * overall)
    return seasonal_mean(seasons, np.log(smooth), weights)
