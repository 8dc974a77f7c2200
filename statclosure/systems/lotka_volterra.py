"""Four competing species with a strange attractor."""

import numpy as np
import torch

from statclosure.systems.quadratic import QuadraticSystem, State

_GROWTH = [1, 0.72, 1.53, 1.27]
_COMPETITION = [[1, 1.09, 1.52, 0], [0, 1, 0.44, 1.36], [2.33, 0, 1, 0.47], [1.21, 0.51, 0.35, 1]]


class LotkaVolterra(QuadraticSystem):
    """dN_i/dt = b_i N_i (1 - Σ a_ij N_j), with the numbers of Vano and others (2006)."""

    def __init__(self) -> None:
        growth = np.diag(_GROWTH)
        super().__init__(
            linear=growth,
            quadratic=-growth[:, :, None] * np.array(_COMPETITION)[:, None],
            variables=["N1", "N2", "N3", "N4"],
        )

    def random_states(
        self, count: int, generator: torch.Generator, dtype: torch.dtype = torch.float64
    ) -> State:
        """Positive, because a negative population blows up."""
        spread = (0.1 * super().random_states(count, generator, dtype)).exp()
        return torch.tensor([0.5, 0.2, 0.3, 0.7], dtype=dtype) * spread
