"""The slow manifold of one real mode, followed out to amplitudes at which its series diverges."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import pad

from statclosure.analysis.steady import factorised, newton
from statclosure.closures.manifold.invariant import InvariantManifold
from statclosure.closures.manifold.modal import ModalEquations
from statclosure.errors import ConvergenceError

_HALVINGS = 3
_STRIDES, _MOST_STRIDES = 16, 80  # to the amplitude at which the series' first terms balance


def slow_manifold(
    equations: ModalEquations, order: int, noise: float
) -> tuple[float, Float[Tensor, "degree site"]]:
    """A unit of amplitude, and the field that each of its powers brings, from the second on.

    On an invariant curve the flow is along the curve. With the mode itself as a guess of that
    direction, one sparse solve at each amplitude gives a curve; its tangent is a better guess for a
    second (Fraser's iteration). The polynomial is fitted to those points, as far out as `noise`
    can take the amplitude.
    """
    # Beyond this rate of decay, the stationary density is below about 1e-12 of its peak.
    decay = 2 * abs(float(equations.rates[0].real)) + 25 * noise**2
    stride = _natural_amplitude(equations, decay / 2) / _STRIDES
    amplitudes, fields = [], []
    for sign in (1, -1):
        reach = 0.0
        outward = sign * stride * np.arange(1, _MOST_STRIDES)
        for amplitude, growth, _ in _followed(equations, outward):
            reach = amplitude
            if abs(growth) > decay:
                break
        nodes = reach * np.sin(np.pi / 2 * np.arange(1, order + 1) / order)
        points = list(_followed(equations, nodes)) if reach else []
        if len(points) < order:
            raise ConvergenceError(
                "The slow manifold could not be followed. Try parameterization=invariant."
            )
        amplitudes += [amplitude for amplitude, *_ in points]
        fields += [field for *_, field in points]
    unit, degrees = max(map(abs, amplitudes)), torch.arange(2, order + 1).double()
    powers = (torch.tensor(amplitudes).double()[:, None] / unit) ** degrees
    return unit, torch.linalg.pinv(powers, rtol=1e-14) @ torch.stack(fields)


def _natural_amplitude(equations: ModalEquations, rate: float) -> float:
    """Where the quadratic or the cubic term of the amplitude's equation has this rate."""
    curved = InvariantManifold(equations).polynomial[2][0]
    mode, curved = (
        torch.eye(1, 1 + len(curved)).to(curved)[0],
        pad(curved, (1, 0)),
    )
    square = equations.quadratic(mode, mode)[0].abs()
    cube = (equations.quadratic(mode, curved) + equations.quadratic(curved, mode))[0].abs()
    return float(torch.min(rate / square, (rate / cube).sqrt()).nan_to_num(posinf=1.0))


def _followed(
    equations: ModalEquations, amplitudes: Iterable[float]
) -> Iterator[tuple[float, float, Tensor]]:
    """Each amplitude, its rate of growth and the unresolved field, until the curve is lost."""
    system, centre, mass = equations.system, equations.centre, equations.system.mass
    right, left = equations.modes.right[:, 0].real, equations.modes.left[0].real

    def on_curve(
        guess: Tensor, amplitude: float, direction: Tensor
    ) -> tuple[Tensor | None, Tensor]:
        """The state and speed at which the flow is along `direction`; and the tangent there."""
        push, tangent = torch.from_numpy(mass @ direction.numpy()), direction.clone()

        def correction(point: Tensor) -> Tensor:
            state, speed = point[:-1], point[-1]
            factors = factorised(system.jacobian(state))
            sides = torch.stack([system.residual(state) - speed * push, push], dim=1)
            change, along = torch.from_numpy(factors.solve(sides.numpy())).T
            tangent.copy_(along / (left @ along))
            faster = (left @ (state - centre - change) - amplitude) / (left @ along)
            return torch.cat([change + faster * along, faster[None]])

        return newton(guess, correction), tangent

    def onward(point: Tensor, tangent: Tensor, way: float, end: float, halvings: int) -> Any:
        first, turned = on_curve(point + pad(way * tangent, (0, 1)), end, right)
        if first is not None or not halvings:
            return first, turned
        first, turned = onward(point, tangent, way / 2, end - way / 2, halvings - 1)
        return (
            (None, turned) if first is None else onward(first, turned, way / 2, end, halvings - 1)
        )

    last, point, tangent = 0.0, torch.cat([centre, centre.new_zeros(1)]), right
    for amplitude in amplitudes:
        first, tangent = onward(point, tangent, amplitude - last, amplitude, _HALVINGS)
        if first is None or (second := on_curve(first, amplitude, tangent)[0]) is None:
            return
        last, point = amplitude, first
        yield amplitude, float(second[-1]) / amplitude, second[:-1] - centre - amplitude * right
