"""Charney and DeVore's flow over mountains, as Crommelin, Opsteegh and Verhulst (2004) give it."""

from math import pi, sqrt

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from statclosure.checks import as_numbers, as_positive
from statclosure.systems.quadratic import QuadraticSystem
from statclosure.systems.system import State
from statclosure.systems.terms import spelled_out

_WIDTH = 0.5  # b, of the channel


class CharneyDeVore(QuadraticSystem):
    """Six modes of a barotropic channel, which switches between zonal and blocked flow.

    x1 and x4 are zonal jets. (x2, x3) and (x5, x6) are the waves of the same two widths.

    Args:
        orography: γ, the height of the mountains.
        beta: β, the gradient of the planet's vorticity.
        friction: C, the rate at which the flow relaxes to the jets that drive it.
        jets: those jets, x1* and x4*.
        noise: the amplitude of white noise, as a number or for each variable.
    """

    def __init__(
        self,
        *,
        orography: float = 0.2,
        beta: float = 1.25,
        friction: float = 0.1,
        jets: ArrayLike = (0.95, -0.76095),
        noise: ArrayLike | Tensor = 0.008,
    ) -> None:
        b, friction = _WIDTH, as_positive(friction, "friction")
        orography, beta = as_numbers([orography, beta], "orography and beta")
        epsilon = 16 * sqrt(2) / (5 * pi)
        rows: list[dict[tuple[int, ...], float]] = []
        for m, (jet, cosine, sine), (other, its_cosine, its_sine) in (
            (1, (0, 1, 2), (3, 4, 5)),
            (2, (3, 4, 5), (3, 1, 2)),
        ):
            alpha = 8 * sqrt(2) * m**2 * (b**2 + m**2 - 1) / (pi * (4 * m**2 - 1) * (b**2 + m**2))
            delta = 64 * sqrt(2) * (b**2 - m**2 + 1) / (15 * pi * (b**2 + m**2))
            drag = 4 * sqrt(2) * orography * m * b / (pi * (4 * m**2 - 1))
            drift, lift = beta * b**2 / (b**2 + m**2), drag * m**2 / (b**2 + m**2)
            rows += [
                {(sine,): drag},
                {(0, sine): -alpha, (sine,): drift, (other, its_sine): -delta},
                {(0, cosine): alpha, (cosine,): -drift, (jet,): -lift, (other, its_cosine): delta},
            ]
        rows[3] |= {(1, 5): epsilon, (2, 4): -epsilon}
        linear, quadratic = spelled_out([row | {(n,): -friction} for n, row in enumerate(rows)])
        first, second = friction * as_numbers(jets, "jets").reshape(2)
        super().__init__(
            linear=linear,
            quadratic=quadratic,
            forcing=[first, 0, 0, second, 0, 0],
            noise=noise,
            variables=[f"x{n}" for n in range(1, 7)],
        )

    def random_states(
        self, count: int, generator: torch.Generator, dtype: torch.dtype = torch.float64
    ) -> State:
        return super().random_states(count, generator, dtype) / 4  # as large as the attractor
