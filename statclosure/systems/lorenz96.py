"""The Lorenz-96 ring."""

import torch
from numpy.typing import ArrayLike

from statclosure.checks import as_count, require_memory
from statclosure.systems.quadratic import Control, QuadraticSystem, State
from statclosure.systems.schedule import ControlValue
from statclosure.systems.terms import Terms


class Lorenz96(QuadraticSystem):
    """du_j/dt = (u_{j+1} - u_{j-2}) u_{j-1} - d_j(t) u_j + F_j(t), on a ring of sites.

    Args:
        size: the number of sites.
        forcing: F, as a number, values by site, a `Schedule`, a DataArray or a function of time.
        damping: d, in the same forms.
        noise: the amplitude of white noise.
    """

    control = Control("forcing", 0.1, 1.2)

    def __init__(
        self,
        size: int = 40,
        *,
        forcing: ControlValue = 8.0,
        damping: ControlValue = 1.0,
        noise: ArrayLike | torch.Tensor = 0.0,
    ) -> None:
        size = as_count(size, "size", minimum=4)
        require_memory(200 * size, f"A ring of {size:,} sites")
        site = torch.arange(size)
        index = torch.stack([site.repeat(2), site.repeat(2) - 1, torch.cat([site + 1, site - 2])])
        weight = torch.tensor([1.0, -1.0], dtype=torch.float64).repeat_interleave(size)
        advection = Terms(index % size, weight)
        super().__init__(
            size=size, quadratic=advection, forcing=forcing, damping=damping, noise=noise
        )

    def quadratic(self, left: State, right: State) -> State:
        # The same as the terms, but torch shifts faster than it gathers.
        return left.roll(1, -1) * (right.roll(-1, -1) - right.roll(2, -1))
