import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from matplotlib import pyplot

from statclosure import InputError, plot

TIME = np.linspace(0, 2, 21)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def drawn(*given, **options):
    """The panels by label. Some faults show only when a figure is rendered."""
    figure = plot(*given, **options)
    figure.draw_without_rendering()
    return {axes.get_ylabel(): axes for axes in figure.axes}


def line(axes, label):
    return next(each for each in axes.lines if each.get_label() == label).get_ydata()


def band(axes, label):
    (found,) = (each for each in axes.collections if each.get_label() == label)
    heights = found.get_paths()[0].vertices[:, 1]
    return pytest.approx((heights.min(), heights.max()))


def dataset(time=TIME, **variables):
    return xr.Dataset(variables, {"time": time})


def forecast(time):
    values = np.linspace(0, 100, 101)[:, None] + np.zeros(len(time))
    rain = ("member", "lead"), values, {"units": "mm"}
    return xr.Dataset({"rain": rain}, {"lead": 1 + np.arange(len(time)), "time": ("lead", time)})


def test_a_response_has_its_error_band_and_only_the_controls_that_change(bundled):
    response = bundled.predict(TIME, forcing=8 + TIME / 4)
    panels = drawn(response)
    assert list(panels) == ["forcing", "mean", "variance, mode 8", "energy"]
    mean, width = response["mean"][:, 0], 1.645 * response["mean_error"][:, 0]
    assert band(panels["mean"], "90% error band") == ((mean - width).min(), (mean + width).max())


def test_the_truth_is_taken_where_the_result_was_selected():
    truth = dataset(mean=(("time", "site"), np.arange(8) + TIME[:, None]))
    truth = truth.assign_coords(site=np.arange(8))
    np.testing.assert_allclose(
        line(drawn(truth.sel(site=5), truth)["mean, site 5"], "truth"), 5 + TIME
    )
    uniform = truth.copy(data={"mean": np.zeros(8) + TIME[:, None]})
    np.testing.assert_allclose(line(drawn(uniform, truth)["mean"], "truth"), 3.5 + TIME)


def test_an_emulators_answer_has_its_outer_quantiles_and_runs_as_its_truth():
    answer = dataset(
        x_mean=("time", TIME, {"units": "K"}),
        x_mean_error=("time", 0 * TIME),
        x_quantile=(("time", "quantile"), TIME[:, None] + [1, -1, 0]),
    ).assign_coords(quantile=[0.9, 0.1, 0.5])
    runs = dataset(x=(("member", "time"), [TIME, 3 * TIME]))
    (axes,) = drawn(answer, runs, variables="x").values()
    assert axes.get_ylabel() == "x_mean (K)"
    assert band(axes, "10–90% of runs") == (-1, 3)
    np.testing.assert_allclose(line(axes, "truth"), 2 * TIME)


def test_a_forecast_is_a_plume_after_its_recent_past():
    dates = pd.date_range("1990-01-01", periods=200, freq="MS", name="date")
    axes = drawn(forecast(dates[150:162]), pd.DataFrame({"rain": range(200)}, dates))["rain (mm)"]
    assert band(axes, "90% of members") == (5, 95)
    assert band(axes, "50% of members") == (25, 75)
    assert line(axes, "truth").tolist() == list(range(150 - 36, 162))


def test_the_dates_of_another_calendar_are_years():
    dates = xr.date_range("2001-01-01", periods=3, freq="6MS", calendar="360_day", use_cftime=True)
    axes = drawn(forecast(dates))["rain (mm)"]
    assert axes.lines[0].get_xdata().tolist() == [2001, 2001.5, 2002]


def test_a_field_is_a_map_at_the_last_time_with_longitude_across():
    values = np.arange(21 * 12.0).reshape(1, 21, 4, 3)
    run = dataset(tas=(("member", "time", "lon", "lat"), values))
    axes = drawn(run)["lat"]
    np.testing.assert_array_equal(axes.collections[0].get_array(), values[0, -1].T)
    members = forecast([1, 2]).expand_dims(lat=[0, 5], lon=[0, 5]).sel(lead=1)
    assert (drawn(members)["lat"].collections[0].get_array() == 50).all()


def test_a_run_has_a_panel_for_each_of_a_few_variables_and_one_image_for_many():
    states = torch.randn(21, 30, requires_grad=True)
    assert list(drawn(states[:, :2])) == ["variable 0", "variable 1"]
    true = np.arange(42.0).reshape(21, 2)
    assert line(drawn(states[:, :2], true)["variable 1"], "truth").tolist() == true[:, 1].tolist()
    assert drawn(states)["variable"].collections[0].get_array().shape == (30, 21)


def test_too_many_panels_and_scenarios_are_cut_with_a_note():
    values = ("scenario", "time"), np.arange(9)[:, None] * TIME
    figure = plot(dataset(**{f"${n}_": values for n in range(13)}))
    assert (len(figure.axes), len(figure.axes[0].lines)) == (12, 8)
    assert figure.get_suptitle() == "the first 8 of 9 scenarios; the first 12 of 13 panels"


@pytest.mark.parametrize(
    ("given", "options", "message"),
    [
        (["model.ckpt"], {}, "what predict, forecast or simulate returns.*not str"),
        ([np.zeros(5)], {}, r"not shape \(5,\)"),
        ([xr.Dataset({"x": ("site", [1.0])})], {}, "needs numbers over 'time'"),
        ([dataset(rain=("time", TIME))], {"variables": ["rian"]}, "Did you mean rain"),
        ([dataset(a=("time", TIME)), dataset(b=("time", TIME))], {}, "none of a. It has b"),
        ([dataset(a=("time", TIME)), dataset(TIME + 9, a=("time", TIME))], {}, "none of the res"),
        ([forecast(pd.date_range("2000", periods=2)), dataset(a=("time", TIME))], {}, "kind"),
    ],
)
def test_what_cannot_be_drawn_is_refused_before_a_figure_opens(given, options, message):
    with pytest.raises(InputError, match=message):
        plot(*given, **options)
    assert not pyplot.get_fignums()
