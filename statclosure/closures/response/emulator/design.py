"""The columns of the emulator's regression, and the groups of terms that are made of them.

A few scenarios cannot pin down a free memory for each control and each channel. So one memory
that only fades, shared by the controls, is fitted to an output's leading channel. Every departure
from it is a group of terms, which the ridge keeps only as far as the data support it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from statclosure.closures.response.emulator.ridge import Terms
from statclosure.closures.response.emulator.rows import Rows


class Shared(NamedTuple):
    gains: Float[np.ndarray, " control"]
    fading: Float[np.ndarray, " slow"]  # not negative, and of sum 1


@dataclass(frozen=True)
class Design:
    """The seasons, the features, the slow ones times the seasons, and the square of an index."""

    rows: Rows
    features: Float[np.ndarray, "row control feature"]
    slow: int
    units: Float[np.ndarray, " control"]  # in which the features measure each control
    index: Float[np.ndarray, "control slow"] | None = None  # none for a linear fit

    def index_values(self, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        slow = self.features[rows, :, : self.slow]
        return np.zeros(len(slow)) if self.index is None else np.tensordot(slow, self.index)

    def columns(self, rows: np.ndarray) -> np.ndarray:
        seasons, features = self.rows.seasons[rows], self.features[rows]
        seasonal = seasons[:, 1:, None, None] * features[:, None, :, : self.slow]
        parts = seasons, features, seasonal, self.index_values(rows)[:, None] ** 2
        return np.hstack([x.reshape(len(x), np.prod(x.shape[1:])) for x in parts])

    def unpacked(self, weights: np.ndarray) -> dict[str, np.ndarray]:
        """The weights of the linear columns, as `LinearMemory` keeps them."""
        seasons, shape = self.rows.seasons.shape[1], self.features.shape[1:]
        offsets, plain, seasonal = np.split(weights[:-1], [seasons, seasons + np.prod(shape)])
        return {
            "offsets": offsets,
            "weights": plain.reshape(*shape, *weights.shape[1:]),
            "seasonal": seasonal.reshape(seasons - 1, shape[0], self.slow, *weights.shape[1:]),
        }

    def terms(self, gains: np.ndarray, memories: np.ndarray, seasonal: bool = False) -> Terms:
        """Each column of `gains` times each of `memories`, and if `seasonal`, times each wave."""
        seasons, (controls, features) = self.rows.seasons.shape[1], self.features.shape[1:]
        if seasonal:
            terms = np.kron(np.eye(seasons - 1), np.kron(gains, memories))
            return self._placed(terms, seasons + controls * features)
        memories = np.pad(memories, [(0, features - len(memories)), (0, 0)])
        return self._placed(np.kron(gains, memories), seasons)

    @property
    def offsets(self) -> Terms:
        return self._placed(np.eye(self.rows.seasons.shape[1]), 0)

    @property
    def square(self) -> Terms:
        return self._placed(np.eye(1), 0)[::-1]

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

    def _placed(self, terms: np.ndarray, first: int) -> Terms:
        seasons, (controls, features) = self.rows.seasons.shape[1], self.features.shape[1:]
        columns = seasons + controls * (features + (seasons - 1) * self.slow) + 1
        return np.pad(terms, [(first, columns - first - len(terms)), (0, 0)])
