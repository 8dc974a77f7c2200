import torch

from statclosure import integrate
from statclosure.systems import ConceptualClimate, LotkaVolterra


def test_the_conceptual_models_products_conserve_energy():
    states = torch.randn(50, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    assert (states * ConceptualClimate().quadratic(states, states)).sum(dim=1).abs().max() < 1e-12


def test_the_species_have_the_published_point_of_coexistence():
    coexistence = torch.tensor([0.3013, 0.4586, 0.1307, 0.3557], dtype=torch.float64)
    assert LotkaVolterra()(0.0, coexistence).abs().max() < 1e-4


def test_compiled_euler_steps_are_eulers():
    system, state = LotkaVolterra(), torch.tensor([0.5, 0.2, 0.3, 0.7], dtype=torch.float64)
    ours = integrate(system, state, [0, 1], 0.1, method="euler", backend="compiled")[-1]
    for _ in range(10):
        state = state + 0.1 * system(0.0, state)
    torch.testing.assert_close(ours, state)
