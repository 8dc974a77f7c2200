"""A stochastic climate model of two slow and two fast variables."""

import numpy as np

from statclosure.checks import as_positive
from statclosure.systems.quadratic import QuadraticSystem
from statclosure.systems.terms import spelled_out


class ConceptualClimate(QuadraticSystem):
    """Two slow climate variables x1 and x2, driven by two fast and noisy ones, y1 and y2.

    It is Equation 6.1 of Kondrashov, Chekroun and Ghil, with y1 x1 in the term that it misprints.

    Args:
        eps: the time scale of y over that of x.
    """

    def __init__(self, eps: float = 0.5) -> None:
        eps, (x1, x2, y1, y2) = as_positive(eps, "eps"), range(4)
        linear, quadratic = spelled_out(
            [
                {(x1,): -0.2, (x2,): -1, (y1,): -1}
                | {(x1, x2): -1, (x2, x2): 1, (x2, y1): 0.25, (y1, y2): 0.25},
                {(x1,): 1, (x2,): -0.1, (y2,): 1, (x1, x1): 1, (x1, x2): -1, (x1, y1): 0.25},
                {(x1,): 1, (y1,): -1 / eps, (x1, x2): -0.5, (x1, y2): 0.25},
                {(x2,): -1, (y2,): -1 / eps, (x1, y1): -0.5},
            ]
        )
        super().__init__(
            linear=linear,
            quadratic=quadratic,
            forcing=[-0.25, 0, 0, 0],
            noise=np.eye(4)[:, 2:] / eps**0.5,
            variables=["x1", "x2", "y1", "y2"],
        )
