"""Rayleigh-Bénard convection in square cells, truncated to nine modes."""

from statclosure.checks import as_positive
from statclosure.systems.quadratic import Control, QuadraticSystem
from statclosure.systems.terms import spelled_out


class RayleighBenard(QuadraticSystem):
    """Nine modes of convection in square cells, C1 to C9.

    It is Equation 5.1 of Chekroun, Liu and McWilliams, after Reiterer and others (1998).

    Args:
        rayleigh: the reduced Rayleigh number. At 14.1 the flow is periodic, and at 14.22 chaotic.
        prandtl: the Prandtl number.
        wavenumber: that of the cells, horizontally.
    """

    control = Control("rayleigh", 0.5, 15.0)

    def __init__(
        self, rayleigh: float = 14.22, prandtl: float = 0.5, wavenumber: float = 0.5
    ) -> None:
        r, s = as_positive(rayleigh, "rayleigh"), as_positive(prandtl, "prandtl")
        a2 = as_positive(wavenumber, "wavenumber") ** 2
        b1, b2, b3 = (
            4 * (1 + a2) / (1 + 2 * a2),
            (1 + 2 * a2) / (2 + 2 * a2),
            2 * (1 - a2) / (1 + a2),
        )
        b4, b5, b6 = a2 / (1 + a2), 8 * a2 / (1 + 2 * a2), 4 / (1 + 2 * a2)
        # For each of C1 to C9: the factors of each term, and its weight.
        equations: list[dict[tuple[int, ...], float]] = [
            {(1,): -s * b1, (2, 4): -1, (4, 4): b4, (3, 5): b3, (7,): -s * b2},
            {(2,): -s, (1, 4): 1, (2, 5): -1, (4, 5): 1, (9,): -s / 2},
            {(3,): -s * b1, (2, 4): 1, (2, 2): -b4, (1, 5): -b3, (8,): s * b2},
            {(4,): -s, (2, 3): -1, (2, 5): -1, (4, 5): 1, (9,): s / 2},
            {(5,): -s * b5, (2, 2): 0.5, (4, 4): -0.5},
            {(6,): -b6, (2, 9): 1, (4, 9): -1},
            {(7,): -b1, (1,): -r, (5, 8): 2, (4, 9): -1},
            {(8,): -b1, (3,): r, (5, 7): -2, (2, 9): 1},
            {(9,): -1, (2,): -r, (4,): r, (2, 6): -2, (4, 6): 2, (4, 7): 1, (2, 8): -1},
        ]
        linear, quadratic = spelled_out(
            [{tuple(n - 1 for n in term): x for term, x in each.items()} for each in equations]
        )
        names = [f"C{n}" for n in range(1, 10)]
        super().__init__(linear=linear, quadratic=quadratic, variables=names)
