"""The closed equations of the resolved modes (5.10), as a system that `integrate` can solve."""

from collections.abc import Callable
from functools import cached_property

import torch
from jaxtyping import Float
from torch import Tensor

from statclosure.closures.manifold.fourier import FourierEquations, ReducedWaves
from statclosure.closures.manifold.modal import ModalEquations, monomials
from statclosure.closures.manifold.parameterizations import Equations, Forms
from statclosure.systems.program import Program, Rows
from statclosure.systems.quadratic import QuadraticSystem, State

_STATES_AT_ONCE = 256


class ReducedSystem(QuadraticSystem):
    """A state holds the real and imaginary parts of the resolved modes.

    The full state is a combination of a few patterns, with the weights (1, state, polynomials in
    the state). The rate is a quadratic form in those weights, so its cost is free of the full size.

    Args:
        polynomial: the unresolved modes, as (unresolved, term, ..., term) over the terms (1, ξ).
    """

    projection: Tensor
    patterns: Tensor
    polynomials: Tensor
    forms: Tensor

    def __init__(self, equations: ModalEquations, polynomial: Forms) -> None:
        system, count = equations.system, equations.resolved
        projection, resolved, curved = _in_real_numbers(equations, polynomial)
        noise = projection.T @ system.noise_matrix if system.stochastic else 0.0
        super().__init__(size=count, noise=noise)
        self.degree = polynomial.ndim - 1
        weights, strengths, shapes = torch.linalg.svd(curved, full_matrices=False)
        needed = strengths > 1e-13 * strengths[0]
        patterns = torch.cat([equations.centre[None], resolved, shapes[needed]])
        self.register_buffer("projection", projection)
        self.register_buffer("patterns", patterns)
        self.register_buffer("polynomials", (weights * strengths)[:, needed])
        self.register_buffer("forms", _projected_rate(system, patterns, projection))

    def reduce(self, states: Float[Tensor, "*batch site"]) -> State:
        return (states.to(self.patterns) - self.patterns[0]) @ self.projection

    def lift(self, state: State) -> Float[Tensor, "*batch site"]:
        """The full state on the manifold (5.11)."""
        return self._weights(state) @ self.patterns

    def tendency(self, state: State, forcing: State, damping: State) -> State:
        weights = self._weights(state)
        halfway = (weights @ self.forms.flatten(0, 1).T).unflatten(-1, (self.size, -1))
        return (halfway * weights[..., None, :]).sum(dim=-1) + forcing

    @cached_property
    def program(self) -> Program:
        program = Program(self.size)
        terms = torch.cat([program.one, program.state])
        power: Rows = terms
        for _ in range(self.degree - 2):
            power = program.add_products(*torch.cartesian_prod(power, terms).T)
        forms = self.polynomials.cpu().T.unflatten(1, (len(power), len(terms)))
        weights = torch.cat([terms, program.add_forms(forms, power, terms)])
        program.add_sums(program.add_forms(self.forms.cpu(), weights, weights), program.forcing)
        return program

    def _weights(self, state: State) -> Tensor:
        return torch.cat(
            [monomials(state, 1), monomials(state, self.degree) @ self.polynomials], -1
        )


def reduced_system(equations: Equations, polynomial: Forms) -> ReducedSystem | ReducedWaves:
    if isinstance(equations, FourierEquations):
        return ReducedWaves(equations, polynomial)
    return ReducedSystem(equations, polynomial)


def in_pieces(lift: Callable[[Tensor], Tensor], states: Tensor) -> Tensor:
    """Lift a few states at a time, so that their monomials stay small."""
    flat = states.flatten(0, -2)
    first = lift(flat[:1])
    lifted = first.new_empty(len(flat), first.shape[-1])
    for begin in range(0, len(flat), _STATES_AT_ONCE):
        lifted[begin : begin + _STATES_AT_ONCE] = lift(flat[begin : begin + _STATES_AT_ONCE])
    return lifted.unflatten(0, states.shape[:-1])


def _in_real_numbers(equations: ModalEquations, polynomial: Forms) -> tuple[Tensor, Tensor, Tensor]:
    """The projection on real coordinates; their patterns; and the pattern of each monomial."""
    count, modes = equations.resolved, equations.modes
    # ξ = x @ pairing: the two coordinates of a pair are its upper mode's real and imaginary parts.
    pairing = torch.eye(count, dtype=modes.right.dtype)
    for upper in (modes.values[:count].imag > 0).nonzero()[:, 0].tolist():
        pairing[upper : upper + 2, upper : upper + 2] = torch.tensor([[1, 1], [1j, -1j]])
    curved = torch.tensordot(modes.right[:, count:], polynomial, dims=1)
    for _ in range(polynomial.ndim - 1):
        curved = torch.tensordot(
            curved, torch.block_diag(pairing.new_ones(1, 1), pairing), dims=([1], [1])
        )
    projection = modes.left[:count].T @ pairing.inverse()
    return projection.real, (pairing @ modes.right[:, :count].T).real, curved.flatten(1).T.real


def _projected_rate(system: QuadraticSystem, patterns: Tensor, projection: Tensor) -> Tensor:
    """The form whose value at w, with w_0 = 1, is the projected rate at the state w @ patterns."""
    centre, others = patterns[0], patterns[1:]
    # Central differences are exact for a quadratic system.
    linear = (system(0.0, centre + others) - system(0.0, centre - others)) / 2
    forms = patterns.new_zeros(len(patterns), len(patterns), projection.shape[1])
    forms[0] = torch.cat([system(0.0, centre)[None], linear]) @ projection
    for row, pattern in enumerate(others, start=1):
        forms[row, 1:] = system.quadratic(pattern, others) @ projection
    return forms.permute(2, 0, 1).contiguous()
