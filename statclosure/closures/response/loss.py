"""The information loss."""

from jaxtyping import Float
from torch import Tensor

from statclosure.closures.response.rollout import Trace


def information_loss(
    predicted: Trace, true: Trace, multiplicity: Float[Tensor, " mode"]
) -> Float[Tensor, "batch time"]:
    """Relative entropy between two Gaussian responses, to second order (Qi and Harlim, eq. 2.17).

    Responses are already in equilibrium units. A Fourier mode counts twice, for k and -k, and the
    energy counts as one more mean mode.
    """
    signal, dispersion = relative_entropy(
        predicted.mean_energy - true.mean_energy, predicted.variance - true.variance
    )
    return signal.sum(dim=-1) + dispersion @ multiplicity


def relative_entropy(mean_miss: Tensor, variance_miss: Tensor) -> tuple[Tensor, Tensor]:
    """What each miss adds to it: a mean's in standard deviations, a variance's in its size."""
    return mean_miss.square() / 2, variance_miss.square() / 4
