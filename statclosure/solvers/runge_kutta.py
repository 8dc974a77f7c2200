"""The classical fourth-order Runge-Kutta method in torch: the reference for the kernel."""

from collections.abc import Callable
from functools import partial

from torch import Tensor

from statclosure.solvers.step_plan import StepPlan
from statclosure.solvers.stepping import Stages, follow, with_noise
from statclosure.systems.system import State, System


def advance(
    system: System, state: State, moves: StepPlan, directions: Tensor | None = None
) -> tuple[State, Tensor]:
    """The state after the moves, and the outputs among them."""
    return follow(moves, partial(_step, system), state, directions)


def advance_by_euler(
    system: System, state: State, moves: StepPlan, directions: Tensor | None = None
) -> tuple[State, Tensor]:
    """The same by the forward Euler method, of order 1."""

    def step(state: State, size: float, controls: Stages, noise: Tensor | None) -> State:
        rate, kicked = _begin_step(system, state, size, controls, noise)
        return kicked.add(rate(state, 0), alpha=size)

    return follow(moves, step, state, directions)


def _step(
    system: System, state: State, size: float, controls: Stages, noise: Tensor | None
) -> State:
    rate, kicked = _begin_step(system, state, size, controls, noise)
    first = rate(state, 0)
    second = rate(state.add(first, alpha=size / 2), 1)
    # Half the weight comes before the kick and half after it: weak order 2 for additive noise.
    third = rate(kicked.add(second, alpha=size / 2), 1)
    fourth = rate(kicked.add(third, alpha=size), 2)
    return kicked.add((first + fourth).add(second + third, alpha=2), alpha=size / 6)


def _begin_step(
    system: System, start: State, size: float, controls: Stages, noise: Tensor | None
) -> tuple[Callable[[State, int], State], State]:
    """The rate at a step's start (0), middle (1) or end (2), and `start` after the noise's kick."""
    if system.noise_is_forcing:
        controls, noise = with_noise(controls, noise), None
    stages: list[dict[str, Tensor]] = [{}, {}, {}]
    for name, values in controls.items():
        stages[0][name], stages[1][name], stages[2][name] = values.unbind(-2)
    if noise is not None and system.has_noise_function:
        # An amplitude that followed the state through the step would not give Itô's solution.
        noise = noise * system.noise_under(start, stages[0])
    kicked = start if noise is None else start.add(noise, alpha=size)
    return lambda state, stage: system.rate_under(state, stages[stage]), kicked
