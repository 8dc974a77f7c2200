"""The network that stands in for the unresolved fluxes."""

import torch
from jaxtyping import Float
from torch import Tensor, nn

Memory = tuple[Tensor, ...]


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
        return *self.start_map(response).chunk(2, dim=-1), bias, torch.zeros_like(bias)

    def forward(
        self, response: Float[Tensor, "batch input"], memory: Memory
    ) -> tuple[Float[Tensor, "batch output"], Memory]:
        weights = self.cell.weight_ih, self.cell.weight_hh
        hidden, cell = torch.lstm_cell(response, memory[:2], *weights, *memory[2:])
        return self.read_out(hidden), (hidden, cell, *memory[2:])
