"""The network that stands in for the unresolved fluxes."""

import torch
from jaxtyping import Float
from torch import Tensor, nn

Memory = tuple[Tensor, ...]

# Fluxes are a few standard deviations in a unit of time, and the LSTM's output is below one.
_OUTPUT_GAIN = 4.0


class LSTMFlux(nn.Module):
    """The fluxes of (3.15), as a residual on their equilibrium values.

    The memory runs along the whole rollout, and starts from the initial response alone. Only the
    three gates have a bias: with no response there is no memory and no residual, exactly.
    """

    def __init__(self, inputs: int, outputs: int, hidden: int) -> None:
        super().__init__()
        self.start_map = nn.Linear(inputs, 2 * hidden, bias=False)
        self.cell = nn.LSTMCell(inputs, hidden, bias=False)
        self.gate_bias = nn.Parameter(torch.tensor([0.0, 1.0, 0.0]).repeat(hidden, 1).T.clone())
        self.read_out = nn.Linear(hidden, outputs, bias=False)
        nn.init.zeros_(self.read_out.weight)

    def start(self, response: Float[Tensor, "batch input"]) -> Memory:
        admit, keep, emit = self.gate_bias
        bias = torch.cat([admit, keep, torch.zeros_like(keep), emit])
        hidden, cell = self.start_map(response).chunk(2, dim=-1)
        return hidden, cell, bias, torch.zeros_like(bias), _OUTPUT_GAIN * self.read_out.weight.T

    def forward(
        self, response: Float[Tensor, "batch input"], memory: Memory
    ) -> tuple[Float[Tensor, "batch output"], Memory]:
        hidden, cell, bias, no_bias, read_out = memory
        weights = (self.cell.weight_ih, self.cell.weight_hh, bias, no_bias)
        hidden, cell = torch.lstm_cell(response, (hidden, cell), *weights)
        return hidden @ read_out, (hidden, cell, bias, no_bias, read_out)
