"""The Lorenz-96 ring, coupled to a ring of small, fast variables."""

import numpy as np
import torch
from numpy.typing import ArrayLike

from statclosure.errors import InputError
from statclosure.systems.quadratic import QuadraticSystem
from statclosure.systems.schedule import Padded, as_schedule, as_tensor
from statclosure.systems.system import State, TimeScales
from statclosure.systems.terms import Terms

_SLOW, _FAST = 8, 256
_COUPLING, _AMPLITUDE_RATIO, _SPEED_RATIO = 1.0, 10.0, 10.0  # h, b and c


class TwoScaleLorenz96(QuadraticSystem):
    """Eight slow X, then one ring of 256 fast Y, of which 32 belong to each X.

        dX_k/dt = X_{k-1} (X_{k+1} - X_{k-2}) - X_k + F - (h c / b) Σ_{j in k} Y_j
        dY_j/dt = c b Y_{j+1} (Y_{j-1} - Y_{j+2}) - c Y_j + (h c / b) X_{k(j)}

    with h = 1 and b = c = 10.

    Args:
        forcing: F, a number or one for each X. It acts on X alone, so the control `forcing`, which
            has a value for every variable, is F followed by 256 zeros.
    """

    time_scales = TimeScales(interval=0.05, step=0.002, spin_up=10.0)

    def __init__(self, *, forcing: ArrayLike = 20.0) -> None:
        push = as_tensor(forcing, "forcing")
        if push.shape not in ((), (_SLOW,)):
            raise InputError(
                f"forcing must be a number or {_SLOW} values, one for each X, but has shape "
                f"{tuple(push.shape)}."
            )
        slow, fast = torch.arange(_SLOW), _SLOW + torch.arange(_FAST)
        owner = slow.repeat_interleave(_FAST // _SLOW)
        linear = np.diag([-1.0] * _SLOW + [-_SPEED_RATIO] * _FAST)
        exchange = _COUPLING * _SPEED_RATIO / _AMPLITUDE_RATIO
        linear[owner, fast], linear[fast, owner] = -exchange, exchange
        rings = _advection(slow, 1, 1.0), _advection(fast, -1, _SPEED_RATIO * _AMPLITUDE_RATIO)
        super().__init__(
            linear=linear,
            quadratic=Terms(*(torch.cat(parts, dim=-1) for parts in zip(*rings, strict=True))),
            forcing=Padded(as_schedule(forcing, _SLOW, "forcing"), _SLOW, _FAST),
            variables=[f"X{k + 1}" for k in range(_SLOW)] + [f"Y{j + 1}" for j in range(_FAST)],
        )

    def random_states(
        self, count: int, generator: torch.Generator, dtype: torch.dtype = torch.float64
    ) -> State:
        states = super().random_states(count, generator, dtype)
        states[:, _SLOW:] /= _AMPLITUDE_RATIO  # Y of the size of X would outrun the step.
        return states


def _advection(ring: torch.Tensor, direction: int, strength: float) -> Terms:
    """strength · u_{j-1} (u_{j+1} - u_{j-2}), or its mirror image for a direction of -1."""
    behind, ahead, far_behind = (ring.roll(shift * direction) for shift in (1, -1, 2))
    index = torch.stack([ring.repeat(2), behind.repeat(2), torch.cat([ahead, far_behind])])
    return Terms(index, torch.tensor([strength, -strength]).double().repeat_interleave(len(ring)))
