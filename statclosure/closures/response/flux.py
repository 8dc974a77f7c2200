"""The network that stands in for the unresolved fluxes."""

import math

import torch
from jaxtyping import Float
from torch import Tensor, nn

Memory = tuple[Tensor, ...]


# In steps: the first memories of the ringing cells, and their fastest turn.
_SHORTEST, _LONGEST, _FASTEST_TURN = 3.0, 40.0, 0.5


class LSTMFlux(nn.Module):
    """The fluxes of (3.15), as a residual on their equilibrium values.

    The memory runs along the whole rollout, and starts from the initial response alone. Only the
    three gates have a bias: with no response there is no memory and no residual, exactly.

    Each of `ringing` pairs of cells turns by a learned angle at every step, and so is a damped
    oscillation, as the modes of a density are.
    """

    def __init__(self, inputs: int, outputs: int, hidden: int, ringing: int = 0) -> None:
        super().__init__()
        self.start_map = nn.Linear(inputs, 2 * hidden, bias=False)
        self.cell = nn.LSTMCell(inputs, hidden, bias=False)
        bias = torch.tensor([0.0, 1.0, 0.0]).repeat(hidden, 1).T.clone()
        self.read_out = nn.Linear(hidden, outputs, bias=False)
        nn.init.zeros_(self.read_out.weight)
        self.turn = None
        if ringing:
            self.turn = nn.Parameter(torch.linspace(0, 1, ringing)[None] ** 1.5 * _FASTEST_TURN)
            logs = torch.empty(ringing).uniform_(math.log(_SHORTEST), math.log(_LONGEST)).repeat(2)
            bias[:2, : 2 * ringing] = torch.stack([-logs / 2, logs])
        self.gate_bias = nn.Parameter(bias)

    def start(self, response: Float[Tensor, "batch input"]) -> Memory:
        admit, keep, emit = self.gate_bias
        bias = torch.cat([admit, keep, torch.zeros_like(keep), emit])
        hidden, cell = self.start_map(response).chunk(2, dim=-1)
        rotation = () if self.turn is None else (self.rotation(),)
        return hidden, cell, bias, torch.zeros_like(bias), *rotation

    def rotation(self) -> Float[Tensor, "cell cell"]:
        turn = self.gate_bias[0, :0] if self.turn is None else self.turn[0]
        cosine, sine = turn.cos().diag(), turn.sin().diag()
        pairs = torch.cat([torch.cat([cosine, sine], 1), torch.cat([-sine, cosine], 1)])
        others = torch.eye(self.cell.hidden_size - len(pairs), device=turn.device, dtype=turn.dtype)
        return torch.block_diag(pairs, others)

    def forward(
        self, response: Float[Tensor, "batch input"], memory: Memory
    ) -> tuple[Float[Tensor, "batch output"], Memory]:
        weights = self.cell.weight_ih, self.cell.weight_hh
        cell = memory[1] if self.turn is None else memory[1] @ memory[4]
        hidden, cell = torch.lstm_cell(response, (memory[0], cell), *weights, *memory[2:4])
        return self.read_out(hidden), (hidden, cell, *memory[2:])
