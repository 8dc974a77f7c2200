"""A level that drifts: following it through a record, and finding out whether there is one."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import scipy.signal
import torch
from jaxtyping import Float
from torch import Tensor

from statclosure.data.series.bounds import lag_correlation
from statclosure.data.series.seasons import Cells

Line = Float[Tensor, "*batch 2 cell"]  # a level, and its change in a step

# Hindcasts use means over blocks, so that they look years ahead even in a daily record.
_MOST_BLOCKS, _FEWEST_BLOCKS, _TRIED_CELLS, _LAGS, _LONGEST_LEAD = 1500, 40, 24, 4, 24
_FITTED_SHARES = (0.4, 0.55, 0.7, 0.85, 1.0)
# Each step away from a fixed level must cut the hindcasts' squared error by this share. In a short
# record it must be more, as chance alone gives some.
_GAIN, _CHANCE = 0.03, 1.3
# A memory of over this many independent values needs less: chance gives it little, and it costs
# little where nothing drifts. So a slow warming is found under the weather.
_LONG = 20


@dataclass(frozen=True)
class Drift:
    """The mean of the past, or a line through it, with weights that fade over `memory` steps."""

    memory: float
    has_slope: bool

    @classmethod
    def chosen(cls, anomalies: Cells, trend: bool | float | None) -> Self | None:
        """What hindcasts best: any drift or none, any if `trend` is true, or one of that memory."""
        block = -(-len(anomalies) // _MOST_BLOCKS)
        values = anomalies[len(anomalies) % block :, :: -(-anomalies.shape[1] // _TRIED_CELLS)]
        values = values.unflatten(0, (-1, block)).nanmean(dim=1).numpy()
        values = values[:, np.isfinite(values).any(axis=0)]
        lead = int(np.clip(len(values) // 25, 2, _LONGEST_LEAD))
        longest = max(0.6 * len(values), lead)
        memories = [x for x in (lead * 2.0**n for n in range(-2, 6)) if 2 <= x <= longest]
        if trend is not None and trend is not True:
            memories = [trend / block]
        if len(values) < _FEWEST_BLOCKS or not values.size or memories[0] < 2:
            return None if trend is None else cls(block * memories[0], False)
        drifts = [cls(x, False) for x in memories]
        drifts += [
            cls(x, True) for x in memories if 2 * lead <= x and (trend or x <= len(values) / 4)
        ]
        lags = max(1, _LAGS // block)  # They look no further back than the model is likely to.
        fixed = _hindcast_errors(values, None, lead, lags)
        gains = {
            x: np.log(fixed / _hindcast_errors(values, x, lead, lags)).mean() - _GAIN * x.has_slope
            for x in drifts
        }
        needed = max(_GAIN, _CHANCE / len(values) ** 0.5)
        link = float(lag_correlation(torch.from_numpy(values - np.nanmean(values, axis=0))).mean())
        long = _LONG * (1 + link) / (1 - link)
        clear = [x for x in drifts if trend or gains[x] > needed * min(1, long / x.memory) ** 0.5]
        best = max(clear, key=gains.__getitem__, default=None)
        return best and cls(block * best.memory, best.has_slope)

    @property
    def gains(self) -> tuple[float, float]:
        """The shares of a surprise that go to the level and to its slope, given a long past."""
        keep = 1 - 1 / self.memory
        return (1 - keep**2, (1 - keep) ** 2) if self.has_slope else (1 - keep, 0.0)

    def follow(self, anomalies: Cells, before: Line | None = None, trust: float = 1.0) -> Line:
        """The line at each time, from the values up to it. Missing values have no weight.

        The time before the record counts with the weight `trust`, as if it lay on `before`.
        """
        keep, values = 1 - 1 / self.memory, anomalies.numpy()
        steps, is_known = np.arange(1, len(values) + 1)[:, None], np.isfinite(values)
        level, slope = np.zeros((2, 1)) if before is None else before.numpy()
        slope = slope * self.has_slope
        values = np.nan_to_num(values - level - steps * slope)

        def sums(each: np.ndarray, count: int) -> list[np.ndarray]:
            """Weighted, of the values times 1, their age and its square."""
            tops = ([1], [0, keep], [0, keep, keep**2])[:count]
            found = []
            for top in tops:
                each = scipy.signal.lfilter([1], [1, -keep], each, axis=0)
                found.append(scipy.signal.lfilter(top, [1], each, axis=0))
            return found

        weights = sums(np.ones(steps.shape) if is_known.all() else is_known.astype(float), 3)
        endless = self.memory, keep * self.memory**2, keep * (1 + keep) * self.memory**3
        if before is not None:
            within = sums(np.ones(steps.shape), 3)
            earlier = (np.maximum(x - y, 0) for x, y in zip(endless, within, strict=True))
            weights = [x + trust * y for x, y in zip(weights, earlier, strict=True)]
        total, (plain, aged) = np.maximum(weights[0], 1e-300), sums(values, 2)
        age, mean = weights[1] / total, plain / total
        # A past that is short against the memory gives only a part of its slope.
        scatter = np.maximum(weights[2] - age * weights[1], 0.02 * endless[2])
        rise = self.has_slope * (age * plain - aged) / scatter
        return torch.from_numpy(
            np.stack([level + steps * slope + mean + age * rise, slope + rise], 1)
        )

    def expected(self, lines: Line, anomalies: Cells) -> Cells:
        """The level at each time as the time before foresaw it. A first value is its own level."""
        is_first = (~anomalies.isnan()).cumsum(dim=0) <= 1
        return lines[:, 0].where(is_first, lines.sum(dim=1).roll(1, 0))

    def onward(self, line: Line, surprises: Cells) -> Cells:
        """The anomalies after `line`, when each departs from the level by its surprise."""
        to_level, to_slope = self.gains
        slopes = line[..., 1:, :] + to_slope * (surprises.cumsum(dim=-2) - surprises)
        changes = slopes + to_level * surprises
        return line[..., :1, :] + changes.cumsum(dim=-2) + (1 - to_level) * surprises


def _hindcast_errors(values: np.ndarray, drift: Drift | None, lead: int, lags: int) -> np.ndarray:
    """Mean squares at some leads, of autoregressions that are fitted on what came before."""
    whole = torch.tensor(pd.DataFrame(values).interpolate(limit_direction="both").to_numpy())
    lines = drift.follow(whole) if drift else None
    surprises = whole - drift.expected(lines, whole) if drift and lines is not None else whole
    rows = surprises.T.unfold(1, lags + 1, 1)  # (cell, time, lag)
    rows = torch.nn.functional.pad(rows, (1, 0), value=1.0)
    truth = torch.from_numpy(np.pad(values, ((0, lead), (0, 0)), constant_values=np.nan))
    edges, squares = [int(share * len(values)) for share in _FITTED_SHARES], []
    for first in edges[:-1]:
        seen = rows[:, : first - lags]
        gram = seen.mT @ seen
        weights = torch.linalg.pinv(gram[:, :-1, :-1], hermitian=True) @ gram[:, :-1, -1:]
        starts = torch.arange(first, min(len(values), first + len(values) // 4))
        past = rows[:, starts - lags, 2:]
        for _ in range(lead):
            past = torch.cat([past, weights[:, :1] + past[..., -lags:] @ weights[:, 1:]], dim=-1)
        ahead = past[..., lags:].permute(1, 2, 0)
        ahead = drift.onward(lines[starts], ahead) if drift and lines is not None else ahead
        squares.append((ahead - truth[starts[:, None] + 1 + torch.arange(lead)]).square())
    leads = np.unique(np.geomspace(1, lead, 5).round().astype(int)) - 1
    errors = torch.cat(squares)[:, leads].nanmean(dim=(0, 2)).nan_to_num().numpy()
    return errors + 1e-12 * np.nanvar(values) + 1e-300
