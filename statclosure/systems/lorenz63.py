"""Lorenz's three-variable model of convection (1963)."""

from statclosure.checks import as_positive
from statclosure.systems.quadratic import Control, QuadraticSystem
from statclosure.systems.terms import spelled_out


class Lorenz63(QuadraticSystem):
    """x' = σ (y - x), y' = ρ x - y - x z, z' = x y - β z.

    Args:
        sigma: σ, the Prandtl number.
        rho: ρ, the heating. Rest is unstable above 1.
        beta: β, the damping of z.
    """

    control = Control("rho", 0.2, 30.0)

    def __init__(self, sigma: float = 10.0, rho: float = 28.0, beta: float = 8 / 3) -> None:
        sigma, rho, beta = map(as_positive, (sigma, rho, beta), ("sigma", "rho", "beta"))
        x, y, z = range(3)
        linear, quadratic = spelled_out(
            [
                {(y,): sigma, (x,): -sigma},
                {(x,): rho, (y,): -1, (x, z): -1},
                {(x, y): 1, (z,): -beta},
            ]
        )
        super().__init__(linear=linear, quadratic=quadratic, variables=list("xyz"))
