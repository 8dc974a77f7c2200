"""Linearisation, steady states and eigenmodes."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
import torch
from jaxtyping import Complex, Float
from torch import Tensor

from statclosure.errors import InputError
from statclosure.systems import QuadraticSystem

# Rounding splits a repeated eigenvalue by about 1e-8, and its two vectors by as little.
_DEFECTIVE = 1e-7
_NEWTON_STEPS = 50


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
    finite = np.flatnonzero(np.isfinite(values))
    # LAPACK lists each pair together, the upper one first. One key for both keeps them so.
    keys = np.where(values.imag < 0, np.roll(values.real, 1), values.real)
    order = finite[np.argsort(-keys[finite], kind="stable")]
    right, left = right[:, order] / np.linalg.norm(right[:, order], axis=0), left[:, order].conj().T
    if np.linalg.svd(right, compute_uv=False)[-1] < _DEFECTIVE:
        raise InputError(
            "The linear part is defective: it has too few eigenvectors to expand a state in. "
            "Linearise about another state, or change a parameter slightly."
        )
    left = np.linalg.solve(left @ weight @ right, left)
    return Eigenmodes(*(torch.from_numpy(x.astype(complex)) for x in (values[order], right, left)))


def jacobian(system: QuadraticSystem, state: Float[Tensor, " site"]) -> Float[Tensor, "site site"]:
    """Central differences are exact for a quadratic system."""
    unit = torch.eye(system.size).to(state)
    return (system(0.0, state + unit) - system(0.0, state - unit)).T / 2


def steady_state(system: QuadraticSystem, guess: Float[Tensor, " site"]) -> Float[Tensor, " site"]:
    """Newton's method."""
    state = guess.double()
    for _ in range(_NEWTON_STEPS):
        change, failure = torch.linalg.solve_ex(jacobian(system, state), system(0.0, state))
        if failure:
            break
        state = state - change
        if change.norm() <= 1e-12 * (1 + state.norm()):
            return state
    raise InputError(
        f"Newton's method found no steady state of {system.name} from this guess: "
        f"the residual is still {system(0.0, state).norm():.3g}."
    )
