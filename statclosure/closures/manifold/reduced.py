"""The closed equations of the resolved modes (5.10), as a system that `integrate` can solve."""

import copy
from collections.abc import Sequence

import torch
from jaxtyping import Float
from torch import Tensor

from statclosure.closures.manifold.modal import ModalEquations
from statclosure.closures.manifold.parameterizations import Forms, monomials
from statclosure.systems.quadratic import QuadraticSystem, State

# The unresolved modes as a polynomial: (unresolved, term, ..., term), over the terms (1, ξ).
Manifold = tuple[ModalEquations, Forms]


class ReducedSystem(QuadraticSystem):
    """Closures side by side, with states of shape (..., closure, member, resolved).

    A state holds the real and imaginary parts of the resolved modes. With a `bound`, a closure
    that runs away stays finite, so that the others in a screening can go on. The system's noise
    is projected on the modes of the first closure. For a single closure, that axis may be left out.
    """

    bound: float | None = None
    centres: Tensor
    projections: Tensor
    lifts: Tensor
    own_forcing: Tensor
    own_damping: Tensor

    def __init__(self, manifolds: Sequence[Manifold]) -> None:
        first, polynomial = manifolds[0]
        projections, lifts = zip(*(_in_real_numbers(*each) for each in manifolds), strict=True)
        super().__init__(size=first.resolved, noise=projections[0].T @ first.system.noise_matrix)
        self.full = copy.deepcopy(first.system)
        self.degree = polynomial.ndim - 1
        tensors = {
            "centres": torch.stack([equations.centre for equations, _ in manifolds])[:, None],
            "projections": torch.stack(projections),
            "lifts": torch.stack(lifts),
        } | dict(zip(("own_forcing", "own_damping"), first.system.drivers(), strict=True))
        for name, tensor in tensors.items():
            self.register_buffer(name, tensor)

    def reduce(self, states: Float[Tensor, "member site"]) -> State:
        return (states.to(self.centres) - self.centres) @ self.projections

    def lift(self, state: State) -> Float[Tensor, "*batch closure member site"]:
        """The full state on the manifold (5.11)."""
        state = state if self.bound is None else state.clamp(-self.bound, self.bound)
        return monomials(state, self.degree) @ self.lifts

    def lift_runs(self, runs: Float[Tensor, "closure member time resolved"]) -> Tensor:
        return torch.stack([self.lift(member) for member in runs.unbind(1)], dim=1)

    def tendency(self, state: State, forcing: State, damping: State) -> State:
        rate = self.full.tendency(self.lift(state), self.own_forcing, self.own_damping)
        return (rate @ self.projections).reshape(state.shape) + forcing


def _in_real_numbers(equations: ModalEquations, polynomial: Forms) -> tuple[Tensor, Tensor]:
    """The projection on the real coordinates, and the full state as a polynomial in them."""
    count, modes = equations.resolved, equations.modes
    # ξ = x @ pairing: the two coordinates of a pair are its upper mode's real and imaginary parts.
    pairing = torch.eye(count, dtype=modes.right.dtype)
    for upper in (modes.values[:count].imag > 0).nonzero()[:, 0].tolist():
        pairing[upper : upper + 2, upper : upper + 2] = torch.tensor([[1, 1], [1j, -1j]])
    projection = (modes.left[:count].T @ pairing.inverse()).real

    lift = torch.tensordot(modes.right[:, count:], polynomial, dims=1)
    constant = (0,) * (polynomial.ndim - 2)
    lift[:, *constant] += torch.cat([equations.centre[:, None], modes.right[:, :count]], dim=1)
    for _ in range(polynomial.ndim - 1):
        lift = torch.tensordot(
            lift, torch.block_diag(pairing.new_ones(1, 1), pairing), dims=([1], [1])
        )
    return projection, lift.flatten(1).T.real
