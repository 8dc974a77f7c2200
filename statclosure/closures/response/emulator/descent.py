"""The optimiser of networks that are stacked along the first axis of their weights."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from statclosure.closures.response.emulator.residual import Residual


class StackedDescent(torch.optim.Optimizer):
    """Muon for the recurrent matrices, and Adam for the rest, with a weight decay for each network.

    torch's own take one matrix, and one decay, at a time: for small networks that costs more than
    the rollout does.
    """

    def __init__(self, residual: Residual, decays: Tensor, learning_rate: float) -> None:
        groups: list[dict[str, Any]] = [
            {"params": [residual.gating, residual.feedback], "orthogonal": True},
            {"params": [residual.steering, residual.intake, residual.readout]},
            {
                "params": [residual.log_decay, residual.turn, residual.bias, residual.offset],
                "decays": False,
            },
        ]
        super().__init__(groups, {"lr": learning_rate, "orthogonal": False, "decays": True})
        self.decays = decays[:, None, None]

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = closure() if closure else None
        with torch.no_grad():
            for group in self.param_groups:
                for weight in (each for each in group["params"] if each.grad is not None):
                    if group["decays"]:
                        weight *= 1 - group["lr"] * self.decays.to(weight)
                    weight -= group["lr"] * self._direction(weight, group["orthogonal"])
        return loss

    def _direction(self, weight: Any, is_orthogonal: bool) -> Tensor:
        state, gradient = self.state[weight], weight.grad
        if not state:
            state |= {"step": 0, "mean": 0 * gradient, "square": 0 * gradient}
        state["step"] += 1
        mean = state["mean"].lerp_(gradient, 0.1)
        if is_orthogonal:
            return 0.2 * max(weight.shape[1:]) ** 0.5 * _orthogonal(gradient.lerp(mean, 0.9))
        square = state["square"].lerp_(gradient.square(), 0.02) / (1 - 0.98 ** state["step"])
        return mean / (1 - 0.9 ** state["step"]) / (square.sqrt() + 1e-8)


def _orthogonal(matrices: Tensor) -> Tensor:
    """Nearly the polar factor of wide matrices, by the Newton-Schulz steps of Jordan's Muon."""
    matrices = matrices / (matrices.norm(dim=(1, 2), keepdim=True) + 1e-12)
    for _ in range(5):
        gram = matrices @ matrices.mT
        matrices = 3.4445 * matrices + (2.0315 * gram @ gram - 4.775 * gram) @ matrices
    return matrices
