"""Steady states by Newton's method, with sparse linear algebra."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import torch
from jaxtyping import Float
from numpy.typing import ArrayLike
from torch import Tensor

from statclosure.errors import ConvergenceError, InputError
from statclosure.systems import System
from statclosure.systems.schedule import as_tensor

_NEWTON_STEPS, _SETTLING_STEPS, _SHORTEST_STRIDE = 12, 40, 1e-3
_TOLERANCE = 1e-10


def factorised(matrix: Any) -> Any:
    """The sparse LU factors. A matrix that is exactly singular is moved by a rounding error."""
    matrix = scipy.sparse.csc_array(matrix)
    try:
        # Stencils have a symmetric pattern, for which this ordering fills in half as much.
        return scipy.sparse.linalg.splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.01)
    except RuntimeError:
        nudge = 1e-14 * (1 + abs(matrix).max()) * scipy.sparse.eye_array(matrix.shape[0])
        return scipy.sparse.linalg.splu(scipy.sparse.csc_array(matrix + nudge))


def newton(start: Tensor, correction: Callable[[Tensor], Tensor]) -> Tensor | None:
    """Subtract corrections until they vanish. Gives nothing if they stop shrinking."""
    point, last = start, np.inf
    for step in range(_NEWTON_STEPS):
        change = correction(point)
        size, scale = float(change.norm()), 1 + float(point.norm())
        if size <= _TOLERANCE * scale:
            return point - change
        if not size < (np.inf if step < 2 else last):
            # Beside a bifurcation, rounding errors are magnified and set a higher floor.
            return point if last <= 1e4 * _TOLERANCE * scale else None
        point, last = point - change, size
    return None


@torch.no_grad()
def steady_state(system: System, guess: ArrayLike | Tensor | None = None) -> Float[Tensor, " site"]:
    """The one that Newton's method reaches from `guess`, which is rest by default.

    Where that fails, the guess's residual is taken away in parts. From rest this turns the forcing
    up slowly, and so finds the state that has its symmetry, stable or not.
    """
    state = (
        torch.zeros(system.size).double() if guess is None else as_tensor(guess, "guess").double()
    )
    if state.shape != (system.size,):
        raise InputError(f"guess must have shape ({system.size},), not {tuple(state.shape)}.")
    first, left, stride = system.residual(state), 1.0, 1.0

    def correction(state: Tensor) -> Tensor:
        residual = system.residual(state) - max(left - stride, 0) * first
        return torch.from_numpy(factorised(system.jacobian(state)).solve(residual.numpy()))

    while left > 0:
        if (found := newton(state, correction)) is not None:
            state, left, stride = found, left - stride, 1.5 * stride
        elif (stride := min(stride, left) / 2) < _SHORTEST_STRIDE:
            raise ConvergenceError(
                f"Newton's method found no steady state of {system.name} from this guess: "
                f"the residual is still {system.residual(state).norm():.3g}."
            )
    return state


@torch.no_grad()
def settled_state(system: System, start: Tensor, growth: float) -> Float[Tensor, " site"]:
    """The steady state to which a disturbance leads that grows at this rate.

    Implicit steps that each add half to the disturbance get there in far fewer than a real run.
    """
    state = start
    for _ in range(_SETTLING_STEPS):
        factors = factorised(3 * growth * system.mass - system.jacobian(state))
        state = state + torch.from_numpy(factors.solve(system.residual(state).numpy()))
    return steady_state(system, state)
