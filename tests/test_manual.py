"""The manual's Python examples, run as a reader would run them."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def run_examples(page, until=None):
    text = (ROOT / page).read_text(encoding="utf-8")
    blocks = re.findall(r"```python\n(.*?)```", text.split(until)[0] if until else text, re.DOTALL)
    assert blocks
    names = {}
    exec("\n".join(blocks), names)
    return names


@pytest.fixture(autouse=True)
def _empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_readme():
    assert run_examples("README.md")["response"]["mean"][-1, 0] == pytest.approx(2.41, abs=0.01)


def test_the_systems_page():
    assert run_examples("docs/systems.md")["truth"]["mean"][1] == pytest.approx(2.44, abs=0.04)


def test_the_response_page():
    names = run_examples("docs/response.md", until="## Training from Python")
    assert names["found"]["misfit"] < 0.02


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
