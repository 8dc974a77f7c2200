"""Planted fields, seasons, and quantities that are bounded or have no noise."""

import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

import statclosure as sc

LAT, LON = np.array([-40.0, 0, 40]), np.array([0.0, 90, 180, 270])
FAST, SLOW, MODE = np.random.default_rng(0).normal(size=(3, 3, 4))


def relaxed(values, scale):
    return lfilter([1 - np.exp(-1 / scale)], [1, -np.exp(-1 / scale)], values)


def pushes(steps, count=4):
    phase = np.linspace(0, 1, steps)
    return [1 + 0 * phase, 2 * phase, -1.0 * (phase % 0.5 < 0.2), np.sin(9 * phase)][:count]


def true_field(push):
    field = relaxed(push, 2)[:, None, None] * FAST + relaxed(push, 20)[:, None, None] * SLOW
    field[:, 0, 0] = np.nan  # land
    return field


@pytest.fixture(scope="module")
def field_runs():
    random, scenarios = np.random.default_rng(1), {}
    for index, push in enumerate(pushes(80)):
        noise = 0.2 * random.normal(size=(12, 80, 1, 1)) * MODE
        values = true_field(push) + noise + 0.05 * random.normal(size=noise.shape)
        variables = {"sst": (("member", "time", "lat", "lon"), values), "push": ("time", push)}
        scenarios[str(index)] = xr.Dataset(variables, {"time": range(80), "lat": LAT, "lon": LON})
    return sc.ResponseRuns(scenarios, {"push": 0.0}, averaged=True, test=["3"])


@pytest.fixture(scope="module")
def field_model(fitted, field_runs):
    return fitted(field_runs)


def test_a_pattern_that_changes_in_time_is_followed(field_model, field_runs, tmp_path):
    answer = field_model.predict(np.arange(80), {"push": (push := pushes(80)[3])})
    assert answer["sst_mean"].dims == ("time", "lat", "lon")
    np.testing.assert_allclose(answer["sst_mean"], true_field(push), atol=0.1)
    metrics = sc.evaluate(field_model, field_runs, report=tmp_path / "report.html")
    assert metrics["baselines"]["pattern scaling"]["sst_mean_rmse"] > 3 * metrics["sst_mean_rmse"]
    assert "Maps of sst" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_runs_have_the_spatial_pattern_of_the_real_ones(field_model):
    runs = field_model.simulate(np.arange(80), members=30)["sst"].values.reshape(-1, 12)
    assert np.isnan(runs[:, 0]).all()
    true = 0.2**2 * np.outer(MODE, MODE)[1:, 1:] + 0.05**2 * np.eye(11)
    assert np.linalg.norm(np.cov(runs[:, 1:].T) - true) < 0.15 * np.linalg.norm(true)


@pytest.mark.parametrize("calendar", ["standard", "360_day", None])
def test_the_response_and_the_spread_follow_the_seasons(fitted, calendar):
    months, random = np.arange(240), np.random.default_rng(2)
    winter = np.cos(2 * np.pi * months / 12)
    spread = 0.3 * np.exp(0.4 * winter)
    time = (
        months
        if calendar is None
        else xr.date_range("1950", periods=240, freq="MS", calendar=calendar)
    )

    def mean(push):
        return 5 - 8 * winter + (1 + 0.5 * winter) * relaxed(push, 6)

    scenarios = {
        str(index): xr.Dataset(
            {
                "t2m": (("member", "time"), mean(x) + spread * random.normal(size=(10, 240))),
                "push": ("time", x),
            },
            {"time": time},
        )
        for index, x in enumerate(pushes(240, 3))
    }
    model = fitted(sc.ResponseRuns(scenarios, {"push": 0.0}, averaged=True))
    answer = model.predict(time, {"push": (push := pushes(240)[3])})
    np.testing.assert_allclose(answer["t2m_mean"], mean(push), atol=0.15)
    np.testing.assert_allclose(answer["t2m_variance"] ** 0.5, spread, rtol=0.2)
    runs = model.simulate(time, {"push": push}, members=50)["t2m"].values - mean(push)
    np.testing.assert_allclose(runs.reshape(-1, 12).std(axis=0), spread[:12], rtol=0.2)


def test_a_skewed_quantity_keeps_its_shape_and_its_sign(fitted):
    random, time = np.random.default_rng(3), np.arange(100)
    scenarios = {
        str(index): xr.Dataset(
            {
                "rain": (("member", "time"), random.exponential(2 + 0.5 * x, (60, 100))),
                "push": ("time", x),
            },
            {"time": time},
        )
        for index, x in enumerate(pushes(100))
    }
    model, levels = (
        fitted(sc.ResponseRuns(scenarios, {"push": 0.0}, True)),
        np.array([0.1, 0.5, 0.95]),
    )
    answer = model.predict(time, {"push": 1.5}, quantiles=levels, above={"rain": 8}).isel(time=-1)
    np.testing.assert_allclose(
        answer["rain_quantile"], -2.75 * np.log(1 - levels), rtol=0.1, atol=0.08
    )
    assert answer["rain_above"] == pytest.approx(np.exp(-8 / 2.75), rel=0.2)
    assert model.simulate(time, {"push": -1.0}, members=20)["rain"].min() >= 0


def test_single_runs_without_noise_are_enough(fitted):
    scenarios = {
        str(index): xr.Dataset({"level": ("time", 3 + relaxed(x, 7)), "push": ("time", x)})
        for index, x in enumerate(pushes(100, 3))
    }
    model, push = fitted(sc.ResponseRuns(scenarios, {"push": 0.0}, True)), pushes(100)[3]
    answer = model.predict(np.arange(100), {"push": push}, quantiles=[0.9])
    np.testing.assert_allclose(answer["level_mean"], 3 + relaxed(push, 7), atol=0.01)
    np.testing.assert_allclose(answer["level_quantile"][:, 0], answer["level_mean"], atol=0.01)
