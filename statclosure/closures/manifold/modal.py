"""A system written in the eigenmodes of its linearisation."""

from functools import cache

import numpy as np
import torch
from jaxtyping import Complex, Float
from torch import Tensor
from torch.nn.functional import pad

from statclosure.analysis.eigenmodes import Eigenmodes, modes_at
from statclosure.analysis.steady import factorised
from statclosure.checks import as_count
from statclosure.errors import InputError
from statclosure.systems import QuadraticSystem
from statclosure.systems.spectral import Modal

# For each degree from 0, the unresolved modes that each product of that many of ξ brings.
Polynomial = list[Complex[Tensor, "product unresolved"]]


def as_polynomial(forms: Complex[Tensor, "unresolved term term"] | Polynomial) -> Polynomial:
    """From quadratic forms in (1, ξ)."""
    if isinstance(forms, list):
        return forms
    linear = forms[:, 0, 1:] + forms[:, 1:, 0]
    return [forms[:, 0, :1].T, linear.T, forms[:, 1:, 1:].flatten(1).T]


def _overtaken(modes: Eigenmodes, cut: int) -> Eigenmodes:
    """With the last damped real mode before the cut, if there is one, moved behind it."""
    values, order = modes.values[:cut], list(range(len(modes.values)))
    for mode in ((values.imag == 0) & (values.real < 0)).nonzero()[-1:, 0].tolist():
        order.insert(cut, order.pop(mode))
    return Eigenmodes(modes.values[order], modes.right[:, order], modes.left[order])


class ModalEquations:
    """dy_n/dt = β_n y_n + Σ B_ij^n y_i y_j + F_n, for u = centre + Σ y_n e_n (eq. 5.9).

    The first `resolved` modes are ξ, and the next `parameterized`, by default all, follow them.
    A cut that would split a complex pair is refused, unless the pair `may_overtake` a real mode.
    """

    def __init__(
        self,
        system: QuadraticSystem,
        centre: Float[Tensor, " site"],
        resolved: int,
        parameterized: int | None = None,
        *,
        may_overtake: bool = False,
    ) -> None:
        self.system, self.centre = system, centre.double()
        self.resolved = resolved = as_count(resolved, "resolved")
        if resolved >= system.size:
            raise InputError(
                f"resolved must be below the system's {system.size} modes, not {resolved}."
            )
        count = None if parameterized is None else resolved + parameterized
        self.modes = modes_at(system, self.centre, count)
        if may_overtake and self.modes.splits_a_pair(resolved):
            self.modes = _overtaken(self.modes, resolved)
        if self.modes.splits_a_pair(resolved):
            raise InputError(
                f"A cut after mode {resolved} splits the complex pair with the eigenvalue "
                f"{self.modes.values[resolved - 1]:.3g}. Resolve one mode more, or one fewer."
            )
        self.rates = self.modes.values
        self.forcing = self.project(system(0.0, self.centre))
        self.unresolved = len(self.forcing) - resolved
        low = torch.eye(resolved, len(self.forcing), dtype=self.rates.dtype)
        # B_ij^n of the unresolved modes, as (n, i, j), and the rates β_i and β_j.
        self.couplings = self.quadratic(low[:, None], low).permute(2, 0, 1)[resolved:]
        self.factor_rates = self.rates[:resolved, None], self.rates[:resolved]

    def to_modes(self, states: Float[Tensor, "*batch site"]) -> Modal:
        return self.project(states - self.centre)

    def to_fields(self, modal: Modal) -> Complex[Tensor, "*batch site"]:
        return modal @ self.modes.right.T

    def to_states(self, modal: Modal) -> Float[Tensor, "*batch site"]:
        return self.centre + self.to_fields(modal).real

    def terms(self, resolved: Modal) -> Complex[Tensor, "*batch 1 term"]:
        """The products that a form weighs. Here all unresolved modes share them."""
        terms = pad(resolved, (1, 0), value=1.0)
        return (terms[..., :, None] * terms[..., None, :]).flatten(-2)[..., None, :]

    def parameterize(self, polynomial: Tensor | Polynomial, resolved: Modal) -> Modal:
        power, total = torch.ones_like(resolved[..., :1]), resolved.new_zeros(())
        for degree, terms in enumerate(as_polynomial(polynomial)):
            power = (power[..., :, None] * resolved[..., None, :]).flatten(-2) if degree else power
            total = total + power @ terms.to(power)
        return total

    def quadratic(self, left: Modal, right: Modal) -> Modal:
        first, second = self.to_fields(left), self.to_fields(right)
        product = self.system.quadratic  # A system's operators take real fields only.
        real = product(first.real, second.real) - product(first.imag, second.imag)
        imaginary = product(first.real, second.imag) + product(first.imag, second.real)
        return self.project(torch.complex(real, imaginary))

    def respond(self, rates: Complex[Tensor, " push"], pushes: Modal) -> Modal:
        """The unresolved modes under pushes on them that grow at these rates."""
        return pushes / (rates[:, None] - self.rates[self.resolved :])

    def project(self, fields: Tensor) -> Modal:
        return fields.to(self.modes.left) @ self.modes.left.T


class FieldEquations(ModalEquations):
    """All the modes of a large system at once: what is not resolved stays a field on the sites.

    Only a few eigenmodes are found. Sparse solves stand in for the others.
    """

    def to_fields(self, modal: Modal) -> Complex[Tensor, "*batch site"]:
        count = self.resolved
        return modal[..., :count] @ self.modes.right[:, :count].T + modal[..., count:]

    def respond(self, rates: Complex[Tensor, " push"], pushes: Modal) -> Modal:
        operator, mass = self.system.jacobian(self.centre), self.system.mass
        factors = cache(lambda rate: factorised(rate * mass - operator))
        fields = [
            factors(complex(f"{rate:.13g}")).solve(mass @ push)
            for rate, push in zip(rates.tolist(), pushes.numpy(), strict=True)
        ]
        return self.project(torch.from_numpy(np.stack(fields)))[..., self.resolved :]

    def project(self, fields: Tensor) -> Modal:
        low = super().project(fields)[..., : self.resolved]
        return torch.cat([low, fields - low @ self.modes.right[:, : self.resolved].T], dim=-1)
