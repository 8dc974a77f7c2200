from math import pi, sqrt

import pytest
import torch

from statclosure import integrate
from statclosure.systems import (
    CharneyDeVore,
    ConceptualClimate,
    Lorenz84,
    LotkaVolterra,
    TwoScaleLorenz96,
)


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


def test_lorenz84_follows_its_equations():
    x, y, z = state = torch.tensor([0.7, -1.3, 0.4], dtype=torch.float64)
    rates = [
        -(y**2) - z**2 - 0.25 * x + 0.25 * 8,
        x * y - 4 * x * z - y + 1,
        4 * x * y + x * z - z,
    ]
    torch.testing.assert_close(Lorenz84()(0.0, state), torch.stack(rates))


def test_charney_devore_follows_its_equations():
    def coefficients(m, b=0.5):
        return (
            8 * sqrt(2) / pi * m**2 / (4 * m**2 - 1) * (b**2 + m**2 - 1) / (b**2 + m**2),
            1.25 * b**2 / (b**2 + m**2),
            64 * sqrt(2) / (15 * pi) * (b**2 - m**2 + 1) / (b**2 + m**2),
            0.2 * 4 * m / (4 * m**2 - 1) * sqrt(2) * b / pi,
            0.2 * 4 * m**3 / (4 * m**2 - 1) * sqrt(2) * b / (pi * (b**2 + m**2)),
        )

    (a1, b1, d1, tilde1, g1), (a2, b2, d2, tilde2, g2) = map(coefficients, (1, 2))
    state = torch.tensor([0.9, 0.2, -0.15, -0.5, -0.3, 0.25], dtype=torch.float64)
    x1, x2, x3, x4, x5, x6 = state
    rates = [
        tilde1 * x3 - 0.1 * (x1 - 0.95),
        -(a1 * x1 - b1) * x3 - 0.1 * x2 - d1 * x4 * x6,
        (a1 * x1 - b1) * x2 - g1 * x1 - 0.1 * x3 + d1 * x4 * x5,
        tilde2 * x6 - 0.1 * (x4 + 0.76095) + 16 * sqrt(2) / (5 * pi) * (x2 * x6 - x3 * x5),
        -(a2 * x1 - b2) * x6 - 0.1 * x5 - d2 * x4 * x3,
        (a2 * x1 - b2) * x5 - g2 * x4 - 0.1 * x6 + d2 * x4 * x2,
    ]
    torch.testing.assert_close(CharneyDeVore()(0.0, state), torch.stack(rates))
