"""The exported step of a closure whose equations are a system, by the solvers' own steppers."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from statclosure.closures.one_step import Named, OneStep
from statclosure.solvers import exponential, runge_kutta
from statclosure.solvers.step_plan import plan
from statclosure.systems.system import State, System

_STEPPERS: dict[str, Any] = {
    "rk4": runge_kutta.advance,
    "euler": runge_kutta.advance_by_euler,
} | {name: partial(exponential.advance, name) for name in exponential.METHODS}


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
    """The map over a time, in torch, under a given mean of the amplitude times dW/dt."""
    time = np.array([0, duration])
    stretches = list(
        plan(system.without_noise(), like, time, step, None, precision=0.0, output_size=1)
    )

    def move(state: State, noise: Tensor | None) -> State:
        for moves in stretches:
            if noise is not None:
                moves = replace(moves, noise=noise.expand(len(moves.sizes), -1, -1))
            state, outputs = _STEPPERS[method](system, state, moves)
        return outputs[..., -1, :]

    return move


def named_variables(names: Sequence[Any] | None) -> dict[str, dict[str, Any]]:
    return {"variables": {"names": list(names)}} if names else {}
