"""Quantities that are never negative: a power that makes them normal, and what zeros hide."""

from dataclasses import dataclass
from functools import cache
from typing import Self

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from statclosure.data.series.seasons import Cells, censored_fit, mean_below

_POWERS = (0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2, 0.0)
# A power must add this much to the log likelihood: in all, and for each value.
_GAIN, _GAIN_EACH = 6.0, 0.01
_TRIED_CELLS, _TRIED_TIMES, _FEWEST_POSITIVE, _SWEEPS = 5, 6000, 20, 24
_CEILINGS = (1.0, 100.0)  # of fractions and percentages


@dataclass(frozen=True)
class Bounds:
    """The model is one of the quantity's `power`, or of its log if that is 0.

    If it `has_zeros`, each of them stands for some number below zero.
    """

    power: float
    has_zeros: bool
    least: float  # what a log takes in place of zero
    ceiling: float | None

    @classmethod
    def fit(cls, values: Cells, waves: Tensor, power: float | None) -> Self:
        """By default the power is that under which each value best follows from the last two."""
        has_zeros, most = bool((values == 0).any()), float(values.nan_to_num().max())
        least = float(values.where(values > 0, most).min()) / 2
        ceiling = most if most in _CEILINGS else None
        if power is not None:
            return cls(power, has_zeros and power > 0, least, ceiling)
        usable = ((values > 0).sum(dim=0) >= _FEWEST_POSITIVE).nonzero()[:, 0]
        tried = values[:, usable[:: 1 + len(usable) // _TRIED_CELLS]]

        @cache
        def likelihood(power: float) -> float:
            return sum(cls(power, has_zeros, least, None)._likelihood(x, waves) for x in tried.T)

        best = 1.0
        for power in _POWERS[: -1 if has_zeros else None]:
            if not likelihood(power) > likelihood(best):
                break
            best = power
        count = int((~tried.isnan()).sum(dim=0).clamp_max(_TRIED_TIMES).sum())
        is_clear = likelihood(best) - likelihood(1.0) > max(_GAIN, _GAIN_EACH * count)
        return cls(best if is_clear else 1.0, has_zeros, least, ceiling)

    def forward(self, values: Tensor) -> Tensor:
        if not self.power:
            return values.where(~(values <= 0), self.least).log()
        return values.clamp_min(0) ** self.power

    def inverse(self, values: Tensor) -> Tensor:
        values = values.clamp_min(0) ** (1 / self.power) if self.power else values.exp()
        return values if self.ceiling is None else values.clamp_max(self.ceiling)

    def _likelihood(self, values: Float[Tensor, " time"], waves: Tensor) -> float:
        rows = (~values.isnan()).nonzero()[-_TRIED_TIMES:, 0]
        values, waves = values[rows] / values[rows].mean().clamp_min(1e-300), waves[rows[2:]]
        powers, later = self.forward(values)[:, None], values[2:]
        predictors = torch.cat([waves, powers[1:-1], powers[:-2]], dim=1)
        fit = censored_fit(powers[2:], later[:, None] == 0, predictors, waves[:, :5])[2]
        slopes = (self.power or 1.0) * later[later > 0] ** (self.power - 1)
        return fit + float(slopes.log().sum())


def beneath(
    limits: Cells,
    is_zero: Bool[Tensor, "*batch time cell"],
    correlation: Float[Tensor, " cell"],
    generator: torch.Generator | None,
) -> Cells:
    """Put numbers below their limits where zeros are, as suits a standard normal red noise.

    They are drawn by Gibbs sampling. Without a `generator` they are about its mean instead.
    """
    values = limits.where(~is_zero, mean_below(limits))
    link = (correlation / (1 - correlation.square())).expand_as(values)

    def neighbours(each: Tensor) -> Tensor:
        padded = torch.nn.functional.pad(each, (0, 0, 1, 1))
        return padded[..., :-2, :] + padded[..., 2:, :]

    precision = 1 + neighbours((~limits.isnan()).to(limits)) * link * correlation
    is_odd = (torch.arange(limits.shape[-2]).flip(0) % 2).bool()[:, None]
    for half in _SWEEPS * [is_zero & is_odd, is_zero & ~is_odd]:
        mean = (link * neighbours(values.nan_to_num()) / precision)[half]
        spread = precision[half].rsqrt()
        limit = (limits[half] - mean) / spread
        if generator is None:
            below = mean_below(limit)
        else:
            share = torch.rand(limit.shape, generator=generator).double().clamp_min(1e-9)
            below = torch.special.ndtri(share * torch.special.ndtr(limit))
            below = below.where(limit > -6, limit)
        values[half] = mean + spread * below
    return values


def lag_correlation(values: Cells, lag: int = 1) -> Float[Tensor, " cell"]:
    """Of anomalies, between 0 and nearly 1."""
    changes = (values[lag:] - values[:-lag]).square().nanmean(dim=0)
    return (1 - changes / (2 * values.square().nanmean(dim=0))).nan_to_num().clamp(0, 0.999)
