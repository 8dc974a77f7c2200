"""The classical fourth-order Runge-Kutta method in torch: the reference for the kernel."""

from collections.abc import Callable

import torch
from torch import Tensor

from statclosure.graphs import compiler_of
from statclosure.solvers.step_plan import StepPlan
from statclosure.solvers.stepping import Stages, Step, follow, with_noise
from statclosure.systems.system import State, System

# A graph takes a tensor, so that it serves every size.
Size = float | Tensor

_FEWEST_ABREAST = 8  # members, which fill a CPU's vector


def advance(
    system: System, state: State, moves: StepPlan, directions: Tensor | None = None
) -> tuple[State, Tensor]:
    """The state after the moves, and the outputs among them."""
    return _follow(_runge_kutta, system, state, moves, directions)


def advance_by_euler(
    system: System, state: State, moves: StepPlan, directions: Tensor | None = None
) -> tuple[State, Tensor]:
    """The same by the forward Euler method, of order 1."""
    return _follow(_euler, system, state, moves, directions)


def _follow(
    step: Step, system: System, state: State, moves: StepPlan, directions: Tensor | None
) -> tuple[State, Tensor]:
    if not compiler_of(system):
        return follow(system, moves, step, float, state, directions)
    return follow(system, moves, step, state.new_tensor, _stored(state), directions)


def _runge_kutta(
    system: System, state: State, size: Size, controls: Stages, noise: Tensor | None
) -> State:
    rate, kicked = _begin_step(system, state, size, controls, noise)
    first = rate(state, 0)
    second = rate(_along(state, first, size / 2), 1)
    # Half the weight comes before the kick and half after it: weak order 2 for additive noise.
    third = rate(_along(kicked, second, size / 2), 1)
    fourth = rate(_along(kicked, third, size), 2)
    return _along(kicked, (first + fourth).add(second + third, alpha=2), size / 6)


def _euler(
    system: System, state: State, size: Size, controls: Stages, noise: Tensor | None
) -> State:
    rate, kicked = _begin_step(system, state, size, controls, noise)
    return _along(kicked, rate(state, 0), size)


def _begin_step(
    system: System, start: State, size: Size, controls: Stages, noise: Tensor | None
) -> tuple[Callable[[State, int], State], State]:
    """The rate at a step's start (0), middle (1) or end (2), and `start` after the noise's kick."""
    keep = _stored if isinstance(size, Tensor) else lambda values: values
    noise = None if noise is None else keep(noise)
    if system.noise_is_forcing:
        controls, noise = with_noise(controls, noise), None
    stages: list[dict[str, Tensor]] = [{}, {}, {}]
    for name, values in controls.items():
        stages[0][name], stages[1][name], stages[2][name] = values.unbind(-2)
    if noise is not None and system.has_noise_function:
        # An amplitude that followed the state through the step would not give Itô's solution.
        noise = noise * system.noise_under(start, stages[0])
    kicked = start if noise is None else _along(start, noise, size)
    return lambda state, stage: keep(system.rate_under(state, stages[stage])), kicked


def _along(state: State, rate: State, size: Size) -> State:
    if isinstance(size, Tensor):
        return _stored(state + size * rate)
    return state.add(rate, alpha=size)


def _stored(state: State) -> State:
    """The same values, which a graph must write out, with the members next to each other.

    A shift or a choice of variables then reads whole rows, and no stage is computed twice.
    """
    axis = 0 if state.numel() >= _FEWEST_ABREAST * state.shape[-1] else -1
    rows = state.movedim(-1, axis).clone(memory_format=torch.contiguous_format)
    return rows.as_strided(rows.shape, rows.stride()).movedim(axis, -1)


STEPS = {"rk4": _runge_kutta, "euler": _euler}
