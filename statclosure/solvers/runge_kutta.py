"""The classical fourth-order Runge-Kutta method in torch: the reference for the kernel."""

from functools import partial

from torch import Tensor

from statclosure.solvers.moves import Moves
from statclosure.solvers.stepping import follow
from statclosure.systems.quadratic import QuadraticSystem, State


def advance(
    system: QuadraticSystem, state: State, moves: Moves, directions: Tensor | None = None
) -> tuple[State, Tensor]:
    """The state after the moves, and the outputs among them."""
    return follow(moves, partial(_step, system), state, directions)


def advance_by_euler(
    system: QuadraticSystem, state: State, moves: Moves, directions: Tensor | None = None
) -> tuple[State, Tensor]:
    """The same by the forward Euler method, of order 1."""

    def step(state: State, size: float, forcing: Tensor, damping: Tensor) -> State:
        return state.add(system.tendency(state, forcing[..., 0, :], damping[..., 0, :]), alpha=size)

    return follow(moves, step, state, directions)


def _step(
    system: QuadraticSystem, state: State, size: float, forcing: Tensor, damping: Tensor
) -> State:
    start, middle, end = zip(forcing.unbind(-2), damping.unbind(-2), strict=True)
    first = system.tendency(state, *start)
    second = system.tendency(state.add(first, alpha=size / 2), *middle)
    third = system.tendency(state.add(second, alpha=size / 2), *middle)
    fourth = system.tendency(state.add(third, alpha=size), *end)
    return state.add((first + fourth).add(second + third, alpha=2), alpha=size / 6)
