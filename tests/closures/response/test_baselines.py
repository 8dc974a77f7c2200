import numpy as np
import pytest
import xarray as xr

import statclosure
from statclosure.closures.response.linear_response import LinearResponse
from statclosure.systems import QuadraticSystem


@pytest.fixture(scope="module")
def linear_case():
    """An Ornstein-Uhlenbeck process, for which Gaussian linear response is exact."""
    system = QuadraticSystem(
        linear=[[-1.0, 2.0], [-0.5, -1.5]], forcing=[1.0, 2.0], noise=[1.0, 2.0]
    )
    design = statclosure.RandomDesign(
        2, 1, 6, duration=4.0, interval=0.1, forcing_change=2.0, damping_change=0.1
    )
    data = statclosure.ResponseData(system, design, members=32, test_members=65536, spin_up=16.0)
    return statclosure.ResponseClosure.from_data(data), data.split("test")


@pytest.mark.filterwarnings("ignore::statclosure.ExtrapolationWarning")
@pytest.mark.parametrize(
    ("scenarios", "key", "bound"),
    [
        (["step 1", "oscillation 1", "pulse 1"], "mean_response_error", 0.04),
        (["perturbed start 1"], "mean_response_error", 0.03),
        (["perturbed start 1"], "variance_rms_error", 0.01),
        (["damping 1"], "mean_response_error", 0.15),
    ],
)
def test_linear_response_is_exact_for_a_linear_system(linear_case, scenarios, key, bound):
    model, truth = linear_case
    baselines = statclosure.evaluate(model, truth.sel(scenario=scenarios))["baselines"]
    assert baselines["quasi-Gaussian linear response"][key] < bound
    assert baselines["no response"][key] > 3 * bound


def test_each_baseline_has_the_error_that_theory_gives_it(bundled):
    time = np.linspace(0, 4, 81)
    forcing = xr.DataArray([7 + 0 * time, 8 + np.sin(2 * time)], dims=("scenario", "time"))
    truth = statclosure.monte_carlo(
        bundled.system, time, forcing, members=32768, spin_up=10, seed=13
    )
    metrics = statclosure.evaluate(bundled, truth)
    errors = {name: each["mean_response_error"] for name, each in metrics["baselines"].items()}
    assert errors["no response"] == pytest.approx(1, abs=0.02)
    sampling = metrics["mean_response_noise"] * (32768 / 500) ** 0.5
    assert errors["Monte Carlo with 500 members"] == pytest.approx(sampling, rel=0.35)
    assert 2 * metrics["mean_response_error"] < errors["quasi-Gaussian linear response"]
    assert 2 * metrics["mean_response_error"] < errors["flux frozen at equilibrium"]


def test_linear_response_of_the_uniform_mean_is_its_integrated_autocorrelation(bundled):
    time = np.linspace(0, 1, 21)
    start = statclosure.integrate(
        bundled.system, np.random.default_rng(0).normal(size=(40000, 40)), [0, 8], 0.05
    )[:, -1]
    mean = statclosure.integrate(bundled.system, start, time, 0.025).mean(dim=-1).numpy()
    expected = 0.5 * np.trapezoid(np.corrcoef(mean.T)[0], time)
    linear = LinearResponse(bundled.setting, bundled.modes, [0], 0.05).predict([1.0], 8.5)
    assert linear["mean"][0, 0] - linear["equilibrium_mean"][0] == pytest.approx(expected, rel=0.06)
