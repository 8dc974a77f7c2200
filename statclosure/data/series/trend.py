"""All that drifts in a variable: its level, and perhaps its seasonal cycle."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from statclosure.data.series.drift import Drift
from statclosure.data.series.seasons import Cells
from statclosure.data.series.swing import Swing

# The level, its change in a step, and then the amplitudes of a cycle that changes.
Standing = Float[Tensor, "*batch part cell"]


@dataclass(frozen=True)
class Trend:
    drift: Drift
    swing: Swing | None

    @classmethod
    def with_level(cls, drift: Drift, anomalies: Cells, seasons: Tensor, per_year: float) -> Self:
        """The cycle is followed too if that helps, unless `per_year` is 0."""
        rest = anomalies - cls(drift, None).follow(anomalies, seasons)[1]
        return cls(drift, Swing.chosen(rest, seasons, per_year) if per_year else None)

    @classmethod
    def from_description(cls, drift: dict[str, Any], swing: dict[str, Any] | None) -> Self:
        return cls(Drift(**drift), Swing(**swing) if swing else None)

    def follow(
        self, anomalies: Cells, seasons: Tensor, earlier: tuple[Standing, float] | None = None
    ) -> tuple[Float[Tensor, "time part cell"], Cells]:
        """Where each time leaves the trend, and the anomaly that the time before expected of it.

        It may go on from an `earlier` standing, which is given with its steps before the record.
        """
        line, amplitudes, trust = None, None, 0.0
        if earlier:
            standing, since = earlier
            line = torch.stack([standing[0] + (since - 1) * standing[1], standing[1]])
            amplitudes, trust = standing[2:], np.exp(-max(since, 0) / self.drift.memory)
        lines = self.drift.follow(anomalies, line, trust)
        expected = self.drift.expected(lines, anomalies)
        if self.swing is None:
            return lines, expected
        cycles = self.swing.follow(anomalies - expected, seasons, amplitudes)
        expected = expected + self.swing.at(torch.cat([cycles[:1], cycles[:-1]]), seasons)
        return torch.cat([lines, cycles], dim=1), expected

    def onward(self, standing: Standing, surprises: Cells, seasons: Tensor) -> Cells:
        """The anomalies at each step after `standing`. Their surprises move the trend on."""
        if self.swing:
            surprises = self.swing.onward(standing[..., 2:, :], surprises, seasons)
        return self.drift.onward(standing[..., :2, :], surprises)

    def held(self, standing: Standing, seasons: Tensor) -> Cells:
        """The anomaly of a trend that has stopped."""
        return standing[0] + (self.swing.at(standing[2:], seasons) if self.swing else 0)
