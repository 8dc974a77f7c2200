"""How well a parameterization gives the unresolved modes of a true solution."""

from dataclasses import dataclass
from functools import reduce

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from statclosure.closures.manifold.parameterizations import Equations, Forms

Costs = Float[Tensor, "*batch unresolved"]

_TIMES_AT_ONCE = 512


@dataclass(frozen=True)
class Sums:
    """Sums over a record from which both costs follow for any τ (A.6). Those of parts add up."""

    gram: Complex[Tensor, "#unresolved term term"]
    cross: Complex[Tensor, "unresolved term"]
    energy: Float[Tensor, " unresolved"]

    @classmethod
    def of(cls, record: Complex[Tensor, "time mode"], equations: Equations) -> "Sums":
        def of_part(part: Tensor) -> Sums:
            terms, truth = (
                equations.terms(part[:, : equations.resolved]),
                part[:, equations.resolved :],
            )
            return cls(
                torch.einsum("tnk,tnl->nkl", terms, terms.conj()),
                torch.einsum("tn,tnk->nk", truth.conj(), terms),
                truth.abs().square().sum(dim=0),
            )

        return reduce(cls.__add__, map(of_part, record.split(_TIMES_AT_ONCE)))

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(self.gram + other.gram, self.cross + other.cross, self.energy + other.energy)

    def defect(self, forms: Forms) -> Costs:
        """Q_n = <|y_n - Φ_n|²> / <|y_n|²>, which is 1 for Galerkin."""
        shared = (forms.flatten(-2) * self.cross).sum(dim=-1).real
        return 1 + (self._energy_of(forms) - 2 * shared) / self.energy

    def energy_cost(self, forms: Forms) -> Costs:
        """J_n = |<|y_n|²> - <|Φ_n|²>| / <|y_n|²> (6.19)."""
        return (1 - self._energy_of(forms) / self.energy).abs()

    def _energy_of(self, forms: Forms) -> Costs:
        flat = forms.flatten(-2)
        return (torch.einsum("...nk,nkl->...nl", flat, self.gram) * flat.conj()).sum(dim=-1).real
