import numpy as np
import pytest
import torch

from statclosure import InputError, integrate
from statclosure.closures.manifold.fourier import FourierEquations, ReducedWaves
from statclosure.closures.manifold.horizons import optimal_horizons
from statclosure.closures.manifold.modal import ModalEquations
from statclosure.closures.manifold.parameterizations import LeadingInteraction, QuasiStationary
from statclosure.closures.manifold.reduced import ReducedSystem
from statclosure.systems import KuramotoSivashinsky

SYSTEM = KuramotoSivashinsky(viscosity=1, instability=1, length=22, points=32)
EQUATIONS = FourierEquations(SYSTEM, 4)


@pytest.fixture(scope="module")
def record():
    start = SYSTEM.random_states(1, torch.Generator().manual_seed(0))[0]
    return integrate(SYSTEM, start, np.r_[0, np.arange(50, 250)])[1:]


@pytest.mark.parametrize("family", [LeadingInteraction, QuasiStationary])
def test_the_closure_in_waves_is_the_one_in_dense_eigenmodes(family, record):
    dense, tau = ModalEquations(SYSTEM, torch.zeros(32), 9), torch.tensor(0.3).double()
    closures = (
        ReducedWaves(EQUATIONS, family.forms(EQUATIONS, tau.expand(4))),
        ReducedSystem(dense, family.forms(dense, tau.expand(23))),
    )
    first, *others = (
        each.lift(integrate(each, each.reduce(record[:3]), [0, 1], 0.05, backend=backend))
        for each in closures
        for backend in ("torch", "compiled")
    )
    for other in others:
        torch.testing.assert_close(other, first)


@pytest.mark.parametrize("cost", ["defect", "energy"])
def test_the_optimal_weights_are_the_closed_form_ones(cost, record):
    modal = EQUATIONS.to_modes(record)
    low = EQUATIONS.to_states(modal[:, :4])
    push, true = EQUATIONS.to_modes(SYSTEM.quadratic(low, low))[:, 4:], modal[:, 4:]
    shared = (true * push.conj()).real if cost == "defect" else true.abs().square()
    exact = (shared.sum(0) / push.abs().square().sum(0)) ** (1 if cost == "defect" else 0.5)
    found = optimal_horizons(QuasiStationary, EQUATIONS, record, longest=20, cost=cost)
    rates = EQUATIONS.rates[4:].real
    torch.testing.assert_close(
        (rates * found).expm1() / rates, exact.minimum(-1 / rates), rtol=1e-5, atol=0
    )


def test_a_cut_beyond_the_grid_is_refused():
    with pytest.raises(InputError, match="below the grid's 15 wavenumbers"):
        FourierEquations(SYSTEM, 15)
