"""The residual LSTM of Qi and Harlim, which reads a window of the past at every step."""

import torch
from jaxtyping import Float
from torch import Tensor, nn

# Inputs and fluxes are of order one, and a flux changes by about this much in a step.
_INCREMENT_UNIT = 0.2


class ResidualLSTM(nn.Module):
    """flux(t + Δt) = flux(t) + LSTM(statistics and fluxes of the last L steps), eq. 3.15."""

    def __init__(self, statistics: int, fluxes: int, hidden: int) -> None:
        super().__init__()
        self.lstm = nn.LSTM(statistics + fluxes, hidden, batch_first=True)
        self.read_out = nn.Linear(hidden, fluxes)
        for weight in self.read_out.parameters():
            nn.init.zeros_(weight)

    def forward(
        self,
        statistics: Float[Tensor, "batch past statistic"],
        fluxes: Float[Tensor, "batch past flux"],
    ) -> Float[Tensor, "batch flux"]:
        _, (hidden, _) = self.lstm(torch.cat([statistics, fluxes], dim=-1))
        return fluxes[:, -1] + _INCREMENT_UNIT * self.read_out(hidden[0])


def slide(
    window: Float[Tensor, "batch past value"], newest: Float[Tensor, "batch value"]
) -> Tensor:
    return torch.cat([window[:, 1:], newest[:, None]], dim=1)
