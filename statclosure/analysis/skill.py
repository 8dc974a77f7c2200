"""Scores of forecasts, by lead. The truth is NaN where it is not known."""

from collections.abc import Sequence

import numpy as np
import torch
import xarray as xr
from jaxtyping import Float
from torch import Tensor

Fields = Float[Tensor, "start lead cell"]


def crps(ensemble: Float[Tensor, "member *batch"], truth: Tensor) -> Tensor:
    """The continuous ranked probability score, without the bias of a small ensemble."""
    count = len(ensemble)
    weights = (2 * torch.arange(count).to(ensemble) - count + 1) / (count * (count - 1))
    spread = torch.tensordot(weights, ensemble.sort(dim=0).values, 1)
    return (ensemble - truth).abs().mean(dim=0) - spread


def ensemble_scores(
    ensemble: Float[Tensor, "member start lead cell"], truth: Fields
) -> Float[Tensor, "2 start lead cell"]:
    """The CRPS, and whether the 90% interval covers the truth."""
    low, high = torch.from_numpy(np.quantile(ensemble.numpy(), [0.05, 0.95], axis=0))
    both = torch.stack([crps(ensemble, truth), ((low <= truth) & (truth <= high)).double()])
    return both.where(~truth.isnan(), torch.nan)


def forecast_skill(
    forecasts: Sequence[Fields],
    truth: Fields,
    area: Float[Tensor, " cell"],
    season: Float[Tensor, " start"],
) -> xr.Dataset:
    """The RMSE and the correlation of each forecaster, where it and the truth have values."""
    months = ((12 * season).long() == torch.arange(12)[:, None]).double()
    scores = []
    for forecast in forecasts:
        squares = (forecast - truth).square()
        sums, weights = squares.nan_to_num() @ area, (~squares.isnan()).double() @ area
        ours, true = (x + 0 * squares for x in (forecast, truth))
        ours, true = (x - x.nanmean(dim=0) for x in (ours, true))
        shared, *own = (mean_by_lead(x, area) for x in (ours * true, ours * ours, true * true))
        scores.append(
            {
                "rmse": ("lead", mean_by_lead(squares, area).sqrt().numpy()),
                "correlation": ("lead", (shared / (own[0] * own[1] + 1e-300).sqrt()).numpy()),
                "rmse_by_month": (
                    ("month", "lead"),
                    (months @ sums / (months @ weights)).sqrt().numpy(),
                ),
            }
        )
    return xr.concat(list(map(xr.Dataset, scores)), "forecaster")


def mean_by_lead(values: Fields, area: Float[Tensor, " cell"]) -> Float[Tensor, " lead"]:
    return values.nansum(dim=0) @ area / ((~values.isnan()).sum(dim=0).double() @ area)
