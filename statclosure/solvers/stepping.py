"""The loop that every fixed-step method in torch shares."""

from collections.abc import Callable

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from statclosure.solvers.moves import Moves

# From a state, the step's size, and the forcing and damping at its start, middle and end.
Step = Callable[[Tensor, float, Tensor, Tensor], Tensor]


def follow(
    moves: Moves,
    step: Step,
    state: Tensor,
    directions: Tensor | None,
    to_states: Callable[[Tensor], Tensor] = lambda state: state,
) -> tuple[Tensor, Tensor]:
    """The state after the moves, and the outputs among them, with time as the last axis but one.

    An output is the state or, given `directions`, the members' mean and variance along them.
    """

    def observe(state: Tensor) -> Tensor:
        state = to_states(state)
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
        moved = step(state, size, forcing, damping) if size else state
        if moves.is_output[move]:
            outputs.append(observe(moved))
        else:
            state = moved
    stacked = torch.stack(outputs or [observe(state)], dim=-2)
    return to_states(state), stacked[..., : len(outputs), :]


def between_steps(path: Float[Tensor, "*batch step state"], steps: np.ndarray) -> Tensor:
    """The states of a map after some numbers of steps. It is linear between the whole ones."""
    before = steps.astype(int).clip(max=path.shape[-2] - 2)
    weight = torch.from_numpy(steps - before).to(path)[:, None]
    return path[..., before, :].lerp(path[..., before + 1, :], weight)
