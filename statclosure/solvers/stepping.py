"""The loop that every fixed-step method in torch shares."""

from collections.abc import Callable

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from statclosure.solvers.step_plan import StepPlan

Stages = dict[str, Float[Tensor, "*batch 3 site"]]  # the controls at a step's start, middle and end
# From a state, the step's size, its controls and its noise.
Step = Callable[[Tensor, float, Stages, Tensor | None], Tensor]


def with_noise(controls: Stages, noise: Tensor | None) -> Stages:
    """For a system that takes its noise as forcing, which `MultiplicativeNoise` relies on."""
    if noise is None:
        return controls
    return controls | {"forcing": controls["forcing"] + noise.unsqueeze(-2)}


def follow(
    moves: StepPlan,
    step: Step,
    state: Tensor,
    directions: Tensor | None,
    to_states: Callable[[Tensor], Tensor] = lambda state: state,
) -> tuple[Tensor, Tensor]:
    """The state after the moves, and the outputs among them, with time as the last axis but one.

    An output is the state or, given `directions`, the members' mean and variance along them.
    """
    directions = None if directions is None else directions.to(to_states(state))

    def observe(state: Tensor) -> Tensor:
        state = to_states(state)
        if directions is None:
            return state
        variance, mean = torch.var_mean(state @ directions, dim=0)
        return torch.stack([mean, variance])

    outputs = []
    by_move = {name: x.unbind(-3) for name, x in moves.controls.items()}
    for move, size in enumerate(moves.sizes.tolist()):
        controls = {name: x[move] for name, x in by_move.items()}
        noise = None if moves.noise is None else moves.noise[move]
        moved = step(state, size, controls, noise) if size else state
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
