"""The loop that every fixed-step method in torch shares."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from statclosure.devices import moved
from statclosure.graphs import by_step, compiler_of
from statclosure.solvers.step_plan import StepPlan
from statclosure.systems.system import System

Stages = dict[str, Float[Tensor, "*batch 3 site"]]  # the controls at a step's start, middle and end
# From a system, a state, what the method makes of the step's size, its controls and its noise.
Step = Callable[[Any, Tensor, Any, Stages, Tensor | None], Tensor]


def with_noise(controls: Stages, noise: Tensor | None) -> Stages:
    """For a system that takes its noise as forcing, which `MultiplicativeNoise` relies on."""
    if noise is None:
        return controls
    return controls | {"forcing": controls["forcing"] + noise.unsqueeze(-2)}


def follow(
    system: System,
    moves: StepPlan,
    step: Step,
    weights: Callable[[float], Any],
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

    outputs, weights, slices = [], cache(weights), torch.unbind
    if compiler := compiler_of(system):
        first = {name: x[..., 0, 0, :] for name, x in moves.controls.items()}
        system, slices = ready_for_graph(system, to_states(state), first), by_step  # type: ignore[assignment]
        step = compiler(step)
    by_move = {name: slices(x, -3) for name, x in moves.controls.items()}
    noises = [None] * len(moves.sizes) if moves.noise is None else moves.noise.unbind()
    for move, size in enumerate(moves.sizes.tolist()):
        controls = {name: x[move] for name, x in by_move.items()}
        following = step(system, state, weights(size), controls, noises[move]) if size else state
        if moves.is_output[move]:
            outputs.append(observe(following))
        else:
            state = following
    stacked = torch.stack(outputs or [observe(state)], dim=-2)
    return to_states(state), stacked[..., : len(outputs), :]


def ready_for_graph(system: System, state: Tensor, controls: dict[str, Tensor]) -> System:
    """A copy that has done all that depends on values, since a graph sees none."""
    system = moved(system, state.device)
    system._probe(state, controls)
    for each in system.modules():
        if isinstance(each, System):
            each._arrange(state)
    return system


def between_steps(path: Float[Tensor, "*batch step state"], steps: np.ndarray) -> Tensor:
    """The states of a map after some numbers of steps. It is linear between the whole ones."""
    before = steps.astype(int).clip(max=path.shape[-2] - 2)
    weight = torch.from_numpy(steps - before).to(path)[:, None]
    return path[..., before, :].lerp(path[..., before + 1, :], weight)
