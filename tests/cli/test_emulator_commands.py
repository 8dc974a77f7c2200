import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.signal import lfilter

from statclosure.cli.main import main

SIMULATOR = """
import numpy as np
import statclosure

def advance(states, controls, duration, rng):
    kept = np.exp(-duration)
    noise = 0.3 * np.sqrt(1 - kept**2) * rng.standard_normal(states.shape)
    return kept * states + (1 - kept) * controls["push"] + noise

simulator = statclosure.Simulator(advance, [0.0], {"push": 0.0}, lambda u: {"x": u[:, 0]})
ranges, interval, duration, scenarios = {"push": (-1, 1)}, 0.25, 8, 5
"""
YEARS = np.arange(2001, 2061)
HISTORIES = {
    "step": 2.0 + 0 * YEARS,
    "ramp": (YEARS - 2000) / 20,
    "pulse": 3.0 * (YEARS % 30 < 10),
    "wave": 1 + np.sin(YEARS / 5),
}


def warming(co2):
    return 14 + lfilter([0.2], [1, -0.8], co2)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, random = tmp_path_factory.mktemp("model"), np.random.default_rng(0)
    tables = [pd.DataFrame({"scenario": k, "year": YEARS, "co2": x}) for k, x in HISTORIES.items()]
    pd.concat(tables).to_csv(folder / "controls.csv", index=False)
    for name, co2 in HISTORIES.items():
        (folder / name).mkdir()
        for member in range(4):
            values = {"year": YEARS, "tas": warming(co2) + 0.05 * random.normal(size=len(YEARS))}
            pd.DataFrame(values).to_csv(folder / name / f"r{member}.csv", index=False)
    return folder


@pytest.fixture(scope="module")
def emulator(folder, tmp_path_factory):
    out = tmp_path_factory.mktemp("emulator")
    data = f"data.path={folder}", "data.controls={co2:0}", "data.averaged=true", "data.test=[wave]"
    main(["train", "experiment=runs", *data, f"out={out}"])
    return out


def test_a_folder_of_runs_is_emulated_and_judged(emulator, folder, run):
    metrics = json.loads((emulator / "metrics.json").read_text())
    assert list(metrics["by_scenario"]) == ["wave"]
    assert metrics["tas_mean_rmse"] < 0.04 < metrics["baselines"]["regression"]["tas_mean_rmse"]
    for index, reference in enumerate((emulator / "held_out.nc", folder)):
        run("evaluate", f"checkpoint={emulator}", f"reference={reference}", f"out=again{index}")
        again = json.loads(Path(f"again{index}/metrics.json").read_text())["by_scenario"]["wave"]
        assert again["tas_mean_rmse"] == pytest.approx(metrics["tas_mean_rmse"])
    assert "flatter" in Path("again1/report.html").read_text(encoding="utf-8")


def test_a_table_of_controls_is_predicted(emulator, folder, run):
    words = "predict", f"checkpoint={emulator}", f"input={folder / 'controls.csv'}"
    run(*words, "quantiles=[0.05,0.95]", "above={tas:15.5}", "out=answer.csv")
    pulse = pd.read_csv("answer.csv").query("scenario == 'pulse'")
    assert pulse["time"].tolist() == YEARS.tolist()
    np.testing.assert_allclose(pulse["tas_mean"], warming(HISTORIES["pulse"]), atol=0.06)
    assert (pulse["tas_above"][pulse["tas_quantile_0.05"] > 15.5] > 0.95).all()
    run(*words, "members=3", "out=members.nc")
    assert xr.load_dataset("members.nc")["tas"].shape == (4, 3, 60)


def test_steady_controls_are_predicted(emulator, run):
    run("predict", f"checkpoint={emulator}", "controls={co2:[1,2]}", "duration=40")
    np.testing.assert_allclose(
        xr.load_dataset("prediction.nc")["tas_mean"][:, -1], [15, 16], atol=0.05
    )


def test_a_python_file_is_simulated_in_processes(run):
    Path("mine.py").write_text(SIMULATOR)
    run("train", "experiment=simulator", "data.path=mine.py", "data.workers=2", "logger=csv")
    Path("mine.py").unlink()
    run("predict", "checkpoint=runs/simulator", "controls={push:0.8}", "duration=4")
    answer = xr.load_dataset("prediction.nc")
    np.testing.assert_allclose(answer["x_mean"], 0.8 * (1 - np.exp(-answer["time"])), atol=0.03)
    np.testing.assert_allclose(answer["x_variance"], 0.09, rtol=0.1)


@pytest.mark.parametrize(
    ("experiment", "words", "picture"),
    [
        ("experiment=double_well", ("data.duration=10", "data.spin_up=20"), "90%"),
        ("experiment=two_scale", ("data.duration=0.5", "data.spin_up=2"), "Maps of X"),
    ],
)
def test_the_built_in_simulators_run(run, experiment, words, picture):
    sizes = "data.scenarios=6", "data.members=32", "data.test_members=32", "trainer.max_epochs=1"
    run("train", experiment, *sizes, *words, "logger=csv", "out=small")
    assert picture in Path("small/report.html").read_text(encoding="utf-8")


def test_bad_requests_are_refused(emulator, folder, refusal):
    assert "data.path is needed" in refusal("train", "experiment=runs")
    assert "'abrupt-4xCO2'" in refusal(
        "train", "experiment=cmip6", f"data.path={folder}", "data.test=[]"
    )
    assert "Did you mean co2" in refusal("predict", f"checkpoint={emulator}", "controls={co3:1}")
    assert "takes no quantiles" in refusal("predict", "quantiles=[0.5]")
    Path("broken.py").write_text("import statclosure\n1 / 0\n")
    assert "line 2" in refusal("train", "experiment=simulator", "data.path=broken.py")
