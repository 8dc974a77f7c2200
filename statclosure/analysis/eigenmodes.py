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
# The leading modes are picked from this many more of those that are nearest to the shift.
_SPARE = 12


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
    """Eigenvalues by falling real part: those that grow, and some that decay."""
    operator, count = system.jacobian(state), max(least, 4)
    while _is_large(system, count):
        values = _leading(system, operator, count, tolerance=1e-9)[0]
        if values[-2].real < 0:
            return values
        count *= 2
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
    system: QuadraticSystem, operator: Any, count: int, tolerance: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """Arnoldi's method on (A - shift M)⁻¹ M, to which the infinite eigenvalues are zero."""
    mass, shift = system.mass, system.spectral_shift
    factors = factorised(operator - shift * mass)
    inverse = LinearOperator(operator.shape, lambda x: factors.solve(mass @ x), dtype=float)
    start, sought = np.random.default_rng(0).normal(size=system.size), 2 * count + _SPARE
    values, right = eigs(inverse, sought, v0=inverse @ start, ncv=3 * sought, tol=tolerance)
    values, right = shift + 1 / values[values.imag <= 0], right[:, values.imag <= 0]
    order = np.argsort(-values.real)
    order = np.repeat(order, 1 + (values[order].imag != 0))
    order = order[: count + (order[count - 1] == order[count])]
    is_lower = np.r_[False, order[1:] == order[:-1]]
    values, right = (np.where(is_lower, x.conj(), x) for x in (values[order], right[:, order]))
    return values, right


def _left_of(operator: Any, mass: Any, value: complex, right: np.ndarray) -> np.ndarray:
    """Inverse iteration, which at an eigenvalue needs only two steps."""
    factors, left = factorised((operator - value * mass).astype(complex)), right.conj()
    for _ in range(2):
        left = factors.solve(mass.T @ left, trans="T")
        left /= np.linalg.norm(left)
    return left
