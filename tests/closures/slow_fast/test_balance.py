import numpy as np
import pytest
import torch

from statclosure import BalanceManifold, DivergenceError, InputError, integrate
from statclosure.analysis.scores import defect
from statclosure.closures.slow_fast import regression
from statclosure.closures.slow_fast.oscillators import DrivenBalance, Oscillators
from statclosure.systems import Lorenz80, QuadraticSystem, RayleighBenard


@pytest.fixture(scope="module")
def balance():
    return BalanceManifold(Lorenz80())


def random_oscillators(waves, slow, generator):
    def draw(*shape):
        return 0.03 * torch.randn(*shape, dtype=torch.complex128, generator=generator)

    network = draw(waves, waves, 1 + slow), 0.1 + draw(waves), draw(waves, waves)
    return Oscillators.of_waves(*network, draw(waves).abs(), depth=0.5, rate=0.01)


def test_the_model_and_its_balance_have_the_checked_values(balance):
    system = Lorenz80()
    tenth_day = integrate(system, system.hadley_state(), [0, 80])[-1, 3:6]
    assert tenth_day.tolist() == pytest.approx([1.0193, -0.4631, 0.0187], abs=1e-3)
    waves, _ = balance(torch.tensor([0.5, -0.3, 0.2], dtype=torch.float64))
    assert waves.tolist() == pytest.approx([-0.04147089, -0.03242994, -0.00574283], abs=1e-7)


def test_the_quasi_geostrophic_map_is_the_textbook_one(balance):
    slow, c = torch.tensor([0.5, -0.3, 0.2], dtype=torch.float64), 0.75**0.5
    waves, heights = balance.quasi_geostrophic(slow)
    expected = [(2 * c * -0.06 - 0.3027) / 9, (-2 * c * 0.1 - c * 0.2) / 9, -c * 0.3 / 25]
    assert waves.tolist() == pytest.approx(expected)
    torch.testing.assert_close(heights, slow)


def test_slow_chaos_lies_on_the_balance_manifold():
    system = Lorenz80(0.0697)
    run, balance = (
        integrate(system, system.hadley_state(), np.arange(2400))[832:],
        BalanceManifold(system),
    )
    assert defect(balance(run[:, 3:6])[0], run[:, :3]) < 1e-5
    assert defect(balance.quasi_geostrophic(run[:, 3:6])[0], run[:, :3]) > 1e-3


@pytest.mark.parametrize(("waves", "slow"), [(1, 2), (2, 1), (4, 3)])
def test_any_system_stays_on_its_heights_and_the_kernel_agrees(waves, slow):
    generator, size = torch.Generator().manual_seed(waves), 2 * waves + slow
    x, z, y = torch.arange(size).split([waves, waves, slow])
    linear, quadratic = (0.1 * torch.randn((size,) * n, generator=generator) for n in (2, 3))
    linear[x, z], linear[z, x] = 1.0, -4.0
    quadratic[:waves, waves : 2 * waves] = quadratic[:waves, :, waves : 2 * waves] = 0
    quadratic[waves:, :waves, :waves] = 0
    system = QuadraticSystem(linear=linear, quadratic=quadratic, forcing=0.1, damping=0.05)
    balance = BalanceManifold(system, y.tolist(), x.tolist(), z.tolist())
    point = 0.3 * torch.randn(slow, generator=generator).double()
    divergence, heights = balance(point)
    assert system(0.0, torch.cat([0 * divergence, heights, point]))[x].abs().max() < 1e-12
    rate = system(0.0, torch.cat([divergence, heights, point]))
    torch.testing.assert_close(
        torch.func.jvp(balance.unchecked, (point,), (rate[y],))[1][1], rate[z]
    )

    closed = DrivenBalance(balance, random_oscillators(waves, slow, generator))
    start = 0.3 * torch.randn(5, closed.size, generator=generator).double()
    runs = [integrate(closed, start, [0, 1], 0.1, backend=each) for each in ("compiled", "torch")]
    torch.testing.assert_close(*runs)


@pytest.mark.parametrize("backend", ["compiled", "torch"])
def test_a_singular_solve_names_its_member_and_time(balance, backend):
    slow = torch.zeros(3, 4, 3, dtype=torch.float64)
    slow[2, 1] = torch.tensor([0.0, 0.0, -2.0])
    with pytest.raises(DivergenceError, match=r"member 2 at t=1\. The balance solve .* singular"):
        balance(slow)
    closed = DrivenBalance(balance, random_oscillators(3, 3, torch.Generator().manual_seed(0)))
    start = torch.nn.functional.pad(slow[:, 1], (0, 8))
    with pytest.raises(DivergenceError, match=r"member 2 at t=0\.1\. The balance solve"):
        integrate(closed, start, [0, 1], 0.1, backend=backend)


def test_regression_recovers_a_planted_network(balance):
    frequency = torch.tensor([1.0, 1.0, 2.0], dtype=torch.float64)
    coupling = (0.2 + 1j * frequency).diag()
    coupling[0, 1] = 0.1 - 0.05j
    saturation = torch.tensor([0.2, 0.3 + 0.1j, 0.1]).to(coupling)
    noise = 0.3 * torch.tensor([[1, 0, 0], [0.5j, 1, 0], [0, 0.3, 1]]).to(coupling)
    padded = torch.nn.functional.pad(coupling[..., None], (0, 3))
    planted = Oscillators.of_waves(padded, saturation, noise, 0 * frequency)
    runs = integrate(
        DrivenBalance(balance, planted), np.zeros((16, 11)), np.arange(0, 800, 0.02), 0.02
    )
    residual = torch.complex(runs[..., 3:6], runs[..., 7:10])
    sums = sum(regression.products(each, frequency, 0.02) for each in residual)
    found = regression.regressed(sums, frequency, 0.02)
    for ours, true in zip(found, (coupling, saturation, noise), strict=True):
        torch.testing.assert_close(ours, true, atol=0.025, rtol=0)
    with pytest.raises(InputError, match="hold 19 steps, but the oscillators need 100"):
        regression.regressed(
            regression.products(residual[0, :20], frequency, 0.02), frequency, 0.02
        )


@pytest.mark.parametrize(
    ("system", "groups", "reason"),
    [
        (RayleighBenard(), {}, "Name each variable"),
        (Lorenz80(), {"slow": ["y1", "y2", "y4"]}, "no variable 'y4'"),
        (Lorenz80(), {"divergence": [3, 4, 5], "slow": [0, 1, 2]}, "solved for the height"),
    ],
)
def test_a_system_without_a_balance_is_refused(system, groups, reason):
    with pytest.raises(InputError, match=reason):
        BalanceManifold(system, **groups)
