"""The shape of an output's distribution: quantiles and chances that need not be Gaussian."""

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from statclosure.closures.response.emulator.moments import Cells
from statclosure.closures.response.fitted import Fitted

FARTHEST = 8.0  # the normal score at which a tail ends
_VALUES_AT_ONCE = 2**22


class Climate(NamedTuple):
    """What an output's distribution depends on at some times."""

    mean: Float[Tensor, "row cell"]
    variance: Float[Tensor, "row cell"]
    terms: Float[Tensor, "row term"]  # a summary of the response


class Distribution(Fitted):
    """The probability of lying below each of some knots. Between them, the normal score is linear.

    The knots move with the predicted mean and spread, unless the output has a shape that stays
    in place, as two wells do. Where the runs show the shape to change, the probabilities follow
    a summary of the response.
    """

    knots: Tensor  # (cell, knot)
    levels: Tensor  # (cell, knot)
    slopes: Tensor  # (term, cell, knot), or empty
    frame: Tensor  # (2, cell): the centre and the unit of knots that stay in place, or empty
    bounds: Tensor  # (2, cell): a quantity that never changed sign does not

    def quantiles(
        self, climate: Climate, scores: Float[Tensor, "*row cell value"]
    ) -> Float[Tensor, "row cell value"]:
        """The values that have the given normal scores."""
        centre, unit = (each[..., None] for each in self._frame(climate))
        values = centre + unit * self._looked_up(climate, scores, is_inverse=True)
        return values.clamp(*self.bounds[..., None])

    def scores(
        self, climate: Climate, values: Float[Tensor, "*row cell value"]
    ) -> Float[Tensor, "row cell value"]:
        """The normal score of the chance of not exceeding each value."""
        centre, unit = (each[..., None] for each in self._frame(climate))
        scores = self._looked_up(climate, (values - centre) / unit, is_inverse=False)
        low, high = self.bounds[..., None]
        return scores.masked_fill(values < low, -torch.inf).masked_fill(values >= high, torch.inf)

    def _frame(self, climate: Climate) -> tuple[Cells, Cells]:
        if len(self.frame):
            return self.frame[0], self.frame[1]
        return climate.mean, climate.variance.sqrt().clamp_min(1e-150)

    def _looked_up(self, climate: Climate, given: Tensor, is_inverse: bool) -> Tensor:
        given = given.to(self.knots).expand(*climate.mean.shape, -1)
        if not len(self.slopes):
            pair = self.knots, _as_scores(self.levels)
            by_cell = given.transpose(0, 1).flatten(1)
            found = _interpolated(by_cell, *(pair[::-1] if is_inverse else pair))
            return found.unflatten(1, (len(given), -1)).transpose(0, 1)
        parts, rows = [], max(1, _VALUES_AT_ONCE // self.knots.numel())
        for terms, part in zip(climate.terms.split(rows), given.split(rows), strict=True):
            levels = self.levels + torch.tensordot(terms.to(self.slopes), self.slopes, dims=1)
            pair = self.knots.expand_as(levels), _as_scores(levels.sort().values)
            parts.append(_interpolated(part, *(pair[::-1] if is_inverse else pair)))
        return torch.cat(parts)


def _as_scores(levels: Tensor) -> Tensor:
    scores = torch.special.ndtri(levels.clamp(1e-7, 1 - 1e-7))
    scores[..., 0], scores[..., -1] = -FARTHEST, FARTHEST
    return scores


def _interpolated(given: Tensor, known: Tensor, values: Tensor) -> Tensor:
    """Along the last axis, and held beyond the ends."""
    after = torch.searchsorted(known.contiguous(), given.contiguous(), right=True)
    after = after.clamp(1, known.shape[-1] - 1)
    low, high = known.gather(-1, after - 1), known.gather(-1, after)
    share = ((given - low) / (high - low).clamp_min(1e-300)).clamp(0, 1)
    return values.gather(-1, after - 1).lerp(values.gather(-1, after), share)


class Summary(Fitted):
    """Terms that say where a response stands: a few leading components, and their products."""

    centre: Tensor  # (input,)
    axes: Tensor  # (input, component)
    ends: Tensor  # (2, component): the products are not extrapolated

    def components(self, inputs: Tensor) -> Tensor:
        return ((inputs.to(self.axes) - self.centre) @ self.axes).clamp(*self.ends)

    def forward(self, components: Tensor) -> Float[Tensor, "*batch term"]:
        """1, the components, and their products."""
        parts = torch.nn.functional.pad(components, (1, 0), value=1.0)
        left, right = torch.triu_indices(*2 * [parts.shape[-1]], device=parts.device)
        return parts[..., left] * parts[..., right]
