"""Quantities that are never negative, made from planted normal noise."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import statclosure
from statclosure import ExtrapolationWarning

DAYS = pd.date_range("2001", "2012-12-31", name="time")
WINTER = np.cos(2 * np.pi * DAYS.day_of_year.values / 365.25)


@pytest.fixture(scope="module")
def flow(red):
    return pd.Series(np.exp(4.5 + 0.5 * WINTER + 0.7 * red(0.95, len(DAYS))), DAYS, name="flow")


def test_a_river_has_its_exact_quantiles_and_never_flows_backward(fitted, flow):
    model = fitted(flow)
    members = model.forecast(flow, 30, 4000)["flow"]
    start, keep = np.log(flow.iloc[-1]) - 4.5 - 0.5 * WINTER[-1], 0.95**30
    spread = 0.7 * (1 - keep**2) ** 0.5 * np.array([-1.645, 0, 1.645])
    exact = np.exp(4.5 + 0.5 * WINTER[29] + keep * start + spread)
    np.testing.assert_allclose(members[:, -1].quantile([0.05, 0.5, 0.95]), exact, rtol=0.25)
    assert min(members.min(), model.simulate(2000, 0.5)["state"].min()) > 0
    with pytest.warns(ExtrapolationWarning, match="never negative in training"):
        model.forecast(flow.mask(flow.index == "2012-12-29", -5))


@pytest.mark.parametrize("power", [None, False])
@pytest.mark.parametrize("is_field", [False, True])
def test_a_floor_holds_in_every_output(fitted, flow, power, is_field):
    series = xr.DataArray(np.c_[flow, flow[::-1]], [DAYS, ("x", [0, 1])], name="flow")
    series = series if is_field else series[:, 0]
    model = fitted(series, {"power": power}, floor=30, levels=0)
    run = model.simulate(300, 0.7, members=20)["flow" if is_field else "state"]
    assert model.forecast(series, 200)["flow"].min() == run.min() == 30


def test_rain_at_stations_keeps_its_dry_days_and_its_storms(fitted, red, tmp_path):
    latent = red(0.4, len(DAYS), 4) + 0.4 * WINTER[:, None] + [0.5, 0, -1, -99]
    rain = xr.DataArray(5 * latent.clip(0) ** 2, [DAYS, ("station", range(4))], name="rain")
    fitted(rain).save(tmp_path / "model.ckpt")
    ours = statclosure.load(tmp_path / "model.ckpt").forecast(rain, 365, 60)["rain"]
    ours, true = ours.values.reshape(-1, 4), rain.values
    assert ours.min() == ours[:, 3].max() == 0
    np.testing.assert_allclose((ours == 0).mean(axis=0), (true == 0).mean(axis=0), atol=0.02)
    for statistic in np.mean, lambda x, axis: np.quantile(x, 0.99, axis):
        np.testing.assert_allclose(statistic(ours, axis=0), statistic(true, axis=0), rtol=0.12)


def test_snow_persists_in_winter_and_is_gone_in_summer(fitted, red):
    snow = pd.Series((60 * WINTER - 5 + 15 * red(0.97, len(DAYS))).clip(0), DAYS, name="snow")
    members = fitted(snow).forecast(snow, 200, 400)["snow"]
    assert members[:, 0].mean() == pytest.approx(snow.iloc[-1], abs=2)
    assert members[:, 0].std() == pytest.approx(15 * (1 - 0.97**2) ** 0.5, rel=0.25)
    assert (members[:, -1] == 0).mean() > 0.99


def test_a_percentage_stays_below_a_hundred(fitted, red):
    humidity = (85 + 10 * red(0.8, 500)).clip(max=100)
    assert fitted(humidity).forecast(humidity)["x1"].max() == 100
