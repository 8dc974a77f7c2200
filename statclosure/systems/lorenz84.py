"""Lorenz's three-variable model of the general circulation (1984)."""

from numpy.typing import ArrayLike
from torch import Tensor

from statclosure.checks import as_numbers, as_positive
from statclosure.systems.quadratic import QuadraticSystem
from statclosure.systems.terms import spelled_out


class Lorenz84(QuadraticSystem):
    """A westerly wind X, and the two phases Y and Z of a chain of eddies.

        X' = -Y² - Z² - a X + a F,   Y' = X Y - b X Z - Y + G,   Z' = b X Y + X Z - Z

    Args:
        a: the wind's damping.
        b: how fast the wind carries the eddies.
        heating: F, the contrast between equator and pole.
        contrast: G, that between land and sea.
        noise: the amplitude of white noise, as a number or for each variable.
    """

    def __init__(
        self,
        *,
        a: float = 0.25,
        b: float = 4.0,
        heating: float = 8.0,
        contrast: float = 1.0,
        noise: ArrayLike | Tensor = 0.2,
    ) -> None:
        a, (b, heating, contrast) = (
            as_positive(a, "a"),
            as_numbers([b, heating, contrast], "b, heating and contrast"),
        )
        x, y, z = range(3)
        linear, quadratic = spelled_out(
            [
                {(y, y): -1, (z, z): -1, (x,): -a},
                {(x, y): 1, (x, z): -b, (y,): -1},
                {(x, y): b, (x, z): 1, (z,): -1},
            ]
        )
        forcing = [a * heating, contrast, 0.0]
        super().__init__(
            linear=linear, quadratic=quadratic, forcing=forcing, noise=noise, variables=list("XYZ")
        )
