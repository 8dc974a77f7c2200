"""Missing values neither stop a fit nor shift it."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.signal
import torch
import xarray as xr

import statclosure
from statclosure import InputError
from statclosure.closures.multilayer import diagnostics
from statclosure.data.series.bridge import Bridge, Evidence

DAYS = pd.date_range("2001", periods=1000, name="time")


def test_draws_have_the_exact_conditional_law():
    first, second = np.array([[0.9, 0.3], [-0.2, 0.6]]), np.array([[-0.3, 0], [0.1, 0.1]])
    whitening = np.array([[2, 0], [-1, 1.5]]) @ np.stack([np.eye(2), -first, -second])
    values = np.random.default_rng(0).normal(size=(12, 2))
    values[[0, 4, 5, 11]] = values[[7, 10], 1] = np.nan
    # The whole joint precision, with standard normal values at the first two times.
    rows = sum(np.kron(np.eye(12, k=-k)[2:], each) for k, each in enumerate(whitening))
    precision = rows.T @ rows + np.diag(np.arange(24) < 4)
    is_open = np.isnan(values).ravel()
    covariance = scipy.linalg.inv(precision[is_open][:, is_open])
    mean = -covariance @ precision[is_open][:, ~is_open] @ values.ravel()[~is_open]
    bridge = Bridge(torch.zeros(2).double(), torch.tensor(whitening))
    evidence = Evidence(values, 1e4 * values, 1e4 * np.eye(2))
    draws = bridge.draws(evidence, 40_000, np.random.default_rng(0)).reshape(-1, 24)[:, is_open]
    np.testing.assert_allclose(draws.mean(axis=0), mean, atol=1e-5)
    np.testing.assert_allclose(np.cov(draws.T), covariance, atol=0.04)


@pytest.mark.parametrize("kind", ["scattered", "every second at first", "one long"])
def test_an_autoregression_is_recovered_through_its_gaps(fitted, kind):
    random, count = np.random.default_rng(0), np.arange(20_000)
    values = scipy.signal.lfilter([1], np.poly([0.9, 0.5]), random.normal(size=len(count)))
    is_lost = {
        "scattered": random.random(len(count)) < 0.3,
        "every second at first": (count % 2 == 1) & (count < 10_000),
        "one long": (count > 5000) & (count < 9000),
    }[kind]
    said = "3,999 of 20,000 times lie in gaps" if kind == "one long" else "Missing values are drawn"
    with pytest.warns(UserWarning, match=said):
        model = fitted(pd.Series(values, name="x")[~is_lost])
    factors = diagnostics.eigenvalues(model.layers).exp().real
    np.testing.assert_allclose(factors, [0.9, 0.5], atol=0.04)
    assert (model.scaling[1] * model.layers.noise).abs().item() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("is_field", [False, True])
def test_a_station_that_has_stopped_is_forecast_from_its_neighbour(fitted, red, is_field):
    values = red(0.95, 1000, 1) + 0.2 * red(0.3, 1000, 2, seed=1)
    values[-15:] += np.linspace(0, 2, 15)[:, None]
    holed = np.where(np.random.default_rng(0).random((1000, 2)) < 0.1, np.nan, values)
    holed[-15:, 0], holed[-15:, 1] = values[-15:, 0], np.nan
    series = xr.DataArray(holed, [DAYS, ("station", ["a", "b"])], name="t")
    series = series if is_field else series.to_dataset("station")
    with pytest.warns(UserWarning, match="Missing values are drawn"):
        model = fitted(series, {"trend": False})
    with pytest.warns(UserWarning, match="1 of 2 cells of t" if is_field else "b after 2003-09-12"):
        forecast = model.forecast(series, 1, 400).isel(lead=0)
    assert forecast["time"] == DAYS[-1] + pd.Timedelta(days=1)
    a, b = forecast["t"].T if is_field else (forecast["a"], forecast["b"])
    assert abs(a.mean() - b.mean()) < 0.3 < abs(b.mean() - values[-16, 1]) / 2
    assert statclosure.evaluate(model, series, lead=2, members=20)["coverage"] > 0.7


def test_a_ragged_end_widens_the_forecast_as_it_should(fitted, red):
    table = pd.DataFrame(red(0.9, 5000, 2), columns=["a", "b"])
    model = fitted(table)
    table.iloc[-4:, 1] = np.nan
    with pytest.warns(UserWarning, match="b after 4995"):
        members = model.forecast(table, 1, 4000)["b"]
    assert members.std() == pytest.approx((1 - 0.9**10) ** 0.5, rel=0.06)
    assert members.mean() == pytest.approx(0.9**5 * table["b"].iloc[-5], abs=0.12)


def test_a_variable_that_leaves_its_range_does_not_take_the_others_along(fitted, red):
    table = pd.DataFrame(red(0.8, 400, 2), columns=["a", "count"])
    model = fitted(table, {"trend": False}, ridge=0)
    table.iloc[-10:, 1] += 1000
    with pytest.warns(statclosure.ExtrapolationWarning, match="count starts"):
        mean = model.forecast(table, 2, 400).mean("member")
    np.testing.assert_allclose(mean["a"], table["a"].iloc[-1] * 0.8 ** np.r_[1, 2], atol=0.2)
    np.testing.assert_allclose(mean["count"], [800, 640], rtol=0.15)


def test_a_field_in_which_no_map_is_whole(fitted, red):
    random = np.random.default_rng(0)
    values = red(0.9, 1000, 2) @ random.normal(size=(2, 30)) + 0.1 * random.normal(size=(1000, 30))
    whole = xr.DataArray(values, [DAYS, ("x", range(30))], name="t")
    holed = whole.where(random.random(values.shape) > 0.3)
    holed[10:, 0] = np.nan
    with pytest.warns(UserWarning, match="1 cells of t have under 20 values|last values"):
        ours, best = (fitted(x, {"eofs": 2}).forecast(x, 3, 400)["t"] for x in (holed, whole))
    assert ours[..., 0].isnull().all()
    for each in np.mean, np.std:
        np.testing.assert_allclose(*(each(x.values[..., 1:], 0) for x in (ours, best)), atol=0.15)


def test_a_variable_with_few_values_is_left_out_unless_it_is_asked_for(monthly):
    table = monthly.assign(tide=monthly["sst"][:3] / 9)
    with pytest.warns(UserWarning, match="Left out, with under 20 values: tide"):
        assert list(statclosure.SeriesData(table).split()) == ["sst", "volume"]
    with pytest.raises(InputError, match="tide has 3 values"):
        statclosure.SeriesData(table, variables=["sst", "tide"])


def test_flags_are_left_out_unless_they_are_asked_for(monthly):
    table = monthly.assign(
        lost=0, final=1 * (np.arange(480) < 477), wet=1 * (monthly["volume"] > 0)
    )
    with pytest.warns(UserWarning, match="a flag that hardly changes: lost, final"):
        assert list(statclosure.SeriesData(table).split()) == ["sst", "volume", "wet"]
    assert "final" in statclosure.SeriesData(table, variables=["sst", "final"]).split()


def test_a_released_checkpoint_says_that_it_cannot_bridge():
    release = Path(__file__).parents[2] / "releases" / "0.1.0"
    series = statclosure.read_series(release / "series.nc")
    series["a"][-1] = np.nan
    with pytest.raises(InputError, match="fit the model again"):
        statclosure.load(release / "multilayer.ckpt").forecast(series)
