"""Ways to give the unresolved modes as a function Φ(ξ) of the resolved ones.

Each is a module from (..., resolved) to (..., unresolved) complex amplitudes.
"""

import math
from itertools import pairwise

import torch
from jaxtyping import Complex, Float
from torch import Tensor, nn

from statclosure.closures.manifold.fourier import FourierEquations
from statclosure.closures.manifold.modal import Modal, ModalEquations

Equations = ModalEquations | FourierEquations
Horizons = Float[Tensor, "*batch unresolved"]
Forms = Complex[Tensor, "*batch unresolved term term"]

_MANY = 500
_APART = 0.02  # τ times a gap between nodes, at which a third quotient keeps ten digits


class Parametric(nn.Module):
    """A quadratic form in (1, ξ) for each unresolved mode, with one tuned time τ_n for each."""

    def __init__(self, equations: Equations, horizons: Tensor | float) -> None:
        super().__init__()
        self.equations, unresolved = equations, equations.unresolved
        horizons = torch.as_tensor(horizons, dtype=torch.float64)
        self.horizons = nn.Parameter(horizons.detach().expand(unresolved).clone())

    @staticmethod
    def forms(equations: Equations, horizons: Horizons) -> Forms:
        raise NotImplementedError

    def forward(self, resolved: Modal) -> Modal:
        return self.equations.parameterize(self.forms(self.equations, self.horizons), resolved)


class LeadingInteraction(Parametric):
    """The leading-interaction approximation (4.34), in a form that holds at every resonance."""

    @staticmethod
    def forms(equations: Equations, horizons: Horizons) -> Forms:
        count, rates = equations.resolved, equations.rates.to(horizons.device)
        high, coupling = rates[count:, None, None], equations.couplings.to(rates)
        first, second = (each.to(rates) - high for each in equations.factor_rates)
        tau, both = horizons[..., None, None], first + second + high
        if isinstance(equations, FourierEquations):
            return _relaxed(-both, tau) * coupling
        forcing = equations.forcing.to(rates)
        one, two, three = _divided_differences(tau, both, first, -high)
        three = three + _divided_differences(tau, both, second, -high)[2]
        linear = (-two * (coupling + coupling.mT) * forcing[:count]).sum(dim=-1)
        constant = (-three * coupling * torch.outer(forcing[:count], forcing[:count])).sum((-2, -1))
        constant = constant + _relaxed(rates[count:], horizons) * forcing[count:]
        return _assemble(constant, linear, -one * coupling)


class QuasiStationary(Parametric):
    """The parametric quasi-stationary approximation (4.42); τ = ∞ gives the standard one."""

    @staticmethod
    def forms(equations: Equations, horizons: Horizons) -> Forms:
        count, rates = equations.resolved, equations.rates.to(horizons.device)
        weight = _relaxed(rates[count:], horizons)
        quadratic = weight[..., None, None] * equations.couplings.to(rates)
        if isinstance(equations, FourierEquations):
            return quadratic
        constant = weight * equations.forcing[count:].to(rates)
        return _assemble(constant, torch.zeros_like(quadratic[..., 0]), quadratic)


TUNED: dict[str, type[Parametric]] = {"lia": LeadingInteraction, "qsa": QuasiStationary}


def _assemble(constant: Tensor, linear: Tensor, quadratic: Tensor) -> Forms:
    top = torch.cat([constant[..., None], linear], dim=-1)[..., None, :]
    return torch.cat([top, nn.functional.pad(quadratic, (1, 0))], dim=-2)


def _relaxed(rates: Tensor, horizons: Horizons) -> Tensor:
    """(exp(β τ) - 1) / β, which is τ at β = 0 and -1 / β at τ = ∞."""
    exponent = rates * horizons.nan_to_num(posinf=0.0)
    is_small = exponent.abs() < 1e-8
    ratio = torch.where(is_small, 1 + exponent / 2, exponent.expm1() / (exponent + is_small))
    finite = ratio * horizons.nan_to_num(posinf=0.0)
    return torch.where(horizons.isinf(), -1 / rates, finite) if horizons.isinf().any() else finite


def _divided_differences(tau: Tensor, *nodes: Tensor) -> tuple[Tensor, ...]:
    """Those of exp(-τ x) at (0, x_1), (0, x_1, x_2) and so on.

    Quotients are quick for many at once, but cancel where two nodes nearly meet.
    """
    if math.prod(torch.broadcast_shapes(tau.shape, *(x.shape for x in nodes))) < _MANY:
        return _by_exponential(tau, *nodes).unbind(-1)
    points = torch.broadcast_tensors(nodes[0].new_zeros(()), *nodes)
    row, found, least = [torch.exp(-tau * x) for x in (0 * nodes[-1], *nodes)], [], []
    for order in range(1, len(points)):
        gaps = [high - low for low, high in zip(points, points[order:], strict=False)]
        row = [
            (b - a) / (gap + (gap == 0)) for (a, b), gap in zip(pairwise(row), gaps, strict=True)
        ]
        found.append(row[0])
        least += [gap.abs() for gap in gaps]
    meet = tau * torch.stack(least).amin(dim=0) < _APART
    exact = _by_exponential(*(x.expand_as(meet)[meet] for x in (tau, *nodes)))
    return torch.stack(found, dim=-1).index_put((meet,), exact).unbind(-1)


def _by_exponential(tau: Tensor, *nodes: Tensor) -> Tensor:
    """The same as the top row of a matrix exponential, in which nothing cancels."""
    tau, *spread = torch.broadcast_tensors(tau, *nodes)
    diagonal = nn.functional.pad(torch.stack(spread, dim=-1), (1, 0))
    matrix = torch.diag_embed(diagonal) + torch.ones(len(nodes)).diag(1).to(diagonal)
    return torch.linalg.matrix_exp(-tau[..., None, None] * matrix)[..., 0, 1:]
