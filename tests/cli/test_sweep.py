import logging
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import yaml


@pytest.fixture(autouse=True)
def _own_logging(monkeypatch):
    """Hydra replaces the root logger's handlers."""
    monkeypatch.setattr(logging.root, "handlers", [])
    monkeypatch.setattr(logging.root, "level", logging.root.level)


def test_each_job_has_a_folder_and_a_run_and_is_not_repeated(run, tiny, tracked_runs):
    root = Path("runs/l96_homogeneous-sweep")
    run(*tiny, "-m", "seed=1,2")
    assert {path.name for path in root.iterdir()} == {"0", "1", "multirun.yaml"}
    for job, seed in (("0", 1), ("1", 2)):
        (tracked,) = tracked_runs(root / job)
        assert (tracked.config["seed"], tracked.exit_code) == (seed, 0)
        assert tracked.info.run_group == root.name
        assert yaml.safe_load((root / job / "config.yaml").read_bytes())["model"]["seed"] == seed
    first = (root / "0/model.ckpt").read_bytes()
    assert first != (root / "1/model.ckpt").read_bytes()

    assert run(*tiny, "-m", "seed=1,2").out.count("is already finished") == 2
    with pytest.raises(SystemExit, match=r"Job 0 failed: .* already holds a finished run"):
        run(*tiny, "-m", "seed=3,2", f"out={root}")
    assert (root / "0/model.ckpt").read_bytes() == first
    assert len(tracked_runs(".")) == 2
    assert not list(root.glob("*/FAILED.txt"))


def test_failed_jobs_are_marked_and_the_rest_finish(run, tiny, tracked_runs):
    with pytest.raises(SystemExit, match=r"Job 0 failed: Training diverged.* Jobs 0, 1 all failed"):
        run(*tiny, "-m", "model.learning_rate=1e30,-1,0.02", "out=a sweep")
    assert [each.exit_code for each in tracked_runs("a sweep")] == [1, 1, 0]
    assert "diverged" in Path("a sweep/0/FAILED.txt").read_text()
    assert "learning_rate must be a positive" in Path("a sweep/1/FAILED.txt").read_text()
    assert [path.parent.name for path in Path("a sweep").glob("*/metrics.json")] == ["2"]


def test_two_processes_make_one_run(run, tiny, trained, tracked_runs):
    # Two batches of two scenarios are one batch of four.
    run(*tiny, "model.modes=[7,8,9]", "trainer.devices=2", "data.batch_size=2")
    (folder,) = Path("runs").iterdir()
    (tracked,) = tracked_runs(".")
    log = pd.read_csv(folder / "log.csv")
    pd.testing.assert_frame_equal(log, pd.read_csv(trained / "log.csv"), rtol=1e-2)
    losses = [row["training_loss"] for row in tracked.history if "training_loss" in row]
    assert losses == pytest.approx(log["training_loss"].tolist())
    assert (tracked.exit_code, len(tracked.artifacts)) == (0, 1)


def test_two_processes_in_a_sweep_make_one_run_for_each_job(tiny, tracked_runs):
    words = [*tiny, "-m", "model.learning_rate=1e30,0.02", "trainer.devices=2", "out=sweep"]
    done = subprocess.run(
        [sys.executable, "-m", "statclosure", *words], capture_output=True, text=True
    )
    assert done.returncode == 1
    assert "error: Job 0 failed: Training diverged" in done.stderr
    assert "Traceback" not in done.stderr
    assert "GLOBAL_RANK" not in done.stderr
    assert [path.name for path in Path().iterdir()] == ["sweep"]
    assert {path.name for path in Path("sweep").iterdir()} == {"0", "1", "multirun.yaml"}
    assert [each.exit_code for each in tracked_runs("sweep")] == [1, 0]
    assert Path("sweep/1/metrics.json").exists()
