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
        # Without this, ringing cells learn to leave their rest in order to serve as a bias.
        self.gate_bias = nn.Parameter(torch.zeros(3, gates // 3)) if ringing else None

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
        state = response.new_zeros(len(response), self.waves, 2, self.channels)
        maps = (self._real(each) for each in (self.mix, self.from_products, self.read_out))
        return state, *maps, *self.uniform.start(nn.functional.pad(uniform, (0, self.channels)))

    def forward(
        self, response: Float[Tensor, "batch input"], memory: Memory
    ) -> tuple[Float[Tensor, "batch output"], Memory]:
        state, mix, from_products, read_out, *inner = memory
        uniform, waves = response[:, self.input_order].split(self.sizes, dim=1)
        # With the batch last, as (wave, cosine or sine, channel, batch), no product needs a copy.
        batch, pairs, state = response.shape[0], 2 * self.waves, state.permute(1, 2, 3, 0)
        seen = torch.cat([waves.T.reshape(self.waves, 2, -1, batch), state], dim=2)
        linear, left, right = (mix @ seen.flatten(1, 2)).view(pairs, 3, -1).unbind(1)
        products = (self.harmonics.T @ left) * (self.harmonics.T @ right)
        # In ONNX, an operation called "mean" would clash with the output of that name.
        averages = products.sum(dim=0).view(self.channels, batch).T / len(products)
        in_waves = (self.harmonics @ products).view(self.waves, -1, batch) * (2 / len(products))
        quadratic = (from_products @ in_waves).view(pairs, -1)

        signals, inner = self.uniform(torch.cat([uniform, averages], dim=1), tuple(inner))
        flux, gates = signals.tensor_split([self.sizes[0] - 1], dim=1)
        gates = gates if self.gate_bias is None else gates + self.gate_bias.flatten()
        renew, admit, emit = gates.T.contiguous().sigmoid().view(3, self.waves, 1, -1, batch)

        candidate = (linear + quadratic).view(state.shape) * admit
        # Limiting the amplitude, and not each part, keeps the memory bounded and the phase free.
        candidate = candidate * (candidate.square().sum(dim=1, keepdim=True) + 0.25).rsqrt()
        state = state + renew * (candidate - state)
        in_fields = read_out @ (emit * state).flatten(1, 2)
        fluxes = torch.cat([flux, in_fields.flatten(0, 1).T], dim=1)
        kept = state.permute(3, 0, 1, 2), mix, from_products, read_out, *inner
        return fluxes[:, self.output_order], kept

    def _real(self, weights: Tensor) -> Float[Tensor, "wave output input"]:
        """Complex weights by wavenumber, as a real map of its (cosine, sine) pairs."""
        parts = weights.view(self.waves, 2, -1, weights.shape[1])
        return torch.einsum("kzio,zab->kboai", parts, self.turns).flatten(3, 4).flatten(1, 2)
