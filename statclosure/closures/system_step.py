"""The exported step of a closure whose equations are a system, by the solvers' own steppers."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import numpy as np
from torch import Tensor

from statclosure.closures.one_step import Named, OneStep
from statclosure.solvers import exponential, runge_kutta
from statclosure.solvers.step_plan import plan
from statclosure.systems.spectral import SpectralSystem
from statclosure.systems.system import State, System


def system_step(
    system: System,
    start: State,
    observe: Callable[[State], Tensor],
    names: Sequence[Any] | None,
    *,
    step: float,
    method: str = "rk4",
) -> OneStep:
    """One step of the solver. Its output is what `observe` gives, with these names, if any."""
    move = flow_under_noise(system, start, step, step=step, method=method)
    amplitude = system.noise_matrix.to(start) if system.stochastic else None

    def advance(state: Named, _: Named, noise: Tensor) -> tuple[Named, Named]:
        rate = None if amplitude is None else noise @ (amplitude.T / step**0.5)
        reduced = move(state["reduced"], rate)
        return {"reduced": reduced}, {"variables": observe(reduced)}

    noises = 0 if amplitude is None else amplitude.shape[1]
    return OneStep(advance, {"reduced": start}, step, noises=noises, notes=named_variables(names))


def flow_under_noise(
    system: System, like: State, duration: float, *, step: float, method: str
) -> Callable[[State, Tensor | None], State]:
    """The map over a time, which a graph can follow, under a mean of the amplitude times dW/dt."""
    time = np.array([0, duration])
    moves = [
        (size, {name: x[..., move, :, :].clone() for name, x in each.controls.items()})
        for each in plan(
            system.without_noise(), like, time, step, None, precision=0.0, output_size=1
        )
        for move, size in enumerate(each.sizes.tolist())
        if size
    ]
    take: Any  # the step, which takes states `there` and `back`
    there: Any
    back: Any
    if method in runge_kutta.STEPS:
        take, there, back = runge_kutta.STEPS[method], _same, _same
    else:
        assert isinstance(system, SpectralSystem)
        take, there, back = exponential.step, system.to_modes, system.to_states
        is_driven = system.is_driven or system.stochastic
        setting = cache(partial(exponential.setting, method, system, there(like), is_driven))
        moves = [(setting(size), controls) for size, controls in moves]

    def move(state: State, noise: Tensor | None) -> State:
        state = there(state)
        for weights, controls in moves:
            state = take(system, state, weights, controls, noise)
        return back(state)

    return move


def _same(state: State) -> State:
    return state


def named_variables(names: Sequence[Any] | None) -> dict[str, dict[str, Any]]:
    return {"variables": {"names": list(names)}} if names else {}
