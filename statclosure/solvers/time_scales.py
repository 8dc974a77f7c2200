"""A system's own time scales, from a short pilot run, for users who state none."""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from statclosure.errors import DivergenceError, InputError
from statclosure.solvers.integration import as_generator, integrate
from statclosure.systems.quadratic import QuadraticSystem, TimeScales

_MEMBERS, _STEPS, _ROUNDS, _RETRIES = 64, 2000, 3, 4


@lru_cache(maxsize=1)  # The solver and the dataset each ask.
def estimate_time_scales(system: QuadraticSystem) -> TimeScales:
    if system.time_scales is not None:
        return system.time_scales
    generator = as_generator(0)
    states = system.random_states(_MEMBERS, generator)
    for _ in range(_ROUNDS):
        step = 0.25 / _fastest_rate(system, states)
        span = [0.0, _STEPS * step]
        for retry in range(_RETRIES + 1):
            try:
                states = integrate(system, states, span, step, seed=generator)[:, -1]
                break
            except DivergenceError as error:
                if retry == _RETRIES:
                    raise InputError(
                        f"{system.name} blows up from a random start, so it has no equilibrium. "
                        "Check the signs of A and B."
                    ) from error
                step /= 4
    fastest = _fastest_rate(system, states)
    spread = float(states.var(dim=0).sum())
    typical = (float(system(0.0, states).var(dim=0).sum()) / spread) ** 0.5 if spread else 0.0
    interval = _round_down(0.28 / (typical or fastest))
    return TimeScales(
        interval, interval / max(2, int(np.ceil(2 * interval * fastest))), 400 * interval
    )


def _fastest_rate(system: QuadraticSystem, states: Tensor) -> float:
    """The largest eigenvalue of the linearised equations, in size, at a typical state."""
    direction, growth = states.roll(1, 0) + 1, []
    for _ in range(20):
        direction = direction / direction.norm(dim=-1, keepdim=True).clamp_min(1e-300)
        direction = (system(0.0, states + direction) - system(0.0, states - direction)) / 2
        growth.append(direction.norm(dim=-1).log())
    rate = float(torch.stack(growth[10:]).mean(dim=0).exp().quantile(0.9))
    if not rate > 0:
        raise InputError(f"{system.name} has no damping and no dynamics, so it has no equilibrium.")
    return rate


def _round_down(value: float) -> float:
    decade = 10.0 ** np.floor(np.log10(value))
    return float(f"{decade * max(x for x in (1, 2, 2.5, 5) if x * decade <= value * 1.001):.3g}")
