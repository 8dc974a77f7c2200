"""The manual's Python examples, run as a reader would run them."""

import re
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import statclosure
from statclosure.cli.main import main

ROOT = Path(__file__).parents[1]


def run_examples(page):
    text = (ROOT / page).read_text(encoding="utf-8")
    blocks = re.findall(r"```python\n(.*?)```", text, re.DOTALL)
    assert blocks
    names = {}
    exec("\n".join(blocks), names)
    return names


@pytest.fixture(autouse=True)
def _empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def indices():
    dates = pd.date_range("1980-01-01", periods=400, freq="MS", name="date")
    values = np.sin(np.arange(400) / 7) + 0.1 * np.random.default_rng(0).normal(size=400)
    pd.Series(values, dates, name="index").to_csv("indices.csv")


@pytest.fixture
def small_defaults(monkeypatch):
    """For the examples that would train for minutes."""
    sizes = {"design": statclosure.RandomDesign(8, 2, 2), "members": 64, "test_members": 64}
    data, fit = partial(statclosure.ResponseData, **sizes), statclosure.fit
    monkeypatch.setattr(statclosure, "ResponseData", data)
    monkeypatch.setattr(statclosure, "fit", lambda *given, **_: fit(*given, max_epochs=1))


def test_the_readme(indices, small_defaults):
    names = run_examples("README.md")
    assert names["response"]["mean"][-1, 0] == pytest.approx(2.41, abs=0.01)
    assert names["model"].family == "multilayer"


def test_the_manifold_page():
    assert run_examples("docs/manifolds.md")["run"]["state"].shape == (8, 1001, 3)


def test_the_multilayer_and_series_pages(indices):
    assert run_examples("docs/multilayer.md")["forecast"]["index"].shape == (100, 12)
    assert run_examples("docs/series-files.md")["series"].sizes["time"] == 400


@pytest.mark.parametrize(
    "page", [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")], ids=lambda x: x.name
)
def test_every_link_leads_somewhere(page):
    for target, anchor in re.findall(
        r"]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")
    ):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in headings]


def test_the_systems_page():
    assert run_examples("docs/systems.md")["truth"]["mean"][1] == pytest.approx(2.44, abs=0.04)


def test_the_response_page(small_defaults):
    names = run_examples("docs/response.md")
    assert Path("forcing_10.ckpt").exists()
    assert names["found"]["misfit"] < 0.02


def test_the_emulator_page(monkeypatch):
    monkeypatch.setattr(statclosure, "fit", partial(statclosure.fit, max_epochs=15))
    names = run_examples("docs/emulator.md")
    linear = names["scores"]["baselines"]["linear response"]
    assert names["scores"]["level_mean_error"] < linear["level_mean_error"]
    assert names["answer"]["level_mean"][-1] == pytest.approx(1.8**0.5, abs=0.03)
    np.testing.assert_allclose(names["rain"][2:], 1.8, atol=0.05)


def test_the_trainer_page(indices):
    names = run_examples("docs/trainer.md")
    assert names["scores"]["rmse"] < names["scores"]["baselines/persistence/rmse"]
    assert names["forecast"]["time"][0] == np.datetime64("2006-01-01")


def test_the_sweeps_page(indices):
    Path("examples").symlink_to(ROOT / "examples")
    text = (ROOT / "docs/sweeps.md").read_text(encoding="utf-8")
    for command in re.findall(r"^statclosure (.*)", text, re.MULTILINE):
        main([*command.split(), "logger=csv"])
    assert len(list(Path("runs").glob("*/*/metrics.json"))) == 6


def test_the_slow_fast_page():
    assert run_examples("docs/slow-fast.md")["found"].dominant().imag == pytest.approx(3, abs=0.15)


def test_the_bifurcations_page():
    names = run_examples("docs/bifurcations.md")
    assert [each.kind for each in names["diagram"].bifurcations] == ["pitchfork", "hopf"]
    assert names["run"]["state"][:, -1, 0].std() > 0


def test_the_tutorial_halves_the_error_of_linear_response():
    errors = run_examples("docs/own-system.md")["errors"]
    linear = errors["baselines"]["quasi-Gaussian linear response"]
    for key in ("mean_response_error", "variance_rms_error"):
        assert errors[key] < linear[key] / 2
    assert "flux frozen at equilibrium" in Path("triad.html").read_text(encoding="utf-8")
    elsewhere = "import statclosure; print(statclosure.load('triad.ckpt').predict([1]).site.values)"
    printed = subprocess.run([sys.executable, "-c", elsewhere], capture_output=True, text=True)
    assert printed.stdout == "['u1' 'u2' 'u3']\n"
