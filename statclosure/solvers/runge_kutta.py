"""The classical fourth-order Runge-Kutta method in torch: the reference for the kernel."""

from collections.abc import Callable
from functools import partial

from torch import Tensor

from statclosure.solvers.moves import Moves
from statclosure.solvers.stepping import Stages, follow, forcing_and_damping
from statclosure.systems.quadratic import QuadraticSystem
from statclosure.systems.system import State, System


def advance(
    system: System, state: State, moves: Moves, directions: Tensor | None = None
) -> tuple[State, Tensor]:
    """The state after the moves, and the outputs among them."""
    return follow(moves, partial(_step, system), state, directions)


def advance_by_euler(
    system: System, state: State, moves: Moves, directions: Tensor | None = None
) -> tuple[State, Tensor]:
    """The same by the forward Euler method, of order 1."""

    def step(state: State, size: float, controls: Stages, noise: Tensor | None) -> State:
        return state.add(_rate_in_step(system, state, controls, noise)(state, 0), alpha=size)

    return follow(moves, step, state, directions)


def _step(
    system: System, state: State, size: float, controls: Stages, noise: Tensor | None
) -> State:
    rate = _rate_in_step(system, state, controls, noise)
    first = rate(state, 0)
    second = rate(state.add(first, alpha=size / 2), 1)
    third = rate(state.add(second, alpha=size / 2), 1)
    fourth = rate(state.add(third, alpha=size), 2)
    return state.add((first + fourth).add(second + third, alpha=2), alpha=size / 6)


def _rate_in_step(
    system: System, start: State, controls: Stages, noise: Tensor | None
) -> Callable[[State, int], State]:
    """du/dt with the noise, at the start (0), the middle (1) or the end (2) of one step."""
    if isinstance(system, QuadraticSystem):
        forcing, damping = (x.unbind(-2) for x in forcing_and_damping(controls, noise))
        return lambda state, stage: system.tendency(state, forcing[stage], damping[stage])
    by_stage = {name: x.unbind(-2) for name, x in controls.items()}
    stages = [{name: x[stage] for name, x in by_stage.items()} for stage in range(3)]
    if noise is None:
        return lambda state, stage: system.rate_under(state, stages[stage])
    # The amplitude stays that of the start. One that followed the state would give Stratonovich's
    # solution, and not Itô's.
    push = noise * system.noise_under(start, stages[0]) if system.has_noise_function else noise
    return lambda state, stage: system.rate_under(state, stages[stage]) + push
