import numpy as np
import pytest
import torch
import xarray as xr

import statclosure
from statclosure import DivergenceError, ExtrapolationWarning, InputError
from statclosure.closures.response.evaluation import compare
from statclosure.data.response.designs import RandomDesign
from statclosure.data.response.scenarios import inputs_of

TIME = np.linspace(0, 3, 61)


def by_scenario(*values):
    return xr.DataArray(list(values), dims="scenario")


@pytest.mark.parametrize("name", ["fpert_F8amp1", "upert_F8amp1", "peri_F8df1", "ramp1_F8df1"])
def test_the_published_runs_are_predicted_from_the_start(bundled, reference_data, name):
    reference = statclosure.read_statistics(reference_data / "lorenz96" / f"l96_nt1_{name}.mat")
    metrics = compare(bundled, reference).metrics()
    assert metrics["mean_response_error"] <= 0.025
    assert metrics["energy_response_error"] <= 0.025


def test_unseen_scenarios_are_predicted(bundled):
    design = RandomDesign(training=1, validation=1, test=4, duration=3.0, forcing_change=2.0)
    cases = design.scenarios(bundled.system, bundled.equilibrium, seed=11).isel(
        scenario=slice(2, None)
    )
    truth = statclosure.monte_carlo(
        bundled.system, **inputs_of(cases), members=65536, spin_up=10, seed=11
    )
    for errors in compare(bundled, truth).metrics()["scenarios"].values():
        assert errors["mean_response_error"] <= 0.04
        assert errors["variance_rms_error"] <= 0.012


def test_equilibrium_stays_put_and_steady_forcings_settle(bundled):
    forcing = by_scenario(6.5, 7.25, 8, 8.75, 9.5)
    response = bundled.predict([0, 50, 999.5, 1000], forcing)[["mean", "variance", "energy"]]
    for name, values in response.items():
        assert (values[2] == values[2, 0]).all(), name
        np.testing.assert_allclose(values[:, 1:3], values[:, [3, 3]], rtol=1e-4)
    assert (response["mean"][:, -1, 0].diff("scenario") > 0).all()


def test_an_unmatched_ensemble_converges_and_forgets_its_sampling_error():
    (bundled := statclosure.load("l96_homogeneous")).hparams["matched"] = False
    time, errors = np.linspace(0, 50, 251), {}
    exact = bundled.predict(time, 8.6)["variance"]
    for members in (50, 500, 5000):
        sampled = bundled.predict(time, 8.6, members=members, seed=members)["variance"]
        errors[members] = ((sampled / exact - 1) ** 2).mean("mode").values
    rms = [np.sqrt(error.mean()) for error in errors.values()]
    assert np.polyfit(np.log(list(errors)), np.log(rms), 1)[0] == pytest.approx(-0.5, abs=0.05)
    assert errors[50][125:].mean() < 1.3 * errors[50][:125].mean()


def test_fluctuations_have_the_predicted_spectrum_and_follow_the_seed(bundled):
    response = bundled.predict(TIME, 8.5, members=20, seed=3)
    assert response["fluctuation"].dims == ("member", "time", "site")
    power = (abs(np.fft.rfft(response["fluctuation"]) / 40) ** 2).mean(axis=0)
    np.testing.assert_allclose(power[:, 6:13], response["variance"], rtol=1e-4)
    assert power[:, :6].max() < 1e-10
    xr.testing.assert_identical(response, bundled.predict(TIME, 8.5, members=20, seed=3))
    assert not response.equals(bundled.predict(TIME, 8.5, members=20, seed=4))


def test_results_have_the_documented_shapes(bundled):
    single, batch = bundled.predict(TIME, 9), bundled.predict(TIME, by_scenario(7, 9))
    dims = [single[name].dims for name in ("mean", "variance", "energy")]
    assert dims == [("time", "site"), ("time", "mode"), ("time",)]
    assert single["mode"].values.tolist() == list(range(6, 13))
    xr.testing.assert_allclose(batch.isel(scenario=1, drop=True), single)
    assert bundled.predict(TIME, by_scenario(9))["mean"].dims == ("scenario", "time", "site")


def test_the_start_is_scaled_as_asked(bundled):
    start = bundled.predict([0], mean_scale=0.5, variance_scale=1.4).isel(time=0)
    np.testing.assert_allclose(start["mean"], 0.5 * start["equilibrium_mean"], rtol=1e-6)
    np.testing.assert_allclose(start["variance"], 1.4 * start["equilibrium_variance"], rtol=1e-6)
    assert start["energy"] == pytest.approx(20 * (0.5 * 2.342) ** 2 + 1.4 * 264.9, rel=0.003)


def test_output_times_do_not_change_the_answer(bundled):
    dense = bundled.predict(np.linspace(0, 3, 601), 9, mean_scale=0.5)
    sparse = bundled.predict([0.005, 1.235, 3], 9, mean_scale=0.5)
    np.testing.assert_allclose(sparse["mean"], dense["mean"][[1, 247, 600]], rtol=1e-6)


def test_a_pulse_between_two_steps_is_felt(bundled):
    pulse = xr.DataArray([8, 8, 10, 8, 8], coords={"time": [0, 0.005, 0.015, 0.025, 1]})
    response = bundled.predict([0, 0.05], pulse)["mean"][:, 0]
    assert float(response[1] - response[0]) == pytest.approx(0.02, rel=0.1)


def test_gradients_match_finite_differences():
    model = statclosure.load("l96_homogeneous").double()
    inputs = [
        torch.tensor(x, dtype=torch.float64, requires_grad=True)
        for x in ([8.0, 9, 8.5], 1.1, 0.8, 1.2)
    ]
    assert torch.autograd.gradcheck(
        lambda *x: model([0, 0.12, 0.3], *x)[:3], inputs, fast_mode=True
    )


def test_integers_and_float64_give_the_same_result(bundled):
    integers = bundled.predict([0, 1, 2, 3], [9, 9, 9, 9], 1)["mean"]
    doubles = bundled.predict(torch.arange(4.0).double(), torch.tensor(9.0).double())["mean"]
    np.testing.assert_allclose(integers, doubles, rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "value", "span"),
    [
        ("forcing", 20, r"6\S* to (10|9\.9)"),
        ("mean_scale", 5, "to 2"),
        ("variance_scale", 0.01, r"0\.5"),
        ("damping", 3, r"to 1\.2"),
    ],
)
def test_extrapolation_gives_a_result_and_the_range(bundled, name, value, span):
    with pytest.warns(ExtrapolationWarning, match=f"{name} reaches {value}.*{span}"):
        response = bundled.predict(TIME, **{name: value})
    assert np.isfinite(response["mean"]).all() and (response["variance"] > 0).all()


def test_a_blow_up_is_named(bundled):
    with (
        pytest.warns(ExtrapolationWarning),
        pytest.raises(DivergenceError, match="scenario 1 at t="),
    ):
        bundled.predict(TIME, by_scenario(8, 1e6))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"members": 1e12}, "would need .* GB of memory, and the limit here is"),
        ({"time": [0, 1e12]}, "GB of memory"),
        ({"members": 2.5}, "members must be a whole number"),
        ({"time": [0, 2, 1]}, "1 at index 2 follows 2"),
        ({"forcing": 8 + np.sin(np.arange(40))}, "forcing varies by site"),
        ({"damping": 1 + np.arange(40) / 400}, "damping varies by site"),
    ],
)
def test_bad_requests_are_refused(bundled, arguments, message):
    with pytest.raises(InputError, match=message):
        bundled.predict(**{"time": TIME} | arguments)
