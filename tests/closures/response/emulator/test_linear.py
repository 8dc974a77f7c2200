"""A planted linear system: its statistics, error bars, runs and inverse."""

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import statclosure as sc
from statclosure.analysis.scores import response_error

pytestmark = pytest.mark.filterwarnings("ignore::statclosure.ExtrapolationWarning")


def test_unseen_scenarios_get_their_mean_and_variance(boxes, box_model):
    controls = boxes.controls(20)
    answer = box_model.predict(boxes.time, controls)
    assert box_model.is_linear
    assert response_error(answer["heat_mean"], boxes.mean(controls), 10) < 0.015
    assert response_error(answer["heat_variance"], boxes.variance(controls), boxes.noise**2) < 0.25
    assert [answer[f"heat_{x}"].attrs["units"] for x in ("mean", "variance")] == ["K", "K2"]


def test_error_bars_hold_and_are_no_wider_than_needed(boxes, box_model):
    scores = []
    for controls in map(boxes.controls, range(20, 40)):
        answer = box_model.predict(boxes.time, controls)
        scores.append((answer["heat_mean"] - boxes.mean(controls)) / answer["heat_mean_error"])
    assert np.mean(np.abs(scores) < 1.645) > 0.85
    assert np.std(scores) > 0.15


def test_error_bars_widen_outside_the_training_range(boxes, box_model):
    def relative_error(gas):
        end = box_model.predict(boxes.time, {"gas": gas}).isel(time=-1)
        return float(end["heat_mean_error"] / abs(end["heat_mean"] - 10))

    with pytest.warns(sc.ExtrapolationWarning, match="gas reaches 12"):
        assert relative_error(12.0) > 3 * relative_error(1.5)


def test_quantiles_and_chances_are_gaussian_where_the_runs_are(boxes, box_model):
    controls = boxes.controls(21)
    mean, spread = boxes.mean(controls), boxes.variance(controls) ** 0.5
    answer = box_model.predict(boxes.time, controls, quantiles=[0.05, 0.5], above={"heat": 11.0})
    expected = mean[:, None] + spread[:, None] * [-1.645, 0]
    assert abs(answer["heat_quantile"].transpose("time", ...) - expected).mean() < 0.02
    chance = torch.special.ndtr(torch.tensor((mean - 11) / spread))
    np.testing.assert_allclose(answer["heat_above"], chance, atol=0.08)


def test_runs_have_the_spread_and_the_persistence_of_the_real_ones(boxes, box_model):
    controls = boxes.controls(22)
    runs = box_model.simulate(boxes.time, controls, members=200)["heat"]
    assert runs.dims == ("member", "time")
    scores = (runs.values - boxes.mean(controls)) / boxes.variance(controls) ** 0.5
    assert scores.std() == pytest.approx(1, abs=0.06)
    assert (scores[:, 1:] * scores[:, :-1]).mean() == pytest.approx(boxes.persistence, abs=0.07)


def test_the_forcing_is_found_from_the_response(boxes, box_model):
    controls = boxes.controls(23) | {"gas": 1 - np.cos(np.linspace(0, 5, len(boxes.time)))}
    response = xr.Dataset({"heat": ("time", boxes.mean(controls))}, {"time": boxes.time})
    found = box_model.infer_forcing(response, {"dust": controls["dust"]})
    np.testing.assert_allclose(found["gas"][2:], controls["gas"][2:], atol=0.08)
    with pytest.warns(UserWarning, match="cannot tell gas and dust apart"):
        box_model.infer_forcing(response, iterations=20)


def test_controls_may_come_in_any_form(boxes, box_model):
    controls, time = boxes.controls(24), boxes.time
    expected = box_model.predict(time, controls)["heat_mean"].values
    dataset = xr.Dataset({name: ("time", x) for name, x in controls.items()}, {"time": time})
    dates = pd.to_datetime([f"{year}-07-01" for year in time])
    forms = dataset, pd.DataFrame(controls | {"year": time}), dataset.assign_coords(time=dates)
    for each in forms:
        np.testing.assert_allclose(box_model.predict(time, each)["heat_mean"], expected, rtol=1e-6)
        # Controls that begin earlier than the first time have been acting since.
        late = box_model.predict(time[60::7], each)["heat_mean"]
        np.testing.assert_allclose(late, expected[60::7], rtol=1e-6)
    levels = xr.DataArray([0.5, 1.0], {"scenario": ["low", "high"]})
    both = box_model.predict(time, {"gas": levels})["heat_mean"].sel(scenario="high")
    np.testing.assert_allclose(both, box_model.predict(time, {"gas": 1})["heat_mean"], rtol=1e-6)


@given(st.floats(-2, 2), st.integers(1, 40))
def test_a_later_push_gives_the_same_response_later(box_model, size, delay):
    time = np.arange(60)
    now, later = (box_model.predict(time, {"gas": size * (time >= x)}) for x in (0, delay))
    np.testing.assert_allclose(later["heat_mean"][delay:], now["heat_mean"][:-delay], atol=1e-5)


@pytest.mark.parametrize(
    ("controls", "options", "words"),
    [
        ({"gaz": 1.0}, {}, "Unknown control 'gaz'.*Did you mean gas"),
        ({"gas": [1.0, 2.0]}, {}, r"gas has shape \(2,\)"),
        ({"gas": [0, np.nan, 0]}, {}, "gas is NaN"),
        ({"gas": xr.DataArray([0, 1.0], {"time": [0, 1]})}, {}, "needed from 0 to 2"),
        ({}, {"quantiles": [5, 95]}, "between 0 and 1"),
        ({}, {"above": {"hat": 1}}, "Did you mean heat"),
    ],
)
def test_a_bad_question_is_refused(box_model, controls, options, words):
    with pytest.raises(sc.InputError, match=words):
        box_model.predict([0, 1, 2], controls, **options)


def test_an_unfitted_emulator_gives_no_answer(box_runs):
    with pytest.raises(sc.InputError, match="not fitted"):
        sc.ResponseEmulator.from_data(box_runs).predict([0, 1])


def test_the_scores_rank_the_baselines(box_model, box_runs):
    metrics = sc.evaluate(box_model, box_runs)
    truth = box_runs.split("test").isel(scenario=0)
    miss = box_model.predict(truth["time"], truth)["heat_mean"] - truth["heat_mean"]
    assert metrics["heat_mean_rmse"] == pytest.approx(float((miss**2).mean() ** 0.5))
    rest, regression = (
        metrics["baselines"][x]["heat_mean_rmse"] for x in ("no response", "regression")
    )
    assert rest > regression > 2 * metrics["heat_mean_rmse"]


def test_a_climate_model_is_emulated_from_its_files(reference_data, fitted):
    forcings = dict.fromkeys(("co2", "other_gases", "aerosol", "volcanic", "solar"), 0.0)
    runs = sc.ResponseRuns(
        reference_data / "cmip6/CanESM5",
        forcings,
        averaged=True,
        table=reference_data / "cmip6/forcing.csv",
        outputs=["tas"],
        training=["abrupt-4xCO2", "1pctCO2", "historical", "ssp126", "ssp585"],
        test=["ssp245"],
    )
    assert sc.evaluate(fitted(runs), runs)["tas_mean_rmse"] < 0.087
