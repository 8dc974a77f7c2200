"""Ensemble moments, taken as a run goes and merged exactly between parts of an ensemble."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor


@dataclass(frozen=True)
class EnsembleMoments:
    """The mean and the unbiased variance of an ensemble along some directions, in float64."""

    members: int
    mean: Float[Tensor, "time direction"]
    variance: Float[Tensor, "time direction"]


def stream_moments(
    run: Iterable[Float[Tensor, "member time state"]], directions: Float[Tensor, "state direction"]
) -> EnsembleMoments:
    """Reduce each stretch of a run as it arrives, so that no trajectory is stored."""
    means, variances = [], []
    for states in run:
        coefficients = states @ directions.to(states)
        mean = coefficients.mean(dim=0)
        means.append(mean)
        variances.append(coefficients.sub_(mean).square_().sum(dim=0) / (len(states) - 1))
    return EnsembleMoments(len(states), torch.cat(means).double(), torch.cat(variances).double())


def merge_moments(parts: Sequence[EnsembleMoments]) -> EnsembleMoments:
    """The moments of the union of the parts."""
    members = sum(part.members for part in parts)
    mean = torch.stack([part.members * part.mean for part in parts]).sum(dim=0) / members
    squares = [
        (part.members - 1) * part.variance + part.members * (part.mean - mean).square()
        for part in parts
    ]
    return EnsembleMoments(members, mean, torch.stack(squares).sum(dim=0) / (members - 1))
