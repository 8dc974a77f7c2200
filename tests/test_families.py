"""A family can be added outside the package, and one inside it can be taken away."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
import xarray as xr

import statclosure as sc
from statclosure.cli.main import main

ROOT = Path(__file__).parents[1]
EXAMPLE = ROOT / "examples" / "own_family.py"


@pytest.fixture
def own_family(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(EXAMPLE.parent)
    return __import__("own_family")


def elsewhere(*words, **options):
    return subprocess.run([sys.executable, *words], capture_output=True, text=True, **options)


def test_a_users_family_trains_saves_loads_and_gets_a_report(own_family):
    assert len(EXAMPLE.read_text().splitlines()) < 80
    torch.manual_seed(0)
    model = own_family.NextStep.from_data(data := own_family.LogisticMap(), hidden=8)
    history = sc.fit(model, data, max_epochs=40, enable_progress_bar=False)
    assert history["validation_loss"].iloc[-1] < history["validation_loss"].iloc[0] / 20
    model.save("mine.ckpt")
    loaded = sc.load("mine.ckpt")
    assert type(loaded) is own_family.NextStep
    assert sc.evaluate(loaded, data.split("test"), report="mine.html")["rmse"] < 0.04
    assert "The map" in Path("mine.html").read_text(encoding="utf-8")


def test_it_works_on_the_command_line(own_family):
    main(["train", f"experiment={EXAMPLE.with_suffix('.yaml')}", "model.hidden=8", "logger=csv"])
    scores = json.loads(Path("runs/next_step/metrics.json").read_text())
    main(["evaluate", "checkpoint=runs/next_step", "reference=runs/next_step/held_out.nc"])
    assert json.loads(Path("runs/evaluation/metrics.json").read_text()) == {"rmse": scores["rmse"]}
    with pytest.raises(SystemExit, match=r"takes no forcing\. Its options are start, lead"):
        main(["predict", "checkpoint=runs/next_step", "forcing=1"])
    # Another process loads it only once the user has named its module.
    words = "-m", "statclosure", "predict", "checkpoint=runs/next_step", "+start=0.2", "lead=1"
    reachable = os.environ | {"PYTHONPATH": str(EXAMPLE.parent)}
    assert "import its module first" in elsewhere(*words, env=reachable).stderr
    assert not elsewhere(*words, f"imports=['{EXAMPLE}']").returncode
    np.testing.assert_allclose(xr.load_dataset("prediction.nc")["x"], [0.2, 3.9 * 0.16], atol=0.06)


def test_what_could_not_be_loaded_is_not_saved(tmp_path):
    class Nameless(sc.Closure):
        def __init__(self, activation="tanh"):
            super().__init__()
            self.save_hyperparameters()

    class Named(Nameless):
        family = "named"

    class Namesake(Nameless):
        family = "named"

    with pytest.raises(sc.InputError, match="needs a name"):
        Nameless().save(tmp_path / "model.ckpt")
    with pytest.raises(sc.InputError, match=r"activation of Named holds a ReLU"):
        Named([torch.nn.ReLU()]).save(tmp_path / "model.ckpt")
    assert not list(tmp_path.iterdir())
    Namesake().save(tmp_path / "model.ckpt")
    with pytest.raises(sc.InputError, match="both call their family 'named'"):
        sc.load(tmp_path / "model.ckpt")


OPEN_ALL = """
import sys, pathlib, statclosure, statclosure.cli.train, statclosure.cli.analyze
from statclosure.cli.main import main
assert pathlib.Path(statclosure.__file__).is_relative_to(pathlib.Path.cwd())
for path in sorted(pathlib.Path(sys.argv[1]).glob("*.ckpt")):
    try:
        main(["predict", f"checkpoint={path}", "duration=1", f"out={path.stem}.nc"])
    except SystemExit as refusal:
        assert "is unknown here" in str(refusal), refusal
"""


@pytest.mark.parametrize(
    ("folder", "lost"),
    [
        ("response", {"response", "response_history"}),
        ("manifold", {"manifold", "stochastic_manifold", "manifold_memory"}),
        ("multilayer", {"multilayer", "manifold_memory"}),
        ("slow_fast", {"slow_fast"}),
    ],
)
def test_without_one_folder_the_other_families_work(tmp_path, folder, lost):
    shutil.copytree(ROOT / "statclosure", tmp_path / "statclosure")
    shutil.rmtree(tmp_path / "statclosure" / "closures" / folder)
    released = ROOT / "tests" / "releases" / "0.1.0"
    result = elsewhere("-c", OPEN_ALL, str(released), cwd=tmp_path)
    assert not result.returncode, result.stderr
    assert {x.stem for x in tmp_path.glob("*.nc")} == {
        x.stem for x in released.glob("*.ckpt")
    } - lost
