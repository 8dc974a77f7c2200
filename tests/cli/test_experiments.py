"""Every other experiment and analysis, at a small size."""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import statclosure
from statclosure.cli import usage

QUICK = ("trainer.max_epochs=1", "logger=csv", "out=run")
CLASS = """
from statclosure.systems import QuadraticSystem

class Pair(QuadraticSystem):
    def __init__(self, push):
        super().__init__(
            linear=[[-1, 0, 0], [0, -2, 0], [0, 0, -1]],
            quadratic=lambda u, v: [u[1] * v[1], -u[0] * v[1], 0],
            forcing=[0, 0, push],
            noise=1,
            variables=["<b>x</b>", "$y^$", "=z"],
        )
"""


def test_the_inhomogeneous_report_shows_the_field_and_the_baselines(run, tiny, open_report):
    run(*tiny, "experiment=l96_inhomogeneous", "baselines=true", *QUICK)
    page = open_report("run")
    assert "Mean field" in page.pictures
    for name in ("no response", "quasi-Gaussian", "flux frozen", "Monte Carlo with 500 members"):
        assert name in page.text


def test_the_paper(run, open_report):
    design = ["data.design.scales=[0.5,1.5]", "data.design.test=2", "data.design.duration=0.3"]
    sizes = ["data.window=14", "model.history=10", "data.test_members=64", "data.spin_up=3"]
    run(
        "train",
        "experiment=l96_paper",
        *design,
        *sizes,
        "model.history_members=64",
        "baselines=false",
        *QUICK,
    )
    assert "from t = 0.1 to 0.3" in open_report("run").text


def test_the_published_files(run, refusal, open_report, reference_data):
    assert "data.path=" in refusal("train", "experiment=l96_published")
    assert "l96_nt1_fpert_F8amp1.mat: no such file" in refusal(
        "train", "experiment=l96_published", "data.path=."
    )
    run("train", "experiment=l96_published", f"data.path={reference_data / 'lorenz96'}", *QUICK)
    assert "Variance spectrum" not in open_report("run").pictures


def test_a_class_named_in_yaml_gives_a_checkpoint_that_outlives_it(
    run, tiny, open_report, monkeypatch
):
    monkeypatch.setattr(sys, "path", [*sys.path])
    Path("my code").mkdir()
    Path("my code/my_systems.py").write_text(CLASS)
    Path("my code/é.yaml").write_text("_target_: my_systems.Pair\npush: 23.5\n")
    run(*tiny, "system=my code/é.yaml", *QUICK)
    assert "b" not in open_report("run").tags
    Path("my code/my_systems.py").unlink()
    del sys.modules["my_systems"]
    run("predict", "checkpoint=run", "duration=0.1", "out=still.csv")
    assert pd.read_csv("still.csv")["mean_=z"].values == pytest.approx(23.5, abs=0.5)


def test_statistics_from_a_file(run, tiny, open_report):
    system = statclosure.systems.Triad()
    scale = np.linspace(0, 2, 5)
    statclosure.monte_carlo(system, [0, 0.2, 0.4], mean_scale=scale, members=64).to_netcdf(
        "mine.nc"
    )
    run(
        "train",
        "experiment=response_files",
        "system=triad",
        "data.path=mine.nc",
        "baselines=false",
        *QUICK,
    )
    assert "a closure of Triad" in open_report("run").text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("linear: [[1, 2, 3], [4, 5, 6]]", "linear must have shape (2, 2), but has shape (2, 3)"),
        ("_target_: nowhere.System", "nowhere.System"),
        ("_target_: builtins.dict", "must be a QuadraticSystem"),
        ("linear: [[", "not a YAML file"),
    ],
)
def test_a_wrong_system_file_is_refused(refusal, text, message):
    Path("mine.yaml").write_text(text)
    assert message in refusal("train", "system=mine.yaml")


def test_the_inverse_gives_a_file_that_predict_takes(run, refusal, open_report, bundled):
    time = np.linspace(0, 1.5, 31)
    wanted = bundled.predict(time, 8 + np.sin(2 * time))["mean"][:, 0].values
    pd.DataFrame({"Time": time, "Mean": wanted}).to_csv("wanted.csv", sep=";", decimal=",")
    run("analyze", "analysis=inverse", "input=wanted.csv", "out=inverse")
    assert open_report("inverse").pictures == ["Forcing and response"]
    assert json.loads(Path("inverse/metrics.json").read_text())["misfit"] < 0.01
    run("predict", "input=inverse/forcing.csv", "out=back.csv")
    np.testing.assert_allclose(pd.read_csv("back.csv")["mean"], wanted, atol=0.03 * np.ptp(wanted))
    assert "finished run" in refusal("analyze", "input=wanted.csv", "out=inverse")
    assert "needs input=FILE" in refusal("analyze")


def test_rayleigh_benard(run, refusal, open_report):
    sizes = [
        "data.windows=3",
        "data.duration=40",
        "data.members=2",
        "data.spin_up=500",
        "model.refinements=0",
    ]
    run("train", "experiment=rayleigh_benard", *sizes, "out=run")
    assert {"Attractor", "Statistics", "The parameterization"} <= set(open_report("run").pictures)
    run("predict", "checkpoint=run", "duration=1", "members=2", "out=run.csv")
    assert list(pd.read_csv("run.csv")) == ["member", "time", *(f"C{n}" for n in range(1, 10))]
    assert "takes no forcing" in refusal("predict", "checkpoint=run", "forcing=1")
    run("evaluate", "checkpoint=run", "reference=run/held_out.nc", "out=again")
    first, again = (json.loads(Path(x, "metrics.json").read_text()) for x in ("run", "again"))
    assert again["std"] == first["std"]
    Path("wanted.csv").write_text("time,mean\n0,1\n1,1\n")
    assert "needs a response closure" in refusal("analyze", "checkpoint=run", "input=wanted.csv")


def test_a_system_gets_a_manifold_by_the_models_name_alone(run, open_report):
    sizes = ["data.windows=2", "data.duration=40", "data.members=2", "model.refinements=1"]
    run("train", "system=triad", "model=manifold", *sizes, "logger=csv", "out=run")
    assert "modes of Triad are resolved" in open_report("run").text


def test_turbulence_is_closed_predicted_and_evaluated(run, open_report):
    system = ["system.viscosity=0.003", "system.points=64"]
    sizes = [
        "data.windows=1",
        "data.window=30",
        "data.interval=0.2",
        "data.duration=40",
        "data.members=4",
    ]
    model = ["model.longest=1", "model.step=0.02", "model.refinements=0", "model.resolved=11"]
    run(
        "train", "experiment=kuramoto_sivashinsky", *system, *sizes, *model, "logger=csv", "out=run"
    )
    assert "Energy" in open_report("run").pictures
    run("predict", "checkpoint=run", "members=2", "out=closure.nc")
    assert xr.load_dataset("closure.nc")["state"].shape == (2, 101, 64)
    run(
        "simulate",
        "system=kuramoto_sivashinsky",
        *system,
        "duration=60",
        "members=4",
        "out=true.nc",
    )
    run("evaluate", "checkpoint=run", "reference=true.nc", "out=scores")
    assert json.loads(Path("scores/metrics.json").read_text())["norm_mean_error"] < 0.1


def test_regime_b_of_turbulence(run, open_report):
    sizes = ["data.window=6e-7", "data.duration=2.6e-6", "data.members=1", "data.spin_up=2e-6"]
    words = ["system.points=1024", "model.refinements=0", "baselines=false", "logger=csv"]
    run("train", "experiment=kuramoto_sivashinsky_b", *sizes, *words, "out=run")
    assert "90 modes" in open_report("run").text


def test_every_experiment_and_analysis_has_a_test():
    tests = "".join(path.read_text(encoding="utf-8") for path in Path(__file__).parent.glob("*.py"))
    # These follow from a default, from `system=` or from `model=`.
    implied = {"l96_homogeneous", "response", "stochastic_manifold"}
    for group in "experiment", "analysis":
        for name in set(usage.groups()[group]) - implied:
            assert f'"{group}={name}"' in tests
