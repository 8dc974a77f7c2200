"""The leading patterns of a field, and the size and persistence of what they leave over."""

import torch
from jaxtyping import Float
from torch import Tensor

from statclosure.data.series.bounds import lag_correlation
from statclosure.data.series.seasons import Cells, recent_size

Leftover = Float[Tensor, "2 cell"]  # a standard deviation, and a correlation over one step


def reduction(
    anomalies: Cells, area: Tensor, count: int
) -> tuple[Float[Tensor, "cell component"], Float[Tensor, "component cell"], Leftover | None]:
    """What gives standard components from anomalies; what gives those back; and the rest."""
    is_known = ~anomalies.isnan()
    rows = is_known.any(dim=1)
    whole = anomalies if is_known.all() else anomalies[rows].nan_to_num()
    for rounds_left in reversed(range(1 if is_known[rows].all() else 5)):
        analysis = _leading_directions(whole, area, count)
        analysis = analysis / (whole @ analysis).square().mean(dim=0).sqrt()
        patterns = (whole @ analysis).T @ whole / len(whole)
        if rounds_left:  # The patterns guess the missing values, and are then found again.
            whole = whole.where(is_known[rows], whole @ analysis @ patterns)
    if len(patterns) == len(area):
        return analysis, patterns, None
    rest = anomalies.clone()
    rest[rows] -= whole @ analysis @ patterns
    spread = rest.square().nanmean(dim=0).sqrt()
    if spread.max() < 1e-4 * patterns.abs().max():
        return analysis, patterns, None
    return analysis, patterns, torch.stack([spread * recent_size(rest), lag_correlation(rest)])


def leftover_step(leftover: Leftover, values: Tensor, noise: Tensor, steps: float = 1.0) -> Tensor:
    """Red noise in each cell, some `steps` on."""
    spread, keep = leftover[0].to(values), leftover[1].to(values) ** steps
    return keep * values + spread * (1 - keep.square()).sqrt() * noise


def _leading_directions(anomalies: Tensor, area: Tensor, count: int) -> Tensor:
    """What to multiply anomalies by, to get the principal components of the area-weighted field."""
    weighted = anomalies * area.sqrt()
    is_long = len(weighted) >= weighted.shape[1]  # The smaller covariance has the same spectrum.
    variances, vectors = torch.linalg.eigh(
        weighted.T @ weighted if is_long else weighted @ weighted.T
    )
    vectors = vectors.flip(-1)[:, : min(count, int((variances > 1e-10 * variances[-1]).sum()))]
    vectors = vectors if is_long else weighted.T @ vectors
    signs = vectors.gather(0, vectors.abs().argmax(0, keepdim=True)).sign()
    return area.sqrt()[:, None] * vectors * signs
