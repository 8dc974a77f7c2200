"""The closed equations of the resolved modes (5.10), as a system that `integrate` can solve."""

from collections import Counter
from collections.abc import Callable
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import torch
from jaxtyping import Complex, Float
from torch import Tensor
from torch.nn.functional import pad

from statclosure.closures.manifold.fourier import FourierEquations, ReducedWaves
from statclosure.closures.manifold.modal import ModalEquations, Polynomial, as_polynomial
from statclosure.closures.manifold.parameterizations import Equations, Forms
from statclosure.systems.forced import ForcedSystem
from statclosure.systems.program import Program
from statclosure.systems.quadratic import QuadraticSystem, State

_STATES_AT_ONCE = 256

# The field that each product of a state's entries adds. A product is its sorted indices.
Patterns = dict[tuple[int, ...], Float[Tensor, " site"]]


class Memory(NamedTuple):
    rates: Float[Tensor, "entry entry"]
    patterns: Patterns


class ReducedSystem(ForcedSystem):
    """A state holds the real and imaginary parts of the resolved modes.

    The full state is a combination of a few patterns, with the weights (1, state, polynomials in
    the state). The rate is a quadratic form in those weights, so its cost is free of the full size.

    Args:
        memory: further entries of the state, with linear equations, that the polynomials may use.
    """

    projection: Tensor
    patterns: Tensor
    polynomials: Tensor
    forms: Tensor
    scales: Tensor
    factors: Tensor

    def __init__(
        self,
        equations: ModalEquations,
        polynomial: Forms | Polynomial,
        memory: Memory | None = None,
    ) -> None:
        system, count, pairing = equations.system, equations.resolved, pairing_of(equations)
        rates, further = memory or Memory(torch.zeros(0, 0).double(), {})
        projection = pad((equations.modes.left[:count].T @ pairing.inverse()).real, (0, len(rates)))
        straight = pad((pairing @ equations.modes.right[:, :count].T).real, (0, 0, 0, len(rates)))
        curved = _in_real_numbers(equations, as_polynomial(polynomial))
        noise = projection.T @ system.noise_matrix if system.stochastic else 0.0
        super().__init__(size=count + len(rates), noise=noise)
        scales = pad(
            torch.full([count], _radius(straight, curved)).double(), (0, len(rates)), value=1.0
        )
        curved |= further
        products = _with_their_factors(curved)
        self.degrees = list(Counter(map(len, products[1:])).values())
        places = {each: place for place, each in enumerate(products)}
        factors = [(places[each[:-1]], each[-1]) for each in products[1:]]
        fields = [curved.get(x, 0 * straight[0]) * scales[list(x)].prod() for x in products]
        weights, strengths, shapes = torch.linalg.svd(torch.stack(fields), full_matrices=False)
        needed = strengths > 1e-13 * strengths[0]
        patterns = torch.cat([equations.centre[None], straight, shapes[needed]])
        forms = _projected_rate(system, patterns, projection)
        forms[count:, 0, 1 + count : 1 + self.size] = rates
        self.register_buffer("projection", projection)
        self.register_buffer("patterns", patterns)
        self.register_buffer("polynomials", (weights * strengths)[:, needed])
        self.register_buffer("forms", forms)
        self.register_buffer("scales", scales)
        self.register_buffer("factors", torch.tensor(factors))

    def reduce(self, states: Float[Tensor, "*batch site"]) -> State:
        return (states.to(self.patterns) - self.patterns[0]) @ self.projection

    def lift(self, state: State) -> Float[Tensor, "*batch site"]:
        """The full state on the manifold (5.11): the resolved modes, and the rectification."""
        return self._weights(state) @ self.patterns

    def tendency(self, state: State, forcing: State, damping: State) -> State:
        weights = self._weights(state)
        halfway = (weights @ self.forms.flatten(0, 1).T).unflatten(-1, (self.size, -1))
        return (halfway * weights[..., None, :]).sum(dim=-1) + forcing

    @cached_property
    def program(self) -> Program:
        program = Program(self.size)
        products, scales = program.one, self.scales.cpu()
        for earlier, entry in (each.T for each in self.factors.cpu().split(self.degrees)):
            higher = program.add_products(
                products[earlier], program.state[entry], 1 / scales[entry]
            )
            products = torch.cat([products, higher])
        curved = program.add_forms(self.polynomials.cpu().T[:, None], program.one, products)
        weights = torch.cat([program.one, program.state, curved])
        program.add_sums(program.add_forms(self.forms.cpu(), weights, weights), program.forcing)
        return program

    def _weights(self, state: State) -> Tensor:
        products, scaled = torch.ones_like(state[..., :1]), state / self.scales
        for earlier, entry in (each.T for each in self.factors.split(self.degrees)):
            products = torch.cat([products, products[..., earlier] * scaled[..., entry]], dim=-1)
        return torch.cat([products[..., :1], state, products @ self.polynomials], dim=-1)


def reduced_system(equations: Equations, polynomial: Any) -> ReducedSystem | ReducedWaves:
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


def pairing_of(equations: ModalEquations) -> Complex[Tensor, "resolved resolved"]:
    """ξ = state @ pairing: a pair's two entries are its upper mode's real and imaginary parts."""
    pairing = torch.eye(equations.resolved, dtype=equations.rates.dtype)
    for upper in (equations.rates[: equations.resolved].imag > 0).nonzero()[:, 0].tolist():
        pairing[upper : upper + 2, upper : upper + 2] = torch.tensor([[1, 1], [1j, -1j]])
    return pairing


def _in_real_numbers(equations: ModalEquations, polynomial: Polynomial) -> Patterns:
    count, pairing, patterns = equations.resolved, pairing_of(equations), {}  # type: ignore[var-annotated]
    for degree, terms in enumerate(polynomial):
        for axis in range(degree):
            terms = (pairing @ terms.reshape(count**axis, count, -1)).reshape(count**degree, -1)
        fields = equations.to_fields(pad(terms, (count, 0))).real
        for factors, field in zip(product(range(count), repeat=degree), fields, strict=True):
            key = tuple(sorted(factors))
            patterns[key] = patterns.get(key, 0) + field
    return patterns


def _radius(straight: Tensor, curved: Patterns) -> float:
    """Where a high power first rivals the linear term. In that unit, no power overflows."""
    sizes = [(len(key), float(field.norm() / straight.norm())) for key, field in curved.items()]
    return min((size ** (1 / (1 - n)) for n, size in sizes if n > 2 and size), default=1.0)


def _with_their_factors(patterns: Patterns) -> list[tuple[int, ...]]:
    """The products by degree. Each is an earlier one times one entry."""
    every = {key[:length] for key in patterns for length in range(len(key) + 1)}
    return sorted(every, key=lambda key: (len(key), key))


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
