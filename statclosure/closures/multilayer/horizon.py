"""Judging a main level by its forecasts several steps ahead, in blocks that it did not see."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from statclosure.closures.multilayer.regression import BlockSums
from statclosure.closures.multilayer.terms import MainTerms
from statclosure.data.series.stretches import Stretch

_FARTHEST = 6.0  # standard deviations, so that one runaway does not decide


def hindcast_error(
    sums: BlockSums,
    terms: MainTerms,
    stretches: Sequence[Stretch],
    horizon: int,
    penalties: Tensor,
) -> float:
    """The log of the squared error, summed over the leads and the variables that are judged."""
    total, device = sums.products.sum(dim=0), terms.factors.device
    mains = torch.stack([sums.solve(penalties, total - each) for each in sums.products])
    mains = mains[[each.fold for each in stretches]].to(device).mT
    values = [each.values[: each.samples + 1] for each in stretches]
    truth = pad_sequence(values, batch_first=True, padding_value=torch.nan).to(mains)
    seasons = pad_sequence([each.seasons for each in stretches], batch_first=True).to(mains)
    state, squares = truth, []
    for step in range(min(horizon, truth.shape[1] - 1)):
        state = state[:, :-1] + terms(state[:, :-1], seasons[:, step : truth.shape[1] - 1]) @ mains
        state = state.clamp(-_FARTHEST, _FARTHEST)
        squares.append((state - truth[:, step + 1 :]).square().nansum(dim=(0, 1)))
    return float(torch.stack(squares)[:, terms.judged].clamp_min(1e-300).log().sum())
