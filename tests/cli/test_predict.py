from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import statclosure

TIME = np.linspace(0, 1, 5)


def write_scenarios(labels, forcing):
    xr.Dataset(
        {"forcing": (("scenario", "time"), forcing)}, {"scenario": labels, "time": TIME}
    ).to_netcdf("in.nc", engine="h5netcdf")


def test_csv_in_and_out(run, bundled):
    Path("é 1.csv").write_text("Time;Forcing;Damping\n0;8;1\n0,5;8,5;1\n2;9;1,1\n", "utf-16")
    assert run("predict", "input=é 1.csv", "out=new folder/out.csv").err == ""
    table = pd.read_csv("new folder/out.csv")
    expected = bundled.predict([0, 0.5, 2], [8, 8.5, 9], [1, 1, 1.1])
    np.testing.assert_allclose(table["time"], [0, 0.5, 2])
    np.testing.assert_allclose(table["mean"], expected["mean"][:, 0], rtol=1e-6)
    np.testing.assert_allclose(table["variance_8"], expected["variance"].sel(mode=8), rtol=1e-6)
    np.testing.assert_allclose(table["energy"], expected["energy"], rtol=1e-6)

    assert run("predict", "input=new folder/out.csv", "out=again.csv").err == ""
    pd.testing.assert_frame_equal(pd.read_csv("again.csv"), table)


@pytest.mark.parametrize(
    ("words", "time"),
    [
        ("interval=0.75", [10, 10.75, 11.5, 12]),
        ("duration=0.1", [10, 10.05, 10.1]),
        ("duration=1e-8", [10, 10 + 1e-8]),
    ],
)
def test_output_times_start_with_the_input(run, words, time):
    Path("in.csv").write_text("time,forcing\n10,8\n12,9\n")
    run("predict", "input=in.csv", words)
    np.testing.assert_allclose(xr.load_dataset("prediction.nc")["time"], time, rtol=1e-12)


def test_many_scenarios_keep_their_labels_as_text(run, bundled):
    forcing = 8 + np.outer([1, -1, 0.5], TIME)
    write_scenarios(["=1+1", "<b>x</b>", "été"], forcing)
    run("predict", "input=in.nc", "out=out.nc")
    result = xr.load_dataset("out.nc")
    for label, values in zip(["=1+1", "<b>x</b>", "été"], forcing, strict=True):
        expected = bundled.predict(TIME, values)["energy"]
        np.testing.assert_allclose(result["energy"].sel(scenario=label), expected, rtol=1e-6)
    run("predict", "input=in.nc", "out=out.csv")
    assert list(pd.read_csv("out.csv")["scenario"].unique()) == ["'=1+1", "<b>x</b>", "été"]


def test_lists_are_scenarios(run):
    run("predict", "forcing=[7.5,8,8.5]", "mean_scale=[1,1,0.9]", "out=out.csv")
    last = pd.read_csv("out.csv").query("time == 5")
    assert last[["forcing", "mean_scale"]].values.tolist() == [[7.5, 1], [8, 1], [8.5, 0.9]]
    assert last["energy"].is_monotonic_increasing


def test_members_and_a_trained_checkpoint(run, trained):
    run("predict", f"checkpoint={trained}", "forcing=8.5", "duration=1", "members=16", "seed=3")
    result = xr.load_dataset("prediction.nc")
    model = statclosure.load(trained / "model.ckpt")
    xr.testing.assert_allclose(result, model.predict(result["time"], 8.5, members=16, seed=3))
    assert result["fluctuation"].shape == (16, 21, 40)


def test_the_default_name_never_overwrites(run):
    assert [run("predict").out for _ in range(2)] == [
        "Wrote prediction.nc\n",
        "Wrote prediction-2.nc\n",
    ]


def test_extrapolation_gives_a_result_and_the_range(run):
    printed = run("predict", "forcing=12", "out=out.csv")
    assert printed.err.startswith("warning: forcing reaches 12, outside the training range 6 to ")
    assert np.isfinite(pd.read_csv("out.csv")).all(axis=None)


@pytest.mark.parametrize(
    ("rows", "words", "cause"),
    [
        ("0,8\n1,NaN", "", "in.csv: forcing is 'NaN' at line 3"),
        ("0,8\n2,8\n1,8", "", "1 at line 4 follows 2"),
        ("0,8\n1,8", "forcing=9", "both as an option and in in.csv"),
        ("0,8\n1,8", "duration=2", "given from t=0 to 1, but is needed from t=0 to 2"),
        ("0,8\n1,8", "out=in.csv", "is an input, and would be overwritten"),
        ("0,8\n1,8", "out=in.csv/out.csv", "in.csv is not a folder"),
        ("0,8\n1,8", "out=out.txt", "ends in .nc or .csv"),
        ("0,8\n1,8", "members=1e12", "GB of memory, and the limit here is"),
        ("0,8\n1,8", "interval=1e-13", "GB of memory, and the limit here is"),
        ("0,8\n1,8", "damping=[1,[2]]", "damping must hold real numbers"),
        ("0,8\n1,8", "checkpoint=in.csv", "in.csv: not a whole checkpoint"),
    ],
)
def test_refusals(refusal, rows, words, cause):
    Path("in.csv").write_text(f"time,forcing\n{rows}\n")
    assert cause in refusal("predict", "input=in.csv", *words.split())


def test_a_nan_in_netcdf_is_located(refusal):
    forcing = np.full((2, 5), 8.0)
    forcing[1, 3] = np.nan
    write_scenarios(["a", "b"], forcing)
    assert "NaN at scenario index 1, time index 3" in refusal("predict", "input=in.nc")
