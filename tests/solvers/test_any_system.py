import numpy as np
import pytest
import torch

from statclosure import DivergenceError, InputError, integrate
from statclosure.solvers.time_scales import estimate_time_scales
from statclosure.systems import DoubleWell, Schedule, System

MEMBERS = 100_000


def test_rk4_has_order_four_under_a_varying_control():
    system = System(lambda u, c: -c["a"] * u**3, size=1, controls={"a": lambda t: 1 + t.cos()})
    exact = (1 + 2 * (2 + np.sin(2))) ** -0.5
    errors = [float(integrate(system, [1.0], [0, 2], h)[-1]) - exact for h in (0.01, 0.005)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(4, abs=0.3)


def test_adaptive_steps_do_not_jump_over_a_pulse():
    pulse = Schedule([0, 50, 50.01, 50.02], [0, 0, 100, 0])
    system = System(lambda u, c: c["push"] + 0 * u, size=1, controls={"push": pulse})
    assert float(integrate(system, [0.0], [0, 100], method="dopri5")[-1]) == pytest.approx(1)


def test_ornstein_uhlenbeck_has_its_mean_and_covariance():
    noise = np.array([[1.0, 0, 0.5], [0.5, 1, 0]])
    system = System(lambda u, c: -u, noise=noise, size=2)
    ends = integrate(system, torch.ones(MEMBERS, 2), [0, 1.05], 0.1)[:, -1]
    np.testing.assert_allclose(ends.mean(0), np.exp(-1.05), atol=0.01)
    np.testing.assert_allclose(ends.T.cov(), noise @ noise.T * (1 - np.exp(-2.1)) / 2, atol=0.01)


@pytest.mark.parametrize("method", ["rk4", "euler"])
def test_geometric_brownian_motion_has_itos_moments(method):
    system = System(
        lambda u, c: -0.3 * u, noise=lambda u, c: c["s"] * u, size=1, controls={"s": 0.5}
    )
    ends = integrate(system, torch.ones(MEMBERS, 1), [0, 1], 0.01, method=method)[:, -1]
    # Stratonovich's would be 13% and 28% larger.
    assert float(ends.mean()) == pytest.approx(np.exp(-0.3), rel=0.007)
    assert float(ends.square().mean()) == pytest.approx(np.exp(-0.6 + 0.25), rel=0.015)


def test_the_double_well_reaches_its_stationary_density():
    system, x = DoubleWell(tilt=0.1), np.linspace(-3, 3, 6001)
    start = system.random_states(20_000, torch.Generator().manual_seed(1))
    states = integrate(system, start, np.r_[0, 100:200:2])[:, 1:].numpy().ravel()
    density = np.exp((x**2 - x**4 / 2 + 0.2 * x) / 0.25)
    density /= density.sum()
    # A method of weak order 1 is out by 0.01 at this step.
    assert np.mean(states**2) == pytest.approx(density @ x**2, abs=0.004)
    below = np.searchsorted(np.sort(states), x) / len(states)
    np.testing.assert_allclose(below, density.cumsum(), atol=0.008)


def test_the_outputs_do_not_change_the_path():
    few, many = (integrate(DoubleWell(), [1.0], t, seed=3) for t in ([0, 9], np.linspace(0, 9, 38)))
    torch.testing.assert_close(few[-1], many[-1])


def test_a_blow_up_names_its_member():
    with pytest.raises(DivergenceError, match=r"member 1 at t=0\.5"):
        integrate(System(lambda u, c: u**3, size=1), [[0.1], [1.0]], [0, 1])


def test_the_pilot_run_sees_a_rate_that_saturates_within_a_unit():
    system = System(lambda u, c: -(50 * u).tanh(), noise=0.03, size=1)
    assert 0.1 < 50 * estimate_time_scales(system).step < 0.5


def test_the_pilot_run_shortens_the_step_for_a_noise_function():
    systems = (System(lambda u, c: -u, noise=x, size=1) for x in (1.0, lambda u, c: 1 + 0 * u))
    fixed, varying = map(estimate_time_scales, systems)
    assert varying.interval == fixed.interval
    assert varying.step < fixed.step / 4


def test_the_pilot_runs_step_survives_a_steep_start():
    system = System(lambda u, c: -u - 10 * u**3, noise=0.05, size=1)
    start = system.random_states(MEMBERS, torch.Generator().manual_seed(5))
    assert (
        integrate(system, start, [0, 1], estimate_time_scales(system).step)[:, -1].abs().max() < 1
    )


def test_a_system_without_an_equilibrium_is_refused():
    with pytest.raises(InputError, match="blows up"):
        estimate_time_scales(System(lambda u, c: u**3, size=1))
