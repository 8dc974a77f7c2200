"""Fluxes for inhomogeneous statistics on a ring, which shift exactly as their inputs do."""

from collections.abc import Sequence

import torch
from jaxtyping import Float
from torch import Tensor, nn

from statclosure.closures.response.flux import LSTMFlux, Memory


class WaveFlux(nn.Module):
    """An LSTM for all that a shift leaves alone, beside a gated memory for the waves.

    A shift turns the (cosine, sine) pair of each wavenumber. Three operations commute with it:
    a complex multiplication within one wavenumber, a product of two fields, and scaling by a
    number that the shift does not change. The waves' memory uses only these.

    Outputs are one field, `others` uniform values, and further fields up to `fields` in all.
    Inputs are the same, and one more field. A field's modes come as 1, cos, sin, cos, sin.
    """

    harmonics: Tensor
    turns: Tensor
    input_order: Tensor
    output_order: Tensor

    def __init__(
        self, wavenumbers: Sequence[int], others: int, fields: int, hidden: int, ringing: int = 0
    ) -> None:
        super().__init__()
        self.waves, self.channels, self.fields = len(wavenumbers), max(2, hidden // 4), fields
        pairs, channels = 2 * self.waves, self.channels
        self.sizes = (others + fields + 1, (fields + 1) * pairs)
        gates = 3 * self.waves * channels
        self.uniform = LSTMFlux(self.sizes[0] + channels, others + fields + gates, hidden, ringing)

        def weights(inputs: int, outputs: int, scale: float = 1.0) -> nn.Parameter:
            # Real and imaginary parts for each wavenumber, as one matrix for the optimiser.
            return nn.Parameter(scale * torch.randn(pairs * inputs, outputs) / (2 * inputs) ** 0.5)

        self.mix = weights(fields + 1 + channels, 3 * channels, 0.7)
        self.from_products = weights(channels, channels, 0.3)
        self.read_out = weights(channels, fields, 0.0)

        # On this many points, the product of two fields has no alias among their wavenumbers.
        points = 3 * max(wavenumbers) + 1
        angle = (
            torch.outer(torch.tensor(list(wavenumbers)), torch.arange(points)).double()
            * 2
            * torch.pi
            / points
        )

        def order(count: int) -> Tensor:
            """The places of the uniform values, and then of the waves by (pair, field)."""
            firsts = [0, *(others + (pairs + 1) * field for field in range(1, count))]
            waves = [first + 1 + pair for pair in range(pairs) for first in firsts]
            return torch.tensor([*firsts, *range(pairs + 1, pairs + 1 + others), *waves])

        constants = {
            "harmonics": torch.stack([angle.cos(), angle.sin()], dim=1).flatten(0, 1).float(),
            "turns": torch.tensor([[[1.0, 0], [0, 1]], [[0, 1], [-1, 0]]]),
            "input_order": order(fields + 1),
            "output_order": order(fields).argsort(),
        }
        for name, tensor in constants.items():
            self.register_buffer(name, tensor, persistent=False)

    def start(self, response: Float[Tensor, "batch input"]) -> Memory:
        uniform = response[:, self.input_order[: self.sizes[0]]]
        channels, points = self.channels, self.harmonics.shape[1]
        mix = self._dense(self.mix)  # (pair, channel, pair, channel)
        mix = torch.cat([part.flatten(0, 1) for part in mix.tensor_split([self.fields + 1], dim=1)])
        on_points = torch.einsum("ipc,px->icx", mix[..., channels:], self.harmonics)
        into = torch.cat([mix[..., :channels].flatten(1), on_points.flatten(1)], dim=1)
        to_waves = torch.einsum(
            "px,pcqd->cxqd", 2 * self.harmonics / points, self._dense(self.from_products)
        )
        to_uniform = torch.eye(channels).to(mix).repeat_interleave(points, dim=0) / points
        back = torch.cat([to_uniform, to_waves.flatten(0, 1).flatten(1)], dim=1)
        out = self._dense(self.read_out).flatten(0, 1).flatten(1)
        state = response.new_zeros(len(response), self.waves, 2, channels)
        return (
            state,
            into,
            back,
            out,
            *self.uniform.start(nn.functional.pad(uniform, (0, channels))),
        )

    def forward(
        self, response: Float[Tensor, "batch input"], memory: Memory
    ) -> tuple[Float[Tensor, "batch output"], Memory]:
        state, into, back, out, *inner = memory
        uniform, waves = response[:, self.input_order].split(self.sizes, dim=1)
        width, area = state[0].numel(), len(back)
        mixed = torch.cat([waves, state.flatten(1)], dim=1) @ into
        linear, left, right = mixed.split([width, area, area], dim=1)
        averages, quadratic = ((left * right) @ back).split([self.channels, width], dim=1)

        signals, inner = self.uniform(torch.cat([uniform, averages], dim=1), tuple(inner))
        flux, gates = signals.split([self.sizes[0] - 1, 3 * width // 2], dim=1)
        renew, admit, emit = gates.sigmoid().view(-1, 3, self.waves, 1, self.channels).unbind(1)

        candidate = (linear + quadratic).view_as(state) * admit
        # Limiting the amplitude, and not each part, keeps the memory bounded and the phase free.
        candidate = candidate * (candidate.square().sum(dim=2, keepdim=True) + 0.25).rsqrt()
        state = state.lerp(candidate, renew)
        fluxes = torch.cat([flux, (state * emit).flatten(1) @ out], dim=1)
        return fluxes[:, self.output_order], (state, into, back, out, *inner)

    def _dense(self, weights: Tensor) -> Float[Tensor, "pair input pair output"]:
        """Complex weights by wavenumber, as a real map between all (cosine, sine) pairs."""
        parts = weights.view(self.waves, 2, -1, weights.shape[1])
        blocks = torch.einsum(
            "kzio,zab,kl->kailbo", parts, self.turns, torch.eye(self.waves).to(parts)
        )
        return blocks.flatten(3, 4).flatten(0, 1)
