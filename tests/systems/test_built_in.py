import pytest
import torch

from statclosure import integrate
from statclosure.systems import ConceptualClimate, LotkaVolterra, TwoScaleLorenz96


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


def test_two_scale_lorenz96_follows_its_equations():
    system = TwoScaleLorenz96(forcing=18)
    state = system.random_states(1, torch.Generator().manual_seed(0))[0]
    x, y = state[:8], state[8:]
    slow = [
        x[k - 1] * (x[(k + 1) % 8] - x[k - 2]) - x[k] + 18 - y[32 * k : 32 * k + 32].sum()
        for k in range(8)
    ]
    fast = [
        100 * y[(j + 1) % 256] * (y[j - 1] - y[(j + 2) % 256]) - 10 * y[j] + x[j // 32]
        for j in range(256)
    ]
    torch.testing.assert_close(system(0.0, state), torch.stack(slow + fast))


def test_two_scale_lorenz96_has_its_known_climate():
    system = TwoScaleLorenz96()
    start = system.random_states(64, torch.Generator().manual_seed(0), torch.float32)
    slow = integrate(system, start, [0, *range(10, 60)])[:, 1:, :8]
    assert float(slow.mean()) == pytest.approx(3.77, abs=0.05)
    assert float(slow.var()) == pytest.approx(25.7, abs=0.4)
