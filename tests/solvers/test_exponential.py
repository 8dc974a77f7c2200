import numpy as np
import pytest
import torch

from statclosure import InputError, integrate
from statclosure.systems import KuramotoSivashinsky, Lorenz96
from statclosure.systems.descriptions import from_description

SYSTEM = KuramotoSivashinsky(viscosity=1, instability=1, length=22, points=32)
X = 2 * torch.pi * torch.arange(32).double() / 32
START = X.cos() * (1 + X.sin()) + 0.3 * (3 * X).sin()


def test_the_rate_of_one_wave_by_hand():
    k = 2 * 2 * np.pi / 22
    exact = (k**2 - k**4) * (2 * X).sin() - k * (2 * X).sin() * (2 * X).cos()
    torch.testing.assert_close(SYSTEM(0.0, (2 * X).sin()), exact)
    torch.testing.assert_close(
        SYSTEM.linear(START) + SYSTEM.quadratic(START, START), SYSTEM(0.0, START)
    )


@pytest.mark.parametrize(
    ("method", "order"), [("etdrk4", 4), ("ifrk4", 4), ("semi_implicit_euler", 1)]
)
@pytest.mark.parametrize("forcing", [0.0, lambda t: t.cos() * X.sin()])
def test_each_method_has_its_order(method, order, forcing):
    system = SYSTEM.driven(forcing=forcing, damping=0.1 * callable(forcing))
    exact = integrate(system, START, [0, 1], 5e-4, method="rk4")
    coarse, fine = (
        (integrate(system, START, [0, 1], x, method=method) - exact).norm() for x in (0.005, 0.0025)
    )
    assert (coarse / fine).log2().item() == pytest.approx(order, abs=0.3)


def test_regime_a_has_its_published_norm_and_keeps_its_mean():
    system = from_description(KuramotoSivashinsky().describe())
    start = system.random_states(16, torch.Generator().manual_seed(0))
    runs = integrate(system, start, np.r_[0, np.arange(1, 3, 0.02)])[:, 1:]
    assert (system.rates > 0).sum() == 31
    assert runs.mean(dim=-1).abs().max() < 1e-12
    assert (runs.norm(dim=-1) * system.cell_size**0.5).mean() == pytest.approx(20.82, rel=0.01)


def test_gradients_and_single_precision():
    start = START.clone().requires_grad_()
    assert torch.autograd.gradcheck(
        lambda x: integrate(SYSTEM, x, [0, 0.5]), [start], fast_mode=True
    )
    torch.testing.assert_close(
        integrate(SYSTEM, START.float(), [0, 1]), integrate(SYSTEM, START, [0, 1]).float()
    )


def test_a_system_with_no_diagonal_part_is_refused():
    with pytest.raises(InputError, match="etdrk4 needs a spectral system"):
        integrate(Lorenz96(), torch.ones(40), [0, 1], method="etdrk4")
