"""Left and right eigenmodes: all of a small system, or the leading ones of a large one."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
import torch
from jaxtyping import Complex, Float
from scipy.sparse.linalg import LinearOperator, eigs
from torch import Tensor

from statclosure.analysis.steady import factorised
from statclosure.errors import InputError
from statclosure.systems import QuadraticSystem

# Rounding splits a repeated eigenvalue by about 1e-8, and its two vectors by as little.
_DEFECTIVE = 1e-7
_QUICKLY_DENSE, LARGEST_DENSE = 300, 1024
# Modes that the first search finds beyond those that are wanted.
_SPARE = 28


@dataclass(frozen=True)
class Eigenmodes:
    """Solutions of A r = β M r, by falling real part, with conjugate pairs side by side.

    `right` has unit columns. `left` projects a rate, and `left @ M` a state: left M right = I.
    """

    values: Complex[Tensor, " mode"]
    right: Complex[Tensor, "site mode"]
    left: Complex[Tensor, "mode site"]

    def splits_a_pair(self, count: int) -> bool:
        return bool(self.values[:count].imag.sign().sum())


def eigenmodes(operator: Float[Tensor, "site site"], mass: Tensor | None = None) -> Eigenmodes:
    """The finite eigenmodes: a singular mass matrix leaves fewer than there are sites."""
    weight = np.eye(len(operator)) if mass is None else mass.numpy()
    values, left, right = scipy.linalg.eig(
        operator.numpy(), None if mass is None else weight, left=True
    )
    order = _by_real_part(values)
    right, left = right[:, order] / np.linalg.norm(right[:, order], axis=0), left[:, order].conj().T
    if np.linalg.svd(right, compute_uv=False)[-1] < _DEFECTIVE:
        raise InputError(
            "The linear part is defective: it has too few eigenvectors to expand a state in. "
            "Linearise about another state, or change a parameter slightly."
        )
    left = np.linalg.solve(left @ weight @ right, left)
    return Eigenmodes(*(torch.from_numpy(x.astype(complex)) for x in (values[order], right, left)))


def modes_at(
    system: QuadraticSystem, state: Float[Tensor, " site"], count: int | None = None
) -> Eigenmodes:
    """The `count` leading modes of du/dt, or one more to complete a pair; by default all.

    The mass matrix is taken into `left`, which so projects both a state and its rate.
    """
    operator, mass = system.jacobian(state), system.mass
    if count is None or not _is_large(system, count):
        if system.size > LARGEST_DENSE:
            raise InputError(
                f"All the modes can be found for up to {LARGEST_DENSE} variables, not "
                f"{system.size:,}. Use model=stochastic_manifold, and set `parameterized`."
            )
        modes = eigenmodes(torch.from_numpy(operator.toarray()), _dense_mass(system))
        kept = slice(None if count is None else count + modes.splits_a_pair(count))
        values, right, left = modes.values[kept], modes.right[:, kept], modes.left[kept].numpy()
    else:
        values, right = map(torch.from_numpy, _leading(system, operator, count))
        left = np.stack(
            [
                _left_of(operator, mass, *x)
                for x in zip(values.tolist(), right.T.numpy(), strict=True)
            ]
        )
    right = right / system.length(right.T)
    # An eigenvector has no sign of its own, so its first large entry is made positive.
    large = right.abs() > 0.5 * right.abs().amax(dim=0)
    right = right / right.gather(0, large.int().argmax(dim=0)[None]).sgn()
    weighted = torch.from_numpy(left @ mass)
    return Eigenmodes(values, right, torch.linalg.solve(weighted @ right, weighted))


def growth_rates(
    system: QuadraticSystem, state: Float[Tensor, " site"], least: int = 1
) -> np.ndarray:
    """Eigenvalues by falling real part: all that grow, and no fewer than `least`."""
    operator = system.jacobian(state)
    if _is_large(system, least):
        return _leading(system, operator, least, floor=0.0)[0]
    values = scipy.linalg.eigvals(operator.toarray(), _dense_mass(system))
    return values[_by_real_part(values)]


def null_vectors(system: QuadraticSystem, state: Float[Tensor, " site"]) -> tuple[Tensor, Tensor]:
    """The right and the left one of a Jacobian that is nearly singular, by inverse iteration."""
    factors, vectors = factorised(system.jacobian(state)), []
    for side in "NT":
        vector = np.random.default_rng(0).normal(size=system.size)
        for _ in range(3):
            vector = factors.solve(vector, trans=side)
            vector /= np.linalg.norm(vector)
        vectors.append(torch.from_numpy(vector))
    return vectors[0], vectors[1]


def _is_large(system: QuadraticSystem, count: int) -> bool:
    return system.size > max(_QUICKLY_DENSE, 6 * count)


def _dense_mass(system: QuadraticSystem) -> Tensor | None:
    has_own = type(system).mass is not QuadraticSystem.mass
    return torch.from_numpy(system.mass.toarray()) if has_own else None


def _by_real_part(values: np.ndarray) -> np.ndarray:
    """The finite ones. LAPACK lists each pair together, upper first; one key keeps them so."""
    finite = np.flatnonzero(np.isfinite(values))
    keys = np.where(values.imag < 0, np.roll(values.real, 1), values.real)
    return finite[np.argsort(-keys[finite], kind="stable")]


def _leading(
    system: QuadraticSystem, operator: Any, count: int, floor: float = -np.inf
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
        values, right = eigs(inverse, sought, v0=start, ncv=5 * sought // 2, tol=tolerance)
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


def _bounds(system: QuadraticSystem, operator: Any) -> tuple[float, float]:
    """On the frequency and the growth of a mode: the system's own, or else Bendixson's."""
    if system.highest_frequency is not None:
        return system.highest_frequency, 0.0
    skew, symmetric = (operator - operator.T) / 2, (operator + operator.T) / 2
    diagonal = symmetric.diagonal()
    return abs(skew).sum(axis=1).max(), (
        abs(symmetric).sum(axis=1) - abs(diagonal) + diagonal
    ).max()


def _left_of(operator: Any, mass: Any, value: complex, right: np.ndarray) -> np.ndarray:
    """Inverse iteration, which at an eigenvalue needs only two steps."""
    factors, left = factorised((operator - value * mass).astype(complex)), right.conj()
    for _ in range(2):
        left = factors.solve(mass.T @ left, trans="T")
        left /= np.linalg.norm(left)
    return left
