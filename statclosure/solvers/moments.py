"""Ensemble moments, and their exact merging between parts of an ensemble."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor


@dataclass(frozen=True)
class EnsembleMoments:
    """The mean and the unbiased variance of an ensemble along some directions, in float64."""

    members: int
    mean: Float[Tensor, "*group time direction"]
    variance: Float[Tensor, "*group time direction"]

    def by_group(self) -> list["EnsembleMoments"]:
        pairs = zip(self.mean, self.variance, strict=True)
        return [EnsembleMoments(self.members, *pair) for pair in pairs]


def merge_moments(parts: Sequence[EnsembleMoments]) -> EnsembleMoments:
    """The moments of the union of the parts."""
    if len(parts) == 1:
        return parts[0]
    members = sum(part.members for part in parts)
    mean = torch.stack([part.members * part.mean for part in parts]).sum(dim=0) / members
    squares = [
        (part.members - 1) * part.variance + part.members * (part.mean - mean).square()
        for part in parts
    ]
    return EnsembleMoments(members, mean, torch.stack(squares).sum(dim=0) / (members - 1))
