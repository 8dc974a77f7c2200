"""A seasonal cycle that changes with the years, as that of shrinking sea ice does."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.signal
import torch
from jaxtyping import Float
from torch import Tensor

from statclosure.data.series.seasons import Cells, seasonal_waves

Amplitudes = Float[Tensor, "*batch wave cell"]  # of the cosines and sines, beyond the usual cycle

_YEARS, _HARMONICS, _TRIED_CELLS = (4, 8, 16), 3, 24
_GAIN = 0.03  # the share of the squared error a year ahead that following must save


@dataclass(frozen=True)
class Swing:
    """The harmonics of the past anomalies, with weights that fade over `memory` steps."""

    memory: float
    harmonics: int

    @classmethod
    def chosen(cls, anomalies: Cells, seasons: Tensor, per_year: float) -> Self | None:
        """What best foretells the later half of a record a year ahead, if anything does."""
        year, half = round(per_year), len(anomalies) // 2
        values = anomalies[:, :: -(-anomalies.shape[1] // _TRIED_CELLS)]
        harmonics = min(_HARMONICS, (year - 1) // 2)

        def error(swing: Self | None) -> float:
            if swing is None:
                return (1 - _GAIN) * float(values[half:].square().nanmean())
            earlier = swing.follow(values, seasons)[half - year : -year]
            return float((values[half:] - swing.at(earlier, seasons[half:])).square().nanmean())

        memories = [years * per_year for years in _YEARS if years * per_year <= half]
        return min([None, *(cls(memory, harmonics) for memory in memories)], key=error)

    def follow(
        self, anomalies: Cells, seasons: Tensor, before: Amplitudes | None = None
    ) -> Float[Tensor, "time wave cell"]:
        """The amplitudes at each time, from those `before` the record and the values up to it."""
        keep = 1 - 1 / self.memory
        products = 2 * self._waves(seasons) * anomalies.nan_to_num()[:, None]
        sums, weights = (
            torch.from_numpy(scipy.signal.lfilter([1 - keep], [1, -keep], each.numpy(), axis=0))
            for each in (products, (~anomalies.isnan())[:, None].double())
        )
        faded = torch.from_numpy(keep ** np.arange(1, len(anomalies) + 1))[:, None, None]
        return (sums + faded * (0 if before is None else before)) / (weights + faded + 1e-300)

    def at(self, amplitudes: Amplitudes, seasons: Tensor) -> Cells:
        return (self._waves(seasons) * amplitudes).sum(dim=-2)

    def onward(self, amplitudes: Amplitudes, surprises: Cells, seasons: Tensor) -> Cells:
        """The anomalies after `amplitudes`, when each departs from the cycle by its surprise."""
        anomalies = []
        for surprise, season in zip(surprises.unbind(-2), seasons.unbind(-1), strict=True):
            anomalies.append(self.at(amplitudes, season) + surprise)
            news = 2 * self._waves(season) * anomalies[-1][..., None, :]
            amplitudes = amplitudes + (news - amplitudes) / self.memory
        return torch.stack(anomalies, dim=-2)

    def _waves(self, seasons: Tensor) -> Float[Tensor, "*time wave 1"]:
        return seasonal_waves(seasons, self.harmonics)[..., 1:, None]
