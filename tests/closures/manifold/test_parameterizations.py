import numpy as np
import pytest
import torch

from statclosure import InputError
from statclosure.closures.manifold.backward_forward import BackwardForward
from statclosure.closures.manifold.invariant import InvariantManifold
from statclosure.closures.manifold.modal import ModalEquations
from statclosure.closures.manifold.parameterizations import (
    LeadingInteraction,
    QuasiStationary,
)
from statclosure.systems import QuadraticSystem

SPECTRA = {
    "plain": np.diag([0.4, -0.3, -1.5, -2.2]),
    "resonant": np.diag([-0.25, -0.5, -0.75, -1.0]),
    "zero": np.diag([0.0, 0.0, 0.0, -1.0]),
    "near zero": np.diag([1e-6, -1e-9, -2e-6, -1.0]),
    "complex": [[0.1, 2, 0, 0], [-2, 0.1, 0, 0], [0, 0, -1, 3], [0, 0, -3, -1]],
}
POINTS = torch.randn(3, 2, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))


def equations_of(spectrum, forced=True):
    random = np.random.default_rng(0)
    system = QuadraticSystem(
        linear=SPECTRA[spectrum],
        quadratic=random.normal(size=(4, 4, 4)),
        forcing=forced * random.normal(size=4),
    )
    return ModalEquations(system, torch.zeros(4), 2)


@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize("family", [LeadingInteraction, QuasiStationary])
def test_the_formulas_solve_the_backward_forward_system(spectrum, family):
    equations, horizons = equations_of(spectrum), [1.7, 0.6]
    reference = BackwardForward(equations, horizons, frozen=family is QuasiStationary)
    torch.testing.assert_close(
        family(equations, horizons)(POINTS), reference(POINTS), rtol=0, atol=1e-9
    )


@pytest.mark.parametrize("spectrum", SPECTRA)
def test_many_horizons_at_once_give_the_forms_and_slopes_of_each_alone(spectrum):
    equations = equations_of(spectrum)
    grid = torch.linspace(0, 2, 80).double().square()[:, None].repeat(1, 2).requires_grad_()
    together = LeadingInteraction.forms(equations, grid)
    alone = torch.cat([LeadingInteraction.forms(equations, each) for each in grid.split(8)])
    torch.testing.assert_close(together, alone, rtol=1e-9, atol=1e-9)
    slopes = (torch.autograd.grad(x.real.sum(), grid)[0] for x in (together, alone))
    torch.testing.assert_close(*slopes)


def test_the_families_run_from_galerkin_to_their_classical_limits():
    equations = equations_of("plain", forced=False)
    for family in (LeadingInteraction, QuasiStationary):
        assert family(equations, 0)(POINTS).abs().max() < 1e-7
    torch.testing.assert_close(
        LeadingInteraction(equations, 60)(POINTS), InvariantManifold(equations)(POINTS)
    )
    low = torch.nn.functional.pad(POINTS, (0, 2))
    balance = -equations.quadratic(low, low)[:, 2:] / equations.rates[2:]
    torch.testing.assert_close(QuasiStationary(equations, torch.inf)(POINTS), balance)


def test_gradients_reach_the_horizons_and_the_resolved_modes():
    equations = equations_of("resonant")
    horizons = torch.tensor([0.7, 1.3], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(
        lambda x: LeadingInteraction.forms(equations, x), [horizons], fast_mode=True
    )
    assert torch.autograd.gradcheck(
        LeadingInteraction(equations, 1), [POINTS.clone().requires_grad_()], fast_mode=True
    )


def test_the_centre_manifold_of_a_textbook_system():
    """x' = -xy, y' = -y + x² has y = x² + 2x⁴ + 12x⁶ + ..."""
    system = QuadraticSystem(
        linear=np.diag([0, -1]), quadratic=lambda u, v: [-u[0] * v[1], u[0] * v[0]]
    )
    manifold = InvariantManifold(ModalEquations(system, torch.zeros(2), 1), order=6)
    assert [term.item() for term in manifold.polynomial[2:]] == pytest.approx([1, 0, 2, 0, 12])


@pytest.mark.parametrize("order", [2, 3, 4])
def test_the_invariance_equation_holds_to_the_next_order(order):
    equations = equations_of("complex", forced=False)
    manifold, errors = InvariantManifold(equations, order), []
    for size in (1e-2, 5e-3):
        low = size * POINTS[0]
        state = torch.cat([low, manifold(low)])
        rate = equations.rates * state + equations.quadratic(state, state)
        along = (manifold(low + 1e-5 * rate[:2]) - manifold(low - 1e-5 * rate[:2])) / 2e-5
        errors.append((along - rate[2:]).norm().item())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order + 1, abs=0.1)


def test_impossible_manifolds_are_named():
    with pytest.raises(InputError, match="splits the complex pair"):
        ModalEquations(equations_of("complex").system, torch.zeros(4), 1)
    with pytest.raises(InputError, match="resonate at order 2"):
        InvariantManifold(equations_of("resonant", forced=False))
    with pytest.raises(InputError, match="needs a steady state"):
        InvariantManifold(equations_of("plain"))
