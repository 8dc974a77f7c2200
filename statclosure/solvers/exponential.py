"""Methods that solve a stiff diagonal linear part apart from the rest."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from statclosure.solvers.step_plan import StepPlan
from statclosure.solvers.stepping import Stages, follow, with_noise
from statclosure.systems.spectral import Modal, SpectralSystem
from statclosure.systems.system import State

# The rest of the rate, at the start (0), the middle (1) or the end (2) of a step.
Rest = Callable[[Modal, int], Modal]

_CONTOUR_POINTS = 64


class Method(NamedTuple):
    weights: Callable[[Tensor, float], tuple[Tensor, ...]]  # from a step's growth and its size
    scheme: Callable[..., Modal]  # from the modes, the rest of the rate, and those weights


class _Setting(NamedTuple):
    scheme: Callable[..., Modal]
    weights: list[Tensor]
    has_overrides: bool
    is_driven: bool


def advance(
    method: str,
    system: SpectralSystem,
    state: State,
    moves: StepPlan,
    directions: Tensor | None = None,
) -> tuple[State, Tensor]:
    """The same as `runge_kutta.advance`, by one of the METHODS."""
    start, is_driven = system.to_modes(state), moves.is_driven or moves.noise is not None
    weights = partial(setting, method, system, start, is_driven)
    return follow(system, moves, step, weights, start, directions, system.to_states)


def setting(
    method: str, system: SpectralSystem, like: Modal, is_driven: bool, size: float
) -> _Setting:
    """All that a `step` of this size needs."""
    weights, scheme = METHODS[method]
    # The weights need complex128, which not every device has.
    growth = size * system.eigenvalues.cpu().to(torch.complex128)
    converted = [each.to(like) for each in weights(growth, size)]
    return _Setting(scheme, converted, bool(system.overrides), is_driven)


def step(
    system: SpectralSystem, modal: Modal, setting: _Setting, controls: Stages, noise: Tensor | None
) -> Modal:
    controls = with_noise(controls, noise)
    forcing, damping = controls["forcing"], controls["damping"]

    def rest(modal: Modal, stage: int) -> Modal:
        if setting.has_overrides:  # The rest is then all of the subclass's rate but the stiff part.
            now = {name: x[..., stage, :] for name, x in controls.items()}
            rate = system.rate_under(system.to_states(modal), now)
            return system.to_modes(rate) - system.eigenvalues.to(modal) * modal
        if not setting.is_driven:
            return system.nonlinear(modal)
        drive = forcing[..., stage, :] - damping[..., stage, :] * system.to_states(modal)
        return system.nonlinear(modal) + system.to_modes(drive)

    return setting.scheme(modal, rest, *setting.weights)


def _runge_kutta_weights(growth: Tensor, size: float) -> tuple[Tensor, ...]:
    """They cancel near zero, so each is averaged over a circle (Kassam and Trefethen).

    A radius much below 1 would bring the cancellation back.
    """
    turns = (torch.arange(_CONTOUR_POINTS).double() + 0.5) / _CONTOUR_POINTS
    z = growth[:, None] + torch.exp(2j * torch.pi * turns)
    on_circle = (
        ((z / 2).exp() - 1) / z,
        (-4 - z + z.exp() * (4 - 3 * z + z**2)) / z**3,
        2 * (2 + z + z.exp() * (z - 2)) / z**3,
        (-4 - 3 * z - z**2 + z.exp() * (4 - z)) / z**3,
    )
    return (growth / 2).exp(), growth.exp(), *((size * x).mean(dim=-1) for x in on_circle)


def _runge_kutta(modal: Modal, rest: Rest, *weights: Tensor) -> Modal:
    """ETDRK4 of Cox and Matthews, of order 4."""
    half, whole, halfway, early, middle, late = weights
    first, drifted = rest(modal, 0), half * modal
    guess = drifted.addcmul(halfway, first)
    second = rest(guess, 1)
    third = rest(drifted.addcmul(halfway, second), 1)
    fourth = rest((half * guess).addcmul(halfway, 2 * third - first), 2)
    moved = (whole * modal).addcmul(early, first).addcmul(middle, second + third)
    return moved.addcmul(late, fourth)


def _integrating_factor_weights(growth: Tensor, size: float) -> tuple[Tensor, ...]:
    return (growth / 2).exp(), *(torch.full_like(growth, size / n) for n in (1, 2, 6))


def _integrating_factor(modal: Modal, rest: Rest, *weights: Tensor) -> Modal:
    """RK4 for exp(-rates t) y, of order 4."""
    half, size, halfway, sixth = weights
    drifted, first = half * modal, half * rest(modal, 0)
    second = rest(drifted.addcmul(halfway, first), 1)
    third = rest(drifted.addcmul(halfway, second), 1)
    fourth = rest(half * drifted.addcmul(size, third), 2)
    return (half * drifted.addcmul(sixth, first + 2 * (second + third))).addcmul(sixth, fourth)


def _semi_implicit_weights(growth: Tensor, size: float) -> tuple[Tensor, ...]:
    return 1 / (1 - growth), size / (1 - growth)


def _semi_implicit_euler(modal: Modal, rest: Rest, kept: Tensor, gain: Tensor) -> Modal:
    """Backward in the linear part and forward in the rest, of order 1."""
    return (kept * modal).addcmul(gain, rest(modal, 0))


METHODS = {
    "etdrk4": Method(_runge_kutta_weights, _runge_kutta),
    "ifrk4": Method(_integrating_factor_weights, _integrating_factor),
    "semi_implicit_euler": Method(_semi_implicit_weights, _semi_implicit_euler),
}
