"""Levels, cycles and noises that change, and variance that follows the season."""

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

import statclosure
from statclosure import InputError
from statclosure.closures.multilayer.evaluation import hindcasts
from statclosure.data.series.drift import Drift
from statclosure.data.series.swing import Swing
from statclosure.data.series.trend import Trend

MONTHS = pd.date_range("1900-01-01", periods=1440, freq="MS", name="time")


def scores_of(model, series, lead):
    found = hindcasts(model, [series], lead=lead, members=100, seed=0)
    return found.isel(variable=0, lead=-1)


@pytest.fixture(scope="module")
def warming(red):
    values = 1.2 * np.linspace(0, 1, 1440) ** 2.5 + 0.12 * red(0.7, 1440)
    return xr.Dataset({"temp": ("time", values)}, {"time": MONTHS})


@pytest.fixture(scope="module")
def model(fitted, warming):
    return fitted(warming, {"train_end": 1995})


def test_warming_is_followed_unless_that_is_overruled(fitted, model, warming):
    ours = scores_of(model, warming, 12)
    assert ours["rmse"][0] < ours["rmse"].sel(forecaster="persistence")
    assert 0.82 < ours["coverage"] < 0.96
    fixed = fitted(warming, {"train_end": 1995, "trend": False})
    assert scores_of(fixed, warming, 12)["coverage"] < 0.6


def test_hindcasts_follow_the_level_from_the_past_alone(model, warming):
    model.hparams["training"]["last"], last = "2017-12", model.hparams["training"]["last"]
    found = scores_of(model, warming, 3)["rmse"][0]
    model.hparams["training"]["last"] = last
    pasts = (warming.isel(time=slice(n + 1)) for n in range(1416, 1437))
    means = [model.forecast(past, 3, 2)["temp"][:, -1].mean() for past in pasts]
    assert found == pytest.approx(np.sqrt(np.mean((means - warming["temp"].values[1419:]) ** 2)))


def test_a_short_past_goes_on_from_training_or_is_warned_of(model, warming, tmp_path):
    model.save(tmp_path / "model.ckpt")
    loaded = statclosure.load(tmp_path / "model.ckpt")
    xr.testing.assert_identical(loaded.forecast(warming), model.forecast(warming))
    whole, short = (
        loaded.forecast(warming.sel(time=slice(x, "1996")))["temp"].mean("member")
        for x in ("1900", "1996")
    )
    np.testing.assert_allclose(short, whole, atol=0.005)
    with pytest.warns(UserWarning, match="Give a longer past"):
        loaded.forecast(warming.sel(time="1950"))


def test_a_free_run_stays_at_the_last_level(model):
    state = model.simulate(2400, 1, members=4)["state"]
    assert state.mean() == pytest.approx(1.2 * 0.8**2.5, abs=0.1)
    assert state.std() == pytest.approx(0.12, rel=0.2)


def test_steady_noise_is_seldom_taken_for_a_trend(red):
    found = [Drift.chosen(torch.tensor(red(0.7, 600, 1, seed=n)), None) for n in range(10)]
    assert sum(map(bool, found)) <= 1


def test_a_slow_warming_is_found_under_the_weather(red):
    """In 33 years of days it is under half the noise's size."""
    weather = [torch.tensor(red(0.8, 12_000, 1, seed=n)) for n in range(3)]
    rise = torch.linspace(0, 0.4, 12_000)[:, None]
    assert all(Drift.chosen(x + rise, None) and not Drift.chosen(x, None) for x in weather)


def test_intervals_widen_with_a_level_that_wanders(fitted):
    steps, noise = np.random.default_rng(0).normal(size=(2, 1400))
    values = 0.2 * steps.cumsum() + noise
    spread = fitted(values).forecast(values, 100, 1000)["x1"].std("member")
    # The exact filter leaves the level a variance of 0.18.
    np.testing.assert_allclose(spread[[0, -1]], np.sqrt(1.18 + 0.04 * np.r_[1, 100]), rtol=0.25)


def test_the_line_is_that_of_weighted_least_squares(red):
    values, age = red(0.5, 200) + np.arange(200) / 20, np.arange(200)[::-1]
    values[[30, 180, 181, 199]] = np.nan
    seen = np.isfinite(values)
    expected = np.polyfit(-age[seen], values[seen], 1, w=0.95 ** (age[seen] / 2))[::-1]
    line = Drift(20.0, True).follow(torch.tensor(values)[:, None])[-1, :, 0]
    np.testing.assert_allclose(line, expected)


def test_going_onward_undoes_following(red):
    values, seasons = torch.tensor(red(0.9, 900, 2)), torch.arange(900).double() / 12 % 1
    trend = Trend(Drift(20.0, True), Swing(48.0, 2))
    standings, expected = trend.follow(values, seasons)
    onward = trend.onward(standings[799], (values - expected)[800:], seasons[800:])
    torch.testing.assert_close(onward, values[800:])


def test_a_cycle_that_grows_is_followed(fitted, red):
    clock = np.linspace(0, 1, 600)
    values = clock * (4 + 3 * np.cos(2 * np.pi * np.arange(600) / 12)) + 0.2 * red(0.5, 600)
    series = xr.Dataset({"x": ("time", values)}, {"time": MONTHS[:600]})
    # The cycle of the training period is off by 1.5 in amplitude, which is 1.06 in RMSE.
    assert scores_of(fitted(series, {"train_end": 1939}), series, 6)["rmse"][0] < 0.4


def test_each_cell_of_a_field_follows_its_own_trend(fitted, red):
    rates = np.linspace(-4, 4, 12).reshape(3, 4)
    values = np.linspace(0, 1, 600)[:, None, None] * rates + 0.3 * red(0.6, 600, 3, 4)
    field = xr.Dataset({"t": (("time", "y", "x"), values)}, {"time": MONTHS[:600]})
    model = fitted(field, {"train_end": 1939, "eofs": 3})
    np.testing.assert_allclose(model.forecast(field)["t"][:, -1].mean("member"), rates, atol=0.3)
    assert 0.82 < scores_of(model, field, 12)["coverage"] < 0.96


@pytest.mark.parametrize("is_field", [False, True])
def test_intervals_hold_in_winter_and_in_summer(fitted, red, is_field):
    """The field's second cell has its winter in July."""
    time = pd.date_range("2001", "2009-12-31", name="time")
    winter = np.cos(2 * np.pi * time.day_of_year.values / 365.25)[:, None] * [1, -1]
    sizes = 3 + 1.5 * winter
    values = xr.DataArray(8 - 10 * winter + sizes * red(0.75, len(time), 2), [time, ("x", [0, 1])])
    series = values if is_field else values[:, 0]
    spread = fitted(series.rename("t")).forecast(series.rename("t"), 365, 400)["t"].std("member")
    expected = sizes[[20, 196]] if is_field else sizes[[20, 196], 0]
    np.testing.assert_allclose(spread[[20, 196]], expected, rtol=0.17)


def test_a_frame_with_a_column_of_dates_is_forecast_into_the_summer(fitted, red):
    time = pd.date_range("2007", "2012-12-31")
    values = 8 - 10 * np.cos(2 * np.pi * (time.day_of_year - 14) / 365.25) + red(0.75, len(time))
    newest_first = pd.DataFrame({"date": time.strftime("%F"), "temp": values})[::-1]
    july = fitted(newest_first).forecast(newest_first, 196).isel(lead=-1)
    assert july["time"] == np.datetime64("2013-07-15")
    assert july["temp"].mean() == pytest.approx(18, abs=0.5)


def test_noise_that_has_grown_is_forecast_at_its_last_size(fitted):
    values = np.random.default_rng(0).normal(size=1440) * np.geomspace(1, 3, 1440)
    series = pd.Series(values, MONTHS, name="x")
    assert fitted(series).forecast(series, 12, 400)["x"].std() == pytest.approx(2.85, rel=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"trend": "linear"}, "true, false or 2 steps or more"),
        ({"trend": {"tmp": True}}, "Did you mean temp"),
        ({"power": 2}, "from 0 to 1"),
        ({"power": 0.5}, "temp has negative values"),
        ({"gaps": "bridged"}, "Did you mean bridge"),
    ],
)
def test_bad_options_are_named(fitted, warming, options, message):
    with pytest.raises(InputError, match=message):
        fitted(warming, options)
