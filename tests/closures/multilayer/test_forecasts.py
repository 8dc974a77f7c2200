import numpy as np
import pandas as pd
import pytest
import scipy.signal
import scipy.stats
import torch
import xarray as xr

import statclosure
from statclosure import ExtrapolationWarning, InputError
from statclosure.analysis.skill import crps


@pytest.fixture
def field(monthly):
    """Two patterns with their own time series, and a cell of land."""
    latitude, longitude = np.array([0.0, 30, 60, 80]), np.arange(5.0)
    patterns = np.random.default_rng(0).normal(size=(2, 4, 5))
    patterns[:, 1, 2] = np.nan
    values = np.tensordot((monthly / [1, 1e14]).values, patterns, 1)
    coordinates = {"time": monthly.index, "lat": latitude, "lon": longitude}
    return xr.DataArray(values, coordinates, name="sst", attrs={"units": "K"})


def test_the_forecast_of_an_autoregression_has_its_exact_moments(fitted):
    values = scipy.signal.lfilter(
        [1], [1, -1.5, 0.54], np.random.default_rng(0).normal(size=200_000)
    )
    forecast = fitted(values).forecast(np.array([0.0, 2.0, 5.0]), lead=4, members=20_000)["x1"]
    mean = [2.0, 5.0]
    for _ in range(4):
        mean.append(1.5 * mean[-1] - 0.54 * mean[-2])
    echo = scipy.signal.lfilter([1], [1, -1.5, 0.54], np.eye(4)[0])
    np.testing.assert_allclose(forecast.mean("member"), mean[2:], atol=0.08)
    np.testing.assert_allclose(forecast.std("member"), np.cumsum(echo**2) ** 0.5, rtol=0.03)


def test_a_forecast_is_dated_and_returns_to_the_seasonal_cycle(fitted, monthly):
    forecast = fitted(monthly).forecast(monthly[["volume", "sst"]], lead=120, members=200)
    assert forecast["sst"].dims == ("member", "lead")
    assert forecast["lead"].values.tolist() == list(range(1, 121))
    assert forecast["time"].values[0] == np.datetime64("2020-01-01")
    cycle = 27 + 5 * np.cos(2 * np.pi * np.arange(12) / 12)
    np.testing.assert_allclose(forecast["sst"].mean("member")[-12:], cycle, atol=0.6)
    assert forecast["volume"][:, -1].std() == pytest.approx(monthly["volume"].std(), rel=0.25)


def test_nothing_after_the_training_period_is_learned(fitted, monthly):
    spoiled = monthly.copy()
    spoiled.loc["2010":] *= 7
    first, second = (fitted(x, {"train_end": 2009}) for x in (monthly, spoiled))
    xr.testing.assert_identical(first.forecast(monthly), second.forecast(monthly))


def test_hindcasts_agree_with_single_forecasts(fitted, monthly):
    model = fitted(monthly, {"train_end": 2017, "cycle": 0}, levels=1)
    scores = statclosure.evaluate(model, monthly, lead=3, members=4)
    starts = range(456, 477)
    ours = [model.forecast(monthly[: n + 1], 3, 4)["sst"][:, -1].mean() for n in starts]
    now, later = monthly["sst"].values[456:477], monthly["sst"].values[459:]
    errors = scores["hindcasts"]["sst"]["rmse"]
    assert errors["closure"][-1] == pytest.approx(np.sqrt(np.mean((ours - later) ** 2)))
    assert errors["persistence"][-1] == pytest.approx(np.sqrt(np.mean((now - later) ** 2)))
    assert not scores["overlaps_training"]
    assert statclosure.evaluate(model, monthly[:100], lead=3)["overlaps_training"]


def test_crps_of_a_normal_ensemble():
    ensemble = torch.randn(10, 40_000, generator=torch.Generator().manual_seed(0)).double()
    normal = scipy.stats.norm
    exact = 2 * normal.cdf(1) - 1 + 2 * normal.pdf(1) - np.pi**-0.5
    assert crps(ensemble, torch.tensor(1.0)).mean() == pytest.approx(exact, rel=0.01)


def test_a_field_comes_back_as_maps_from_a_checkpoint(fitted, field, tmp_path):
    fitted(field).save(tmp_path / "model.ckpt")
    model = statclosure.load(tmp_path / "model.ckpt")
    assert model.encoder.components == ["sst_pc1", "sst_pc2"]
    maps = model.forecast(field, lead=2, members=50)["sst"]
    assert (maps.dims, maps.attrs["units"]) == (("member", "lead", "lat", "lon"), "K")
    np.testing.assert_array_equal(maps[0, 0].isnull(), field[0].isnull())
    turned = field.transpose("lon", "time", "lat").isel(lat=slice(None, None, -1))
    xr.testing.assert_allclose(model.forecast(turned, lead=2, members=50)["sst"], maps)


def test_an_axis_of_length_one_is_kept_by_an_object_and_lost_by_its_file(fitted, monthly, tmp_path):
    coordinates = {"depth": [5.0], "date": monthly.index.values, "x": [0, 1]}
    field = xr.DataArray(monthly.values[None] / [1, 1e14], coordinates, name="t").to_dataset()
    field.to_netcdf(path := tmp_path / "field.nc")
    kept, lost = fitted(field).forecast(path)["t"], fitted(path).forecast(field)["t"]
    assert kept.dims == ("member", "lead", "depth", "x")
    xr.testing.assert_allclose(kept.sel(depth=5, drop=True), lost)


def test_eofs_are_weighted_by_area(fitted, monthly):
    """The polar cell varies the most, but is too small to lead."""
    values = np.random.default_rng(0).normal(size=(480, 2, 1)) * [[1], [3]]
    coordinates = {"time": monthly.index, "lat": [0.0, 88.0], "lon": [0.0]}
    model = fitted(xr.DataArray(values, coordinates, name="t"), {"eofs": 1})
    equator, pole = model.encoder.variables[0].patterns[0].abs()
    assert equator > 0.9 > pole
    # What the EOF leaves over comes back as noise.
    maps = model.forecast(xr.DataArray(values, coordinates, name="t"))["t"]
    np.testing.assert_allclose(maps.std(["member", "lead"])[:, 0], [1, 3], rtol=0.15)


def test_a_stray_value_at_sea_is_located(field):
    field[14, 2, 3] = np.nan
    with pytest.raises(InputError, match=r"sst is missing at 1981-03, lat=60.0, lon=3.0"):
        statclosure.SeriesData(field, gaps="refuse")


def test_a_missing_month_is_refused_or_split(monthly):
    holed = monthly.drop(pd.Timestamp("1997-04-01"))
    with pytest.raises(InputError, match="jumps from 1997-03 to 1997-05"):
        statclosure.SeriesData(holed, gaps="refuse")
    assert statclosure.SeriesData(holed, gaps="split").samples == 477


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda x: x.assign(flat=3.0), {}, "flat is constant"),
        (lambda x: x.assign(twin=2 * x["sst"]), {}, "twin duplicates sst"),
        (lambda x: x[:10], {}, "20 or more"),
        (lambda x: x[:24], {"levels": 9}, "need 51 successive times or more, and it has 24"),
        (lambda x: x.values.T, {}, r"shape \(2, 480\). Transpose it"),
        (lambda x: x, {"leading": ["stt"]}, "Did you mean sst"),
        (lambda x: x, {"ridge": -1}, "at least 0"),
        (lambda x: x, {"ridge": {"products": 1}}, "Did you mean product"),
        (lambda x: x.values, {"harmonics": 1}, "need dates"),
    ],
)
def test_bad_records_and_options_are_named(fitted, monthly, change, options, message):
    with pytest.raises(InputError, match=message):
        fitted(change(monthly), **options)


def test_a_column_that_is_the_sum_of_two_others_is_fitted(fitted, monthly):
    table = monthly.assign(total=monthly["sst"] + monthly["volume"] / 1e14)
    forecast = fitted(table).forecast(table)
    np.testing.assert_allclose(
        forecast["total"], forecast["sst"] + forecast["volume"] / 1e14, atol=1
    )


def test_a_past_that_cannot_start_a_forecast(fitted, monthly):
    model = fitted(monthly, levels=2)
    for past, message in (
        (monthly[:2], "last 3 successive times"),
        (monthly[["sst"]], "lacks volume"),
        (monthly[::12], "step of 12 months|step of 1 year"),
    ):
        with pytest.raises(InputError, match=message):
            model.forecast(past)
    with pytest.raises(InputError, match="GB"):
        model.forecast(monthly, members=1e12)
    with pytest.warns(ExtrapolationWarning, match="training saw"):
        model.forecast(monthly + np.array([273, 0]))
