"""A system's own time scales, from a short pilot run, for users who state none."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from statclosure.errors import DivergenceError, InputError
from statclosure.solvers.integration import as_generator, integrate
from statclosure.systems.system import System, TimeScales

_MEMBERS, _STEPS, _ROUNDS, _RETRIES = 64, 2000, 3, 4
_SEPARATED = 2.0  # a ratio of time scales
_SMALL = 1e-2  # of the states' spread: a difference that float32 still resolves
# A noise that depends on the state is followed to weak order 1 alone, so its step is shorter.
_FINER_FOR_NOISE = 8
_MOST_STEPS_IN_INTERVAL = 2**16


def estimate_time_scales(system: System, important: Sequence[int] = ()) -> TimeScales:
    """The interval follows the `important` variables, or else all by their variance."""
    trained = b"".join(
        x.detach().cpu().double().to_dense().numpy().tobytes() for x in system.parameters()
    )
    return system.time_scales or _pilot(system, trained, tuple(important))


@lru_cache(maxsize=2)  # The solver and the dataset each ask.
@torch.no_grad()
def _pilot(system: System, trained: bytes, important: tuple[int, ...]) -> TimeScales:
    generator = as_generator(0)
    states = system.random_states(_MEMBERS, generator)
    for index in range(_ROUNDS):
        step = 0.25 / _fastest_rate(system, states, is_start=not index)
        span = [0.0, _STEPS * step]
        for retry in range(_RETRIES + 1):
            try:
                states = integrate(system, states, span, step, seed=generator)[:, -1]
                break
            except DivergenceError as error:
                if retry == _RETRIES:
                    raise _blow_up(system) from error
                step /= 4
    fastest = _fastest_rate(system, states)
    variances, changes = (
        x.var(dim=0)[list(important) or slice(None)] for x in (states, system(0.0, states))
    )
    spread = float(variances.sum())
    typical = (float(changes.sum()) / spread) ** 0.5 if spread else 0.0
    if spread:  # Fast variables that hold little of the variance must not set the interval.
        times = (variances / changes).sqrt().nan_to_num(posinf=0)
        slow = float(variances @ times) / spread
        typical = 1 / slow if slow * typical > _SEPARATED else typical
    if not system.has_quadratic_rate:
        # A system that comes to rest has no spread but that of rounding.
        typical = typical if spread > 1e-20 * float(states.square().mean()) else 0.0
    interval = _round_down(0.28 / (typical or fastest))
    steps = max(2, int(np.ceil(2 * interval * fastest)))
    steps *= _FINER_FOR_NOISE if system.has_noise_function else 1
    while not _survives_start(system, interval / steps):
        steps *= 2
        if steps > _MOST_STEPS_IN_INTERVAL:
            raise _blow_up(system)
    return TimeScales(interval, interval / steps, 400 * interval)


def _fastest_rate(system: System, states: Tensor, *, is_start: bool = False) -> float:
    """The largest eigenvalue of the linearised equations, in size, at a typical state."""
    # A central difference of any size is exact for quadratic equations, and for no others.
    reaches = [1.0] if system.has_quadratic_rate else [_small_reach(states)]
    if is_start and reaches != [1.0]:  # A rate that saturates may be flat at all of these states.
        reaches.append(float(states.abs().mean()) or 1.0)
    rate = float(np.fmax.reduce([_slope(system, states, reach) for reach in reaches]))
    if np.isnan(rate):
        raise _blow_up(system)
    if not rate > 0:
        raise InputError(f"{system.name} has no damping and no dynamics, so it has no equilibrium.")
    return rate


def _slope(system: System, states: Tensor, reach: float) -> float:
    """By power iteration, with differences over `reach` to either side."""
    direction, growth = states.roll(1, 0) + 1, []
    for _ in range(20):
        nudge = reach * direction / direction.norm(dim=-1, keepdim=True).clamp_min(1e-300)
        direction = (system(0.0, states + nudge) - system(0.0, states - nudge)) / (2 * reach)
        growth.append(direction.norm(dim=-1).log())
    return float(torch.stack(growth[10:]).mean(dim=0).exp().nanquantile(0.9))


def _survives_start(system: System, step: float) -> bool:
    """A rate may be far steeper where a spin-up begins than where it ends."""
    states, with_margin = (
        system.random_states(8 * _MEMBERS, as_generator(1)),
        step * (1 if system.has_quadratic_rate else 1.5),
    )
    try:
        integrate(system, states, [0.0, 50 * with_margin], with_margin)
    except DivergenceError:
        return False
    return True


def _small_reach(states: Tensor) -> float:
    return _SMALL * max(float(states.std(dim=0).mean()), _SMALL * float(states.abs().mean()), 1e-30)


def _blow_up(system: System) -> InputError:
    advice = (
        "Check the signs of A and B."
        if system.has_quadratic_rate
        else "Check the signs in its rate. If that is not defined for all states within ±2, give "
        "a subclass its own random_states."
    )
    return InputError(
        f"{system.name} blows up from a random start, so it has no equilibrium. {advice}"
    )


def _round_down(value: float) -> float:
    decade = 10.0 ** np.floor(np.log10(value))
    return float(f"{decade * max(x for x in (1, 2, 2.5, 5) if x * decade <= value * 1.001):.3g}")
