import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.signal
import xarray as xr

import statclosure

SERIES = ("train", "experiment=series", "logger=csv")


def write_table(path, names=("a", "b"), months=240, start="1990-01-01"):
    noise = np.random.default_rng(months).normal(size=(months, len(names)))
    time = pd.date_range(start, periods=months, freq="MS", name="date")
    pd.DataFrame(scipy.signal.lfilter([1], [1, -0.8], noise, axis=0), time, names).to_csv(path)


def metrics_of(folder):
    return json.loads(Path(folder, "metrics.json").read_text())


def test_a_table_is_fitted_forecast_and_evaluated(run, refusal, open_report):
    write_table("mine.csv", ["<b>x</b>", "=1+1", "$_$"])
    run(*SERIES, "data.path=mine.csv", "out=run")
    page = open_report("run")
    assert {"Forecast plumes", "Skill by lead", "Skill by season", "Memory"} <= set(page.pictures)
    assert "<b>x</b>" in page.text
    assert "b" not in page.tags
    assert not metrics_of("run")["overlaps_training"]
    assert statclosure.load("run").hparams["training"]["last"] == "2009-12"
    run("predict", "checkpoint=run", "input=mine.csv", "lead=3", "members=2", "out=next.csv")
    table = pd.read_csv("next.csv")
    assert list(table) == ["member", "lead", "time", "<b>x</b>", "'=1+1", "$_$"]
    assert table["time"].tolist() == 2 * ["2010-01-01", "2010-02-01", "2010-03-01"]
    run("predict", "checkpoint=run", "input=mine.csv", "out=next.nc")
    assert xr.load_dataset("next.nc")["$_$"].shape == (100, 12)
    run("predict", "checkpoint=run", "duration=24", "out=free.csv")
    assert len(pd.read_csv("free.csv")) == 25
    run("evaluate", "checkpoint=run", "reference=run/held_out.nc", "lead=4", "out=scores")
    assert "flatter the model" in open_report("scores").text
    assert "takes no duration" in refusal(
        "predict", "checkpoint=run", "input=mine.csv", "duration=1"
    )
    assert "input=FILE" in refusal("predict", "checkpoint=run", "lead=3")


def test_several_files_and_a_gap(run, refusal):
    write_table("early one.csv", months=100, start="1950-01-01")
    write_table("late.csv")
    lines = Path("late.csv").read_text().splitlines()
    Path("late.csv").write_text("\n".join(lines[:88] + lines[89:]))
    words = (*SERIES, "data.path=[early one.csv,late.csv]", "out=run")
    refused = refusal(*words, "data.gaps=refuse")
    assert "late.csv: time jumps from 1997-03 to 1997-05 at line 89" in refused
    run(*words, "data.gaps=split")
    assert statclosure.load("run").hparams["training"]["samples"] == 99 + 237
    assert "data.path=FILE" in refusal(*SERIES)


def test_the_report_says_what_was_chosen_and_left_out(run, refusal, open_report):
    random, time = np.random.default_rng(0), pd.date_range("1980-01-01", periods=400, freq="MS")
    warm, rain = np.arange(400) / 50 + random.normal(size=400), random.normal(size=400).clip(0) ** 2
    table = pd.DataFrame({"warm": warm, "rain": rain, "empty": np.nan}, time.rename("date"))
    table.iloc[[50, 90, -1], 1] = np.nan
    table.to_csv("mine.csv")
    run(*SERIES, "data.path=mine.csv", "data.train_end=2005", "out=run")
    text = open_report("run").text
    assert all(x in text for x in ("less error than persistence", "drifts", "zeros", "2 of rain"))
    run("predict", "checkpoint=run", "input=mine.csv", "out=next.csv")
    forecast = pd.read_csv("next.csv")
    assert forecast["warm"].mean() == pytest.approx(8.1, abs=0.5)
    assert forecast["rain"].min() == 0
    run(*SERIES, "data.path=mine.csv", "data.trend=false", "data.power={rain:1}", "out=plain")
    chosen = metrics_of("plain")["chosen"]
    assert (chosen["warm"]["trend"], chosen["rain"]["power"]) == (False, 1)
    assert "Did you mean rain" in refusal(*SERIES, "data.path=mine.csv", "data.power={rian:1}")


def test_a_short_record_is_still_fitted(run):
    write_table("short.csv", ["a"], months=30)
    run("train", "model=multilayer", "data.path=short.csv", "logger=csv", "out=run")
    assert metrics_of("run")["overlaps_training"]


def test_a_field_gives_maps(run, open_report):
    values = scipy.signal.lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=(3, 4, 200)))
    values[0, 0] = np.nan
    time = xr.date_range("0001-01-01", periods=200, freq="MS", calendar="360_day", use_cftime=True)
    field = xr.DataArray(values, {"lat": [-5.0, 0, 5], "lon": [350.0, 355, 0, 5], "time": time})
    field.to_dataset(name="sst").to_netcdf("field.nc", engine="h5netcdf")
    run(*SERIES, "data.path=field.nc", "out=run")
    assert "Forecast maps" in open_report("run").pictures
    run("predict", "checkpoint=run", "input=field.nc", "members=2", "lead=1", "out=maps.csv")
    table = pd.read_csv("maps.csv")
    assert (len(table), set(table)) == (22, {"member", "lead", "lat", "lon", "time", "sst"})


@pytest.mark.parametrize(
    ("words", "variables"),
    [
        (["experiment=conceptual_climate", "data.duration=100", "data.members=4"], ["x1", "x2"]),
        (["experiment=lotka_volterra", "data.duration=350", "lead=20"], ["N1", "N2", "N3"]),
        (
            ["system=triad", "experiment=multilayer", "data.variables=[u1]", "data.members=2"],
            ["u1"],
        ),
    ],
)
def test_a_partly_observed_system(run, open_report, words, variables):
    run("train", *words, "logger=csv", "out=run")
    assert "Statistics" in open_report("run").pictures
    assert statclosure.load("run").simulate(1.0, 0.1)["variable"].values.tolist() == variables


def test_a_manifold_with_memory(run, open_report):
    sizes = ["data.windows=1", "data.duration=40", "data.members=4", "model.refinements=0"]
    run("train", "experiment=manifold_memory", *sizes, "logger=csv", "out=run")
    assert "manifold alone" in open_report("run").text
    assert metrics_of("run")["std_error"] < metrics_of("run")["manifold"]["std_error"]


def test_el_nino_has_the_published_baselines(run, reference_data):
    path = reference_data / "enso" / "XRO_indices_oras5.nc"
    run(
        "train",
        "experiment=enso",
        f"data.path={path}",
        "data.train_end=2009",
        "logger=csv",
        "out=run",
    )
    skill = metrics_of("run")["hindcasts"]["Nino34"]
    np.testing.assert_allclose(
        skill["rmse"]["persistence"][2::3], [0.61, 1.01, 1.21, 1.23], atol=0.006
    )
    np.testing.assert_allclose(
        skill["rmse"]["linear inverse model"][2::3], [0.38, 0.6, 0.72, 0.8], atol=0.006
    )
    assert 0.83 < np.mean(skill["coverage"]) < 0.95
