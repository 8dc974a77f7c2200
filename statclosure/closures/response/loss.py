"""The information loss."""

import torch
from jaxtyping import Float
from torch import Tensor

from statclosure.closures.response.rollout import Trace


def scaled_misses(
    predicted: Trace, true: Trace, multiplicity: Float[Tensor, " mode"]
) -> Float[Tensor, "batch time term"]:
    """Their squares sum to the relative entropy of two Gaussians, to second order (eq. 2.17).

    Responses are already in equilibrium units. A Fourier mode counts twice, for k and -k, and the
    energy counts as one more mean mode.
    """
    signal = (predicted.mean_energy - true.mean_energy) / 2**0.5
    dispersion = (predicted.variance - true.variance) * multiplicity.sqrt() / 2
    return torch.cat([signal, dispersion], dim=-1)


def relative_entropy(mean_miss: Tensor, variance_miss: Tensor) -> tuple[Tensor, Tensor]:
    """What each miss adds to it: a mean's in standard deviations, a variance's in its size."""
    return mean_miss.square() / 2, variance_miss.square() / 4
