"""Scores of forecasts, by lead."""

from collections.abc import Sequence

import numpy as np
import torch
import xarray as xr
from jaxtyping import Bool, Float
from torch import Tensor

Fields = Float[Tensor, "start lead cell"]

_MOST_CELLS = 48


def crps(ensemble: Float[Tensor, "member *batch"], truth: Tensor) -> Tensor:
    """The continuous ranked probability score, without the bias of a small ensemble."""
    count = len(ensemble)
    weights = (2 * torch.arange(count).to(ensemble) - count + 1) / (count * (count - 1))
    spread = torch.tensordot(weights, ensemble.sort(dim=0).values, 1)
    return (ensemble - truth).abs().mean(dim=0) - spread


def forecast_skill(
    ensemble: Float[Tensor, "member start lead component"],
    patterns: Float[Tensor, "component cell"],
    area: Float[Tensor, " cell"],
    baselines: Sequence[Fields],
    truth: Fields,
    is_known: Bool[Tensor, "start lead"],
    season: Float[Tensor, " start"],
) -> xr.Dataset:
    """RMSE and correlation of the ensemble's mean and then of each baseline; CRPS and coverage."""
    weights = is_known.double() / is_known.sum(dim=0)
    forecasts = [ensemble.mean(dim=0) @ patterns, *baselines]
    squares = torch.stack([(each - truth).square() @ area for each in forecasts])
    by_month = ((12 * season).long()[:, None] == torch.arange(12))[..., None] * is_known[:, None]
    monthly = (squares[:, :, None] * by_month).sum(dim=1) / by_month.sum(dim=0)
    correlations = torch.stack([_correlation(each, truth, weights, area) for each in forecasts])
    score, coverage = (_probabilistic(ensemble, patterns, area, truth) * weights).sum(dim=1)
    return xr.Dataset(
        {
            "rmse": (("forecaster", "lead"), (squares * weights).sum(dim=1).sqrt().numpy()),
            "correlation": (("forecaster", "lead"), correlations.numpy()),
            "rmse_by_month": (("forecaster", "month", "lead"), monthly.sqrt().numpy()),
            "crps": ("lead", score.numpy()),
            "coverage": ("lead", coverage.numpy()),
        }
    )


def _correlation(forecast: Fields, truth: Fields, weights: Tensor, area: Tensor) -> Tensor:
    ours, true = (x - (x * weights[..., None]).sum(dim=0) for x in (forecast, truth))
    shared, first, second = (
        ((x * y) @ area * weights).sum(dim=0) for x, y in ((ours, true), (ours, ours), (true, true))
    )
    return shared / (first * second).clamp_min(1e-300).sqrt()


def _probabilistic(
    ensemble: Tensor, patterns: Tensor, area: Tensor, truth: Fields
) -> Float[Tensor, "2 start lead"]:
    """The CRPS, and whether the 90% interval covers the truth, over a sample of the cells."""
    cells = torch.linspace(0, len(area) - 1, min(len(area), _MOST_CELLS)).long()
    scores = []
    for components, true in zip(ensemble.unbind(2), truth[..., cells].unbind(1), strict=True):
        members = components @ patterns[:, cells]
        low, high = torch.from_numpy(np.quantile(members.numpy(), [0.05, 0.95], axis=0))
        both = torch.stack([crps(members, true), ((low <= true) & (true <= high)).double()])
        scores.append(both @ area[cells] / area[cells].sum())
    return torch.stack(scores, dim=-1)
