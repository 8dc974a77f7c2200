"""The leading eigenmodes of a large system, with no dense matrix."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from statclosure.analysis.steady import factorised
from statclosure.errors import ConvergenceError
from statclosure.systems import System

_SPARE = 28  # modes that the first search finds beyond those that are wanted


def leading_modes(
    system: System, operator: Any, count: int, floor: float = -np.inf
) -> tuple[np.ndarray, np.ndarray]:
    """The `count` leading ones, and any more above `floor`, by Arnoldi's method.

    It finds those in a disc round a shift. The disc grows until it holds every eigenvalue that is
    as far right as these and no faster than the highest frequency. Those of a singular mass matrix
    are infinitely far away.
    """
    mass, (frequency, growth) = system.mass, _bounds(system, operator)
    shift, sought = max(2 * frequency, growth, 1e-3), count + _SPARE
    factors = factorised(operator - shift * mass)
    inverse = LinearOperator(operator.shape, lambda x: factors.solve(mass @ x), dtype=float)
    start = inverse @ np.random.default_rng(0).normal(size=system.size)
    while True:
        tolerance = 0 if floor == -np.inf else 1e-8
        try:
            values, right = eigs(inverse, sought, v0=start, ncv=5 * sought // 2, tol=tolerance)
        except ArpackError as error:
            raise ConvergenceError(f"The modes of {system.name} were not found: {error}") from error
        radius, upper = 1 / abs(values).min(), values.imag <= 0
        values = shift + 1 / values
        edge = max(np.sort(values.real)[-count], floor)
        if abs(complex(shift - edge, frequency)) < radius or 4 * sought > system.size:
            break
        sought = 3 * sought // 2
    count = max(count, int((values.real > floor).sum()) if floor > -np.inf else 0)
    values, right = values[upper], right[:, upper]
    order = np.argsort(-values.real)
    order = np.repeat(order, 1 + (values[order].imag != 0))
    order = order[: count + int((order[count : count + 1] == order[count - 1]).sum())]
    is_lower = np.r_[False, order[1:] == order[:-1]]
    values, right = (np.where(is_lower, x.conj(), x) for x in (values[order], right[:, order]))
    return values, right


def _bounds(system: System, operator: Any) -> tuple[float, float]:
    """On the frequency and the growth of a mode: the system's own, or else Bendixson's."""
    if system.highest_frequency is not None:
        return system.highest_frequency, 0.0
    skew, symmetric = (operator - operator.T) / 2, (operator + operator.T) / 2
    diagonal = symmetric.diagonal()
    growth = abs(symmetric).sum(axis=1) - abs(diagonal) + diagonal
    return abs(skew).sum(axis=1).max(), growth.max()


def left_vector(operator: Any, mass: Any, value: complex, right: np.ndarray) -> np.ndarray:
    """Inverse iteration, which at an eigenvalue needs only two steps."""
    factors, left = factorised((operator - value * mass).astype(complex)), right.conj()
    for _ in range(2):
        left = factors.solve(mass.T @ left, trans="T")
        left /= np.linalg.norm(left)
    return left
