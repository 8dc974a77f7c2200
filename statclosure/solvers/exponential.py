"""Methods that solve a stiff diagonal linear part apart from the rest."""

from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor

from statclosure.solvers.step_plan import StepPlan
from statclosure.solvers.stepping import Stages, follow, with_noise
from statclosure.systems.spectral import Modal, SpectralSystem
from statclosure.systems.system import State

# The rest of the rate, at the start (0), the middle (1) or the end (2) of a step.
Rest = Callable[[Modal, int], Modal]
Scheme = Callable[[Modal, Rest], Modal]

_CONTOUR_POINTS = 64


def advance(
    method: str,
    system: SpectralSystem,
    state: State,
    moves: StepPlan,
    directions: Tensor | None = None,
) -> tuple[State, Tensor]:
    """The same as `runge_kutta.advance`, by one of the METHODS."""
    start, overrides = system.to_modes(state), system.overrides
    is_driven = moves.is_driven or moves.noise is not None

    @cache
    def scheme(size: float) -> Scheme:
        # The weights need complex128, which not every device has.
        return METHODS[method](size * system.eigenvalues.cpu().to(torch.complex128), size, start)

    def step(modal: Modal, size: float, controls: Stages, noise: Tensor | None) -> Modal:
        controls = with_noise(controls, noise)
        forcing, damping = controls["forcing"], controls["damping"]

        def rest(modal: Modal, stage: int) -> Modal:
            if overrides:  # The rest is then all of the subclass's rate but the stiff part.
                now = {name: x[..., stage, :] for name, x in controls.items()}
                rate = system.rate_under(system.to_states(modal), now)
                return system.to_modes(rate) - system.eigenvalues.to(modal) * modal
            if not is_driven:
                return system.nonlinear(modal)
            drive = forcing[..., stage, :] - damping[..., stage, :] * system.to_states(modal)
            return system.nonlinear(modal) + system.to_modes(drive)

        return scheme(size)(modal, rest)

    return follow(moves, step, start, directions, system.to_states)


def _exponential_runge_kutta(growth: Tensor, size: float, like: Tensor) -> Scheme:
    """ETDRK4 of Cox and Matthews, of order 4.

    Its weights cancel near zero, so each is averaged over a circle (Kassam and Trefethen). A
    radius much below 1 would bring the cancellation back.
    """
    turns = (torch.arange(_CONTOUR_POINTS).double() + 0.5) / _CONTOUR_POINTS
    z = growth[:, None] + torch.exp(2j * torch.pi * turns)
    halfway, early, middle, late = (
        (size * weight).mean(dim=-1).to(like)
        for weight in (
            ((z / 2).exp() - 1) / z,
            (-4 - z + z.exp() * (4 - 3 * z + z**2)) / z**3,
            2 * (2 + z + z.exp() * (z - 2)) / z**3,
            (-4 - 3 * z - z**2 + z.exp() * (4 - z)) / z**3,
        )
    )
    half, whole = (growth / 2).exp().to(like), growth.exp().to(like)

    def scheme(modal: Modal, rest: Rest) -> Modal:
        first, drifted = rest(modal, 0), half * modal
        guess = drifted.addcmul(halfway, first)
        second = rest(guess, 1)
        third = rest(drifted.addcmul(halfway, second), 1)
        fourth = rest((half * guess).addcmul(halfway, 2 * third - first), 2)
        moved = (whole * modal).addcmul(early, first).addcmul(middle, second + third)
        return moved.addcmul(late, fourth)

    return scheme


def _integrating_factor(growth: Tensor, size: float, like: Tensor) -> Scheme:
    """RK4 for exp(-rates t) y, of order 4."""
    half = (growth / 2).exp().to(like)

    def scheme(modal: Modal, rest: Rest) -> Modal:
        drifted, first = half * modal, half * rest(modal, 0)
        second = rest(drifted + size / 2 * first, 1)
        third = rest(drifted + size / 2 * second, 1)
        fourth = rest(half * (drifted + size * third), 2)
        return half * (drifted + size / 6 * (first + 2 * (second + third))) + size / 6 * fourth

    return scheme


def _semi_implicit_euler(growth: Tensor, size: float, like: Tensor) -> Scheme:
    """Backward in the linear part and forward in the rest, of order 1."""
    factor = (1 / (1 - growth)).to(like)
    return lambda modal, rest: factor * modal.add(rest(modal, 0), alpha=size)


METHODS = {
    "etdrk4": _exponential_runge_kutta,
    "ifrk4": _integrating_factor,
    "semi_implicit_euler": _semi_implicit_euler,
}
