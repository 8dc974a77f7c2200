from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

import statclosure
from statclosure.graphs import Compilable


def test_trajectories_solve_the_equation_and_agree_between_formats(run):
    words = ("simulate", "system.size=6", "members=2", "duration=0.5", "forcing=9", "spin_up=2")
    assert "in the compiled kernel" in run(*words, "out=states.nc").out
    run(*words, "out=states.csv")
    state = xr.load_dataset("states.nc")["state"]
    assert state.sizes == {"member": 2, "time": 11, "variable": 6}
    system = statclosure.systems.Lorenz96(size=6, forcing=9.0)
    start = torch.tensor(state.values[:, 0])
    expected = statclosure.integrate(system, start, state["time"].values, step=0.01)
    np.testing.assert_allclose(state, expected, atol=1e-8)
    table = pd.read_csv("states.csv", index_col=["member", "time"])
    np.testing.assert_allclose(table, state.values.reshape(22, 6), rtol=1e-10)


def test_statistics_come_with_their_sampling_error(run):
    words = ("statistics=true", "members=256", "duration=1", "spin_up=8", "forcing=[8,10]")
    run("simulate", *words, "out=truth.csv")
    steady, forced = pd.read_csv("truth.csv").query("time == 1").to_dict("records")
    assert steady["mean"] == pytest.approx(2.34, abs=4 * steady["mean_error"])
    assert 0.005 < steady["mean_error"] < 0.05
    assert forced["energy"] > steady["energy"] + 10 * steady["energy_error"]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("members=1e12", "GB of memory"),
        ("members=1e12 statistics=true", "GB of memory"),
        ("forcing=[8,9]", "need statistics=true"),
        ("step=1 interval=1", "diverged"),
        ("input=absent.csv", "absent.csv: no such file"),
        ("system=double_well forcing=1", "DoubleWell has no control 'forcing'"),
        ("controls=1", "Write controls={NAME:VALUE}"),
    ],
)
def test_refusals(refusal, words, cause):
    assert cause in refusal("simulate", *words.split())


def test_a_system_from_a_file_follows_named_controls(run):
    Path("pond.py").write_text(
        "from statclosure.systems import System\n"
        "def make(noise):\n"
        "    return System(lambda u, c: c['F'] - u, noise=noise,"
        " variables=['x'], controls={'F': 0})"
    )
    Path("pond.yaml").write_text("_target_: pond.make\nnoise: 0.001")
    Path("step.csv").write_text("time,F\n0,2\n1,2\n")
    xr.Dataset({"F": ("time", [2, 2])}, {"time": [0, 1]}).to_netcdf("step.nc")
    for index, word in enumerate(["controls={F:2}", "input=step.csv", "input=step.nc"]):
        run("simulate", "system=pond.yaml", word, "duration=1", f"out={index}.csv")
        end = pd.read_csv(f"{index}.csv")["x"].iloc[-1]
        assert end == pytest.approx(2 * (1 - np.exp(-1)), abs=0.01)


def test_statistics_of_any_system_hold_its_controls(run):
    words = ("system=double_well", "statistics=true", "members=256", "controls={tilt:[-0.3,0.3]}")
    run("simulate", *words, "out=truth.csv")
    ends = pd.read_csv("truth.csv").query("time == 50")
    assert ends["tilt"].tolist() == [-0.3, 0.3]
    assert (ends["mean"] * np.sign(ends["tilt"]) > 0.8).all()


@pytest.mark.parametrize("command", ["simulate", "predict", "evaluate", "train"])
def test_every_command_compiles_on_request(command, refusal, monkeypatch):
    def stop(module):
        raise statclosure.InputError("It was compiled.")

    monkeypatch.setattr(Compilable, "compile", stop)
    words = [command, "reference=truth.nc"] if command == "evaluate" else [command]
    assert "It was compiled" in refusal(*words, "compile=true")
    assert "true or false" in refusal(*words, "compile=quickly")
