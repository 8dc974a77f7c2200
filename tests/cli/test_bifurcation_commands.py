import json
from pathlib import Path

import pandas as pd
import pytest


def metrics():
    return json.loads(Path("run/metrics.json").read_text())


def test_a_diagram(run, refusal, open_report):
    words = ("analyze", "analysis=bifurcation")
    assert "analysis.parameter=KEY" in refusal(*words, "system=lotka_volterra")
    assert "at most 256" in refusal(*words, "system=double_gyre", "system.points=5000")
    run(*words, "system=lorenz63", "out=run")
    assert [each["kind"] for each in metrics()["bifurcations"]] == ["pitchfork", "hopf"]
    assert "24.7368" in open_report("run").text


def test_the_gyre(run, open_report):
    small = ("data.members=2", "data.interval=0.01", "data.duration=1.5", "data.spin_up=0.1")
    run(
        "train",
        "experiment=double_gyre",
        *small,
        "model.parameterization=invariant",
        "model.order=4",
        "logger=csv",
        "out=run",
    )
    assert {"Mean state", "Histogram", "Spectrum", "Away from onset"} <= set(
        open_report("run").pictures
    )
    assert metrics()["amplitude_mean_error"] < 0.01
    assert metrics()["defect"] < metrics()["defect_without_memory"]
    for row in metrics()["steady_amplitudes"]:
        assert row["closure"] == pytest.approx(row["truth"], rel=0.05)
    run("predict", "checkpoint=run", "duration=1", "out=flow.csv")
    assert pd.read_csv("flow.csv").size > 11 * 36**2


def test_another_system(run, open_report):
    run(
        "train",
        "model=stochastic_manifold",
        "system=lorenz63",
        "system.rho=1.2",
        "logger=csv",
        "out=run",
    )
    assert "Histogram" in open_report("run").pictures
    assert metrics()["amplitude_std_error"] < 0.05
