"""The simplest departure from a linear response, which a few scenarios can already show."""

from jaxtyping import Float
from torch import Tensor

from statclosure.closures.response.fitted import Fitted


class Curvature(Fitted):
    """Each channel may bend with the square of its output's main linear response, the index."""

    index: Tensor  # (control, slow feature, channel)
    ends: Tensor  # (2, channel): the index's range in training
    weights: Tensor  # (variant, channel)

    def forward(self, slow: Tensor) -> Float[Tensor, "batch time 1 channel"]:
        """What the weights multiply."""
        index = slow.flatten(-2) @ self.index.flatten(0, 1)
        return bend(index, *self.ends)[..., None, :]


def bend(index: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """The square, which goes on as a straight line outside the range that was seen."""
    inside = index.clamp(low, high)
    return inside * (2 * index - inside)
