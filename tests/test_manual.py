"""The manual's examples, run as a reader would run them, but at a small size."""

import json
import re
import runpy
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from matplotlib import pyplot

import statclosure
from statclosure.cli.main import main

ROOT = Path(__file__).parents[1]
TUTORIALS = ROOT / "docs" / "tutorials"


def blocks(page, language="python"):
    found = re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)
    assert found
    return found


def run_examples(page):
    exec("\n".join(blocks(page)), names := {"__name__": "example"})
    return names


def run_commands(text, *options):
    """`options` are added to each training."""
    for command in re.findall(r"^statclosure (.*)", text, re.MULTILINE):
        words = shlex.split(command)
        main([*words, *(["logger=csv", *options] if words[0] == "train" else [])])


@pytest.fixture(autouse=True)
def _empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    pyplot.close("all")


@pytest.fixture
def indices():
    dates = pd.date_range("1980-01-01", periods=400, freq="MS", name="date")
    values = np.sin(np.arange(400) / 7) + 0.1 * np.random.default_rng(0).normal(size=400)
    pd.Series(values, dates, name="index").to_csv("indices.csv")


@pytest.fixture
def shrink(monkeypatch):
    """Overrule some arguments of a public call, whatever an example gives."""

    def shrink(name, owner=statclosure, **small):
        call = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *given, **options: call(*given, **options | small))

    return shrink


def test_the_readme(indices, shrink):
    shrink("ResponseData", design=statclosure.RandomDesign(8, 2, 2), members=64, test_members=64)
    shrink("fit", max_epochs=1)
    names = run_examples("README.md")
    assert names["response"]["mean"][-1, 0] == pytest.approx(2.41, abs=0.01)
    assert names["model"].family == "multilayer"


def test_the_tutorial_on_equations_halves_the_error_of_linear_response(shrink):
    shrink("RandomDesign", duration=4)
    shrink("ResponseData", members=2048, test_members=16384)
    shrink("monte_carlo", members=4096)
    shrink("fit", max_epochs=40)
    names = run_examples(TUTORIALS / "equations.md")
    linear = names["scores"]["baselines"]["quasi-Gaussian linear response"]
    for key in ("mean_response_error", "variance_rms_error"):
        assert names["scores"][key] < linear[key] / 2
    np.testing.assert_allclose(names["response"]["mean"], names["truth"]["mean"], atol=0.15)
    assert "flux frozen at equilibrium" in Path("triad.html").read_text(encoding="utf-8")
    elsewhere = "import statclosure; print(statclosure.load('triad.ckpt').predict([1]).site.values)"
    printed = subprocess.run([sys.executable, "-c", elsewhere], capture_output=True, text=True)
    assert printed.stdout == "['u1' 'u2' 'u3']\n"


def test_the_notebook_is_that_tutorial():
    notebook = runpy.run_path(ROOT / "scripts" / "make_notebook.py")["notebook"]
    written = json.loads((TUTORIALS / "equations.ipynb").read_text("utf-8"))
    assert written == notebook((TUTORIALS / "equations.md").read_text("utf-8"))


def test_the_tutorial_on_a_simulator(shrink):
    shrink("fit", max_epochs=15)
    names = run_examples(TUTORIALS / "simulator.md")
    linear = names["scores"]["baselines"]["linear response"]
    assert names["scores"]["level_mean_error"] < linear["level_mean_error"]
    assert names["answer"]["level_mean"].max() == pytest.approx(1.9**0.5, abs=0.05)
    np.testing.assert_allclose(names["found"][2:], names["rain"][2:], atol=0.1)


def test_the_tutorial_on_climate_runs():
    names = run_examples(page := TUTORIALS / "climate.md")
    members = [names["toy_climate"](names["overshoot"])["tas"][100:] for _ in range(20)]
    np.testing.assert_allclose(names["answer"]["tas_mean"], np.mean(members, axis=0), atol=0.15)
    run_commands(blocks(page, "sh")[0], "data.outputs=[tas]", "baselines=false")
    assert Path("doubling.nc").exists()


def test_the_tutorial_on_a_family_builds_the_example_file(shrink):
    shrink("fit", max_epochs=20)
    assert run_examples(page := TUTORIALS / "family.md")["scores"]["rmse"] < 0.05
    example = (ROOT / "examples" / "own_family.py").read_text("utf-8")
    assert example.endswith("\n\n".join(blocks(page)[:2]))


def test_the_response_page():
    assert run_examples("docs/response.md")["found"]["misfit"] < 0.02


def test_the_emulator_page(shrink):
    shrink("simulate", statclosure.ResponseRuns, scenarios=5, duration=20, spin_up=20, step=0.1)
    chance = run_examples("docs/emulator.md")["answer"]["x_above"]
    assert 0.4 < chance[0] < 0.6 < chance[15]


def test_the_manifold_page(shrink):
    shrink("from_data", statclosure.ManifoldClosure, refinements=0)
    with pytest.warns(statclosure.PoorClosureWarning):
        names = run_examples("docs/manifolds.md")
    assert names["run"]["state"].shape == (8, 1001, 9)
    assert names["remembered"]["state"].shape == (4, 201, 4)


def test_the_stochastic_manifold_page():
    assert run_examples("docs/stochastic-manifold.md")["run"]["state"][:, -1, 0].std() > 0


def test_the_slow_fast_page(shrink):
    shrink("TrajectoryData", window=100, windows=2, duration=600, members=2, step=1 / 48)
    shrink("from_data", statclosure.SlowFastClosure, generations=3)
    names = run_examples("docs/slow-fast.md")
    assert list(names["run"]["variable"]) == ["y1", "y2", "y3"]
    assert names["divergence"][0] == pytest.approx(-0.04147089)


def test_the_multilayer_and_series_pages():
    assert run_examples("docs/multilayer.md")["forecast"]["index"].shape == (100, 12)
    assert run_examples("docs/series-files.md")["series"].sizes["time"] == 480


def test_the_page_on_plots(shrink):
    shrink("monte_carlo", members=64, step=0.05, spin_up=4)
    run_examples("docs/plots.md")
    assert Path("quick_look.png").exists()


def test_the_pages_on_systems():
    assert run_examples("docs/own-system.md")["end"].item() == pytest.approx(2, abs=1e-3)
    assert run_examples("docs/systems.md")["truth"]["mean"][1] == pytest.approx(2.44, abs=0.04)


def test_the_bifurcations_page():
    diagram = run_examples("docs/bifurcations.md")["diagram"]
    assert [each.kind for each in diagram.bifurcations] == ["pitchfork", "hopf"]


def test_the_resonances_page():
    assert run_examples("docs/resonances.md")["found"].dominant().imag == pytest.approx(3, abs=0.15)


def test_the_trainer_page(indices):
    names = run_examples("docs/trainer.md")
    assert names["scores"]["rmse"] < names["scores"]["baselines/persistence/rmse"]
    assert names["forecast"]["time"][0] == np.datetime64("2006-01-01")


def test_the_sweeps_page(indices):
    Path("examples").symlink_to(ROOT / "examples")
    run_commands(*blocks("docs/sweeps.md", "sh"))
    assert len(list(Path("runs").glob("*/*/metrics.json"))) == 6


@pytest.mark.parametrize(
    "page", sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")]), ids=lambda x: x.name
)
def test_every_link_leads_somewhere(page):
    for target, anchor in re.findall(r"]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in headings]


def test_the_citation_is_of_this_version():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["version"]
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))["version"] == version
