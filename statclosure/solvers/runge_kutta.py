"""The classical fourth-order Runge-Kutta method in torch: the reference for the kernel."""

import torch
from torch import Tensor

from statclosure.solvers.moves import Moves
from statclosure.systems.quadratic import QuadraticSystem, State


def advance(
    system: QuadraticSystem, state: State, moves: Moves, directions: Tensor | None = None
) -> tuple[State, Tensor]:
    """The state after the moves, and the outputs among them, with time as the last axis but one.

    An output is the state or, given `directions`, the members' mean and variance along them.
    """

    def observe(state: State) -> Tensor:
        if directions is None:
            return state
        variance, mean = torch.var_mean(state @ directions.to(state), dim=0)
        return torch.stack([mean, variance]).double()

    outputs = []
    drivers = zip(moves.forcing.unbind(-3), moves.damping.unbind(-3), strict=True)
    for move, (forcing, damping) in enumerate(drivers):
        if moves.noise is not None:
            forcing = forcing + moves.noise[move].unsqueeze(-2)
        size = float(moves.sizes[move])
        moved = _step(system, state, size, forcing, damping) if size else state
        if moves.is_output[move]:
            outputs.append(observe(moved))
        else:
            state = moved
    return state, torch.stack(outputs or [observe(state)], dim=-2)[..., : len(outputs), :]


def _step(
    system: QuadraticSystem, state: State, size: float, forcing: Tensor, damping: Tensor
) -> State:
    start, middle, end = zip(forcing.unbind(-2), damping.unbind(-2), strict=True)
    first = system.tendency(state, *start)
    second = system.tendency(state.add(first, alpha=size / 2), *middle)
    third = system.tendency(state.add(second, alpha=size / 2), *middle)
    fourth = system.tendency(state.add(third, alpha=size), *end)
    return state.add((first + fourth).add(second + third, alpha=2), alpha=size / 6)
