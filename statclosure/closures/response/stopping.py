"""Going back to an earlier epoch, if training has overfitted since."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from statclosure.analysis.scores import is_surely_less


class BestWeights:
    """A network's weights at its lowest validation loss."""

    def __init__(self, loss: float = np.inf, weights: dict[str, Tensor] | None = None) -> None:
        self.loss, self.weights = loss, weights

    def offer(self, network: nn.Module, loss: float) -> None:
        if loss < self.loss:
            self.loss, self.weights = loss, _copied(network)

    @torch.no_grad()
    def settle(self, network: nn.Module, losses: Callable[[], Tensor]) -> None:
        """Keep the last weights, unless they diverge or the best win by more than chance."""
        if self.weights is None:
            return
        last_weights, last = _copied(network), losses().cpu().numpy()
        network.load_state_dict(self.weights)
        best = losses().cpu().numpy()
        if last.max() < 1e4 * best.max() and not is_surely_less(best, last):
            network.load_state_dict(last_weights)


def _copied(network: nn.Module) -> dict[str, Any]:
    return {name: x.detach().cpu().clone() for name, x in network.state_dict().items()}
