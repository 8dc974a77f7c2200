"""A system written in the eigenmodes of its linearisation."""

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from statclosure.analysis.eigenmodes import eigenmodes, jacobian
from statclosure.checks import as_count
from statclosure.errors import InputError
from statclosure.systems import QuadraticSystem
from statclosure.systems.spectral import Modal


def monomials(resolved: Tensor, degree: int = 2) -> Tensor:
    """All products of `degree` of (1, ξ_1, ..., ξ_m), along the last axis."""
    terms = power = torch.nn.functional.pad(resolved, (1, 0), value=1.0)
    for _ in range(degree - 1):
        power = (power[..., :, None] * terms[..., None, :]).flatten(-2)
    return power


class ModalEquations:
    """dy_n/dt = β_n y_n + Σ B_ij^n y_i y_j + F_n, for u = centre + Σ y_n e_n (eq. 5.9).

    The first `resolved` modes are ξ, and the others are to be parameterized.
    """

    def __init__(
        self, system: QuadraticSystem, centre: Float[Tensor, " site"], resolved: int
    ) -> None:
        self.system, self.centre = system, centre.double()
        self.resolved = resolved = as_count(resolved, "resolved")
        self.modes = eigenmodes(jacobian(system, self.centre))
        if resolved >= system.size:
            raise InputError(
                f"resolved must be below the system's {system.size} modes, not {resolved}."
            )
        if self.modes.splits_a_pair(resolved):
            raise InputError(
                f"A cut after mode {resolved} splits the complex pair with the eigenvalue "
                f"{self.modes.values[resolved - 1]:.3g}. Resolve one mode more, or one fewer."
            )
        self.rates = self.modes.values
        self.forcing = self._project(system(0.0, self.centre))
        low = torch.eye(resolved, system.size, dtype=self.rates.dtype)
        # B_ij^n of the unresolved modes, as (n, i, j), and the rates β_i and β_j.
        self.couplings = self.quadratic(low[:, None], low).permute(2, 0, 1)[resolved:]
        self.factor_rates = self.rates[:resolved, None], self.rates[:resolved]
        self.unresolved = len(self.rates) - resolved

    def to_modes(self, states: Float[Tensor, "*batch site"]) -> Modal:
        return self._project(states - self.centre)

    def to_states(self, modal: Modal) -> Float[Tensor, "*batch site"]:
        return self.centre + (modal @ self.modes.right.T).real

    def terms(self, resolved: Modal) -> Complex[Tensor, "*batch 1 term"]:
        """The products that a form weighs. Here all unresolved modes share them."""
        return monomials(resolved)[..., None, :]

    def parameterize(self, polynomial: Tensor, resolved: Modal) -> Modal:
        return monomials(resolved, polynomial.ndim - 1) @ polynomial.to(resolved).flatten(1).T

    def quadratic(self, left: Modal, right: Modal) -> Modal:
        first, second = (each @ self.modes.right.T for each in (left, right))
        product = self.system.quadratic  # A system's operators take real fields only.
        real = product(first.real, second.real) - product(first.imag, second.imag)
        imaginary = product(first.real, second.imag) + product(first.imag, second.real)
        return self._project(torch.complex(real, imaginary))

    def _project(self, fields: Tensor) -> Modal:
        return fields.to(self.modes.left) @ self.modes.left.T
