"""Left and right eigenmodes: all of a small system, or the leading ones of a large one."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
import torch
from jaxtyping import Complex, Float
from torch import Tensor

from statclosure.analysis.arnoldi import leading_modes, left_vector
from statclosure.analysis.steady import factorised
from statclosure.errors import InputError
from statclosure.systems import System

# Rounding splits a repeated eigenvalue by about 1e-8, and its two vectors by as little.
_DEFECTIVE = 1e-7
_QUICKLY_DENSE, LARGEST_DENSE = 300, 1024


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


def modes_at(system: System, state: Float[Tensor, " site"], count: int | None = None) -> Eigenmodes:
    """The `count` leading modes of du/dt, or one more to complete a pair; by default all.

    The mass matrix is taken into `left`, which so projects both a state and its rate.
    """
    operator, mass = system.jacobian(state), system.mass
    if count is None or not _is_large(system, count):
        if system.size > LARGEST_DENSE:
            raise InputError(
                f"All the modes can be found for up to {LARGEST_DENSE} variables, not "
                f"{system.size:,}. Use model=stochastic_manifold, and set `parameterized` "
                f"below {system.size // 6}."
            )
        modes = eigenmodes(torch.from_numpy(operator.toarray()), _dense_mass(system))
        kept = slice(None if count is None else count + modes.splits_a_pair(count))
        values, right, left = modes.values[kept], modes.right[:, kept], modes.left[kept].numpy()
    else:
        values, right = map(torch.from_numpy, leading_modes(system, operator, count))
        pairs = zip(values.tolist(), right.T.numpy(), strict=True)
        left = np.stack([left_vector(operator, mass, *each) for each in pairs])
    right = right / system.length(right.T)
    # An eigenvector has no sign of its own, so its first large entry is made positive.
    large = right.abs() > 0.5 * right.abs().amax(dim=0)
    right = right / right.gather(0, large.int().argmax(dim=0)[None]).sgn()
    weighted = torch.from_numpy(left @ mass)
    return Eigenmodes(values, right, torch.linalg.solve(weighted @ right, weighted))


def growth_rates(system: System, state: Float[Tensor, " site"], least: int = 1) -> np.ndarray:
    """Eigenvalues by falling real part: all that grow, and no fewer than `least`."""
    operator = system.jacobian(state)
    if _is_large(system, least):
        return leading_modes(system, operator, least, floor=0.0)[0]
    values = scipy.linalg.eigvals(operator.toarray(), _dense_mass(system))
    return values[_by_real_part(values)]


def null_vectors(system: System, state: Float[Tensor, " site"]) -> tuple[Tensor, Tensor]:
    """The right and the left one of a Jacobian that is nearly singular, by inverse iteration."""
    factors, vectors = factorised(system.jacobian(state)), []
    for side in "NT":
        vector = np.random.default_rng(0).normal(size=system.size)
        for _ in range(3):
            vector = factors.solve(vector, trans=side)
            vector /= np.linalg.norm(vector)
        vectors.append(torch.from_numpy(vector))
    return vectors[0], vectors[1]


def _is_large(system: System, count: int) -> bool:
    return system.size > max(_QUICKLY_DENSE, 6 * count)


def _dense_mass(system: System) -> Tensor | None:
    has_own = type(system).mass is not System.mass
    return torch.from_numpy(system.mass.toarray()) if has_own else None


def _by_real_part(values: np.ndarray) -> np.ndarray:
    """The finite ones. LAPACK lists each pair together, upper first; one key keeps them so."""
    finite = np.flatnonzero(np.isfinite(values))
    keys = np.where(values.imag < 0, np.roll(values.real, 1), values.real)
    return finite[np.argsort(-keys[finite], kind="stable")]
