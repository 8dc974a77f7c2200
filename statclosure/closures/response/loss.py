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
    signal = (predicted.slow - true.slow).square().sum(dim=-1) / 2
    dispersion = (predicted.variance - true.variance).square() @ multiplicity / 4
    return signal + dispersion
