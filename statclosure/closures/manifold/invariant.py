"""Polynomial approximations of the invariant manifold of a steady state (Section 2)."""

import torch
from torch import Tensor, nn

from statclosure.checks import as_count, require_memory
from statclosure.closures.manifold.modal import Modal, ModalEquations, Polynomial
from statclosure.errors import InputError


class InvariantManifold(nn.Module):
    """Ψ_2 + ... + Ψ_order from the homological equations (2.70). Order 2 is h_2."""

    def __init__(self, equations: ModalEquations, order: int = 2) -> None:
        super().__init__()
        count, rates, order = (
            equations.resolved,
            equations.rates,
            as_count(order, "order", minimum=2),
        )
        require_memory(
            512.0 * equations.system.size * float(count) ** min(order, 99),
            f"A manifold of order {order}",
        )
        if equations.forcing.abs().max() > 1e-8 * rates.abs().max() * (1 + equations.centre.norm()):
            raise InputError("An invariant manifold needs a steady state as its centre.")
        # The terms of each degree, as (monomial, mode): of the state, and of B(state, state).
        state, products = {1: torch.eye(count, count + equations.unresolved, dtype=rates.dtype)}, {}
        sums = rates[:count]
        for degree in range(2, order + 1):
            products[degree] = torch.stack(
                [
                    equations.quadratic(state[part][:, None], state[degree - part]).flatten(0, 1)
                    for part in range(1, degree)
                ]
            ).sum(dim=0)
            known = products[degree]
            for part in range(2, degree):
                known = known - _derivative(
                    state[degree - part + 1], degree - part + 1, products[part][:, :count]
                )
            sums = (sums[:, None] + rates[:count]).flatten()
            gaps = sums[:, None] - rates[count:]
            if gaps.abs().min() < 1e-10 * rates.abs().max():
                raise InputError(
                    f"The eigenvalues resonate at order {degree}, so no such manifold exists. "
                    "The leading-interaction approximation holds at resonances."
                )
            state[degree] = nn.functional.pad(equations.respond(sums, known[:, count:]), (count, 0))
        self.equations, width = equations, equations.unresolved
        self.polynomial: Polynomial = [rates.new_zeros(count**degree, width) for degree in (0, 1)]
        self.polynomial += [state[degree][:, count:] for degree in range(2, order + 1)]

    def forward(self, resolved: Modal) -> Modal:
        return self.equations.parameterize(self.polynomial, resolved)


def _derivative(terms: Tensor, degree: int, direction: Tensor) -> Tensor:
    """DΨ(ξ) g(ξ) for a homogeneous Ψ of `degree`: g takes each of its slots in turn."""
    count = direction.shape[1]
    slots = (terms.reshape(count**slot, count, -1) for slot in range(degree))
    replaced = (torch.einsum("aib,gi->agb", each, direction) for each in slots)
    return torch.stack([each.reshape(-1, terms.shape[1]) for each in replaced]).sum(dim=0)
