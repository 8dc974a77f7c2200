"""The recurrent residual: networks for the part of a response that is not linear."""

import math
from collections.abc import Sequence

import torch
from jaxtyping import Float
from torch import Tensor, nn

from statclosure.graphs import Compilable, scan

Histories = Float[Tensor, "network batch time control"]


class Residual(Compilable):
    """Networks that run side by side, each with its own weights. For modes z and controls c:

        g[k] = tanh(U x) tanh(V x + b),   x = (z[k-1], c[k])
        z[k] = exp(-r) z[k-1] + (1 - |exp(-r)|) (B c[k] + W g[k])

    The rates r are complex with a positive real part, and g is bounded, so z cannot blow up.
    g vanishes with x, so equilibrium is an exact fixed point. It holds the products of modes and
    controls through which a control acts on a density.

    Args:
        sizes: the number of modes in each network. It has twice as many gates.
        steps: the length of the runs, which sets the first rates.
    """

    mask: Tensor

    def __init__(self, sizes: Sequence[int], controls: int, channels: int, steps: int) -> None:
        super().__init__()
        count, modes, used = len(sizes), max(sizes), torch.tensor(sizes)[:, None, None]
        # Smaller networks are padded, so that all take one matrix product.
        self.register_buffer("mask", (torch.arange(modes) < used).repeat(1, 1, 2).float())
        place = (torch.arange(modes) % used + torch.rand(count, 1, modes)) / used
        self.log_decay = nn.Parameter(math.log(0.7) - place * math.log(0.35 * steps))
        self.turn = nn.Parameter(torch.randn(count, 1, modes))

        def weights(rows: int, columns: int, size: float) -> nn.Parameter:
            return nn.Parameter(size * torch.randn(count, rows, columns) / rows**0.5)

        self.gating = weights(2 * modes, 4 * modes, 0.5)
        self.steering = weights(2 * controls, 4 * modes, 0.5)
        self.bias = weights(1, 2 * modes, 0.7)
        self.intake = weights(controls, 2 * modes, 1.0)
        self.feedback = weights(2 * modes, 2 * modes, 0.3)
        self.readout = weights(4 * modes, channels, 0.0)
        # The equilibrium's value, for training alone: in a prediction the linear memory gives it.
        self.offset = weights(1, channels, 0.0)

    def forward(
        self, now: Histories, drive: Histories, chosen: Tensor | slice = slice(None)
    ) -> Float[Tensor, "network batch time channel"]:
        return self.run(now, drive, chosen)[0]

    def run(
        self, now: Histories, drive: Histories, chosen: Tensor | slice, state: Tensor | None = None
    ) -> tuple[Tensor, Float[Tensor, "network batch mode"]]:
        """The outputs and the last modes, from given modes or from equilibrium."""
        decay, mask, shape = (
            self.log_decay[chosen].clamp(-12, 3).exp(),
            self.mask[chosen],
            now.shape,
        )
        kept, turn = torch.exp(-decay), self.turn[chosen] * decay.sqrt() / 3
        cosine, sine = ((kept * x)[:, 0].diag_embed() for x in (turn.cos(), turn.sin()))
        rotation = torch.cat([torch.cat([cosine, sine], 2), torch.cat([-sine, cosine], 2)], 1)
        share = (1 - kept).repeat(1, 1, 2) * mask
        gating, feedback = self.gating[chosen], self.feedback[chosen] * share * mask.mT
        bias = nn.functional.pad(self.bias[chosen], (mask.shape[-1], 0))
        # All that does not depend on the state is done for every step at once.
        now, drive = now.transpose(1, 2).flatten(1, 2), drive.transpose(1, 2).flatten(1, 2)
        pushes = drive @ (self.intake[chosen] * share)
        steering = torch.baddbmm(bias, torch.cat([now, drive], -1), self.steering[chosen])
        state = torch.zeros_like(pushes[:, : shape[1]]) if state is None else state
        by_step = (x.unflatten(1, (shape[2], shape[1])).transpose(0, 1) for x in (pushes, steering))
        steps = scan(self, _step, (gating, rotation, feedback), state, *by_step)
        states, gates = zip(*steps, strict=True)
        of_states, of_gates = (self.readout[chosen] * mask.repeat(1, 1, 2).mT).chunk(2, dim=1)
        outputs = torch.baddbmm(torch.cat(states, 1) @ of_states, torch.cat(gates, 1), of_gates)
        return outputs.unflatten(1, (shape[2], shape[1])).transpose(1, 2), states[-1]


def _step(
    weights: tuple[Tensor, ...], modes: Tensor, push: Tensor, steer: Tensor
) -> tuple[Tensor, Tensor]:
    gating, rotation, feedback = weights
    value, gate = torch.baddbmm(steer, modes, gating).tanh().chunk(2, dim=-1)
    gates = value * gate
    return torch.baddbmm(torch.baddbmm(push, modes, rotation), gates, feedback), gates
