import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import torch
import yaml

import statclosure
from statclosure.cli.outputs import claimed
from statclosure.closures.callbacks import History

RESULTS = {"config.yaml", "held_out.nc", "log.csv", "metrics.json", "model.ckpt", "report.html"}
LONGER = ("trainer.max_epochs=6", "save_every=2", "model.modes=[7,8]", "logger=csv")
# The process kills itself at a known place: after its second checkpoint, with a later log.
KILLED_IN_EPOCH_SIX = """
import os, signal, torch
from statclosure.cli.main import main
from statclosure.closures.callbacks import History

def kill(self, trainer, *_):
    if trainer.global_step == 11:
        os.kill(os.getpid(), signal.SIGKILL)

torch.set_num_threads(1)
History.on_train_batch_end = kill
main()
"""


def names(folder):
    return {path.name for path in Path(folder).iterdir()}


def weights(path):
    return torch.load(path, weights_only=True)["state_dict"]


@pytest.fixture(scope="module")
def killed(tmp_path_factory, tiny):
    folder = tmp_path_factory.mktemp("killed") / "run"
    done = subprocess.run(
        [sys.executable, "-c", KILLED_IN_EPOCH_SIX, *tiny, *LONGER, f"out={folder}"],
        capture_output=True,
    )
    assert done.returncode == -signal.SIGKILL, done.stderr
    return folder


def test_a_run_leaves_its_results(trained):
    assert names(trained) == RESULTS | {"wandb"}
    assert yaml.safe_load((trained / "config.yaml").read_bytes())["model"]["modes"] == [7, 8, 9]
    log = pd.read_csv(trained / "log.csv")
    assert log[["epoch", "step"]].values.tolist() == [[1, 2], [2, 4], [3, 6]]
    metrics = json.loads((trained / "metrics.json").read_text())
    assert metrics["validation_loss"] == pytest.approx(log["validation_loss"].iloc[-1])


def test_both_checkpoints_open_in_all_three_ways(trained, killed):
    for path, modes in ((trained / "model.ckpt", [7, 8, 9]), (killed / "resume.ckpt", [7, 8])):
        assert torch.load(path, weights_only=True)["hyper_parameters"]["modes"] == modes
        for load in (statclosure.load, statclosure.ResponseClosure.load_from_checkpoint):
            torch.testing.assert_close(load(path).state_dict(), weights(path), rtol=0, atol=0)


def test_a_killed_run_resumes_to_the_same_result(run, tiny, killed):
    shutil.copytree(killed, "runs/l96_homogeneous")
    assert len(pd.read_csv(killed / "log.csv")) == 5
    resumed, whole = Path("runs/l96_homogeneous"), Path("runs/l96_homogeneous-2")
    printed = run(*tiny, *LONGER)
    assert f"Resuming from {resumed / 'resume.ckpt'}" in printed.out
    assert "Training 50%" not in printed.err
    assert "Training 50%" in run(*tiny, *LONGER).err
    assert names(resumed) == names(whole) == RESULTS
    torch.testing.assert_close(
        weights(resumed / "model.ckpt"), weights(whole / "model.ckpt"), rtol=0, atol=0
    )
    for name in ("log.csv", "metrics.json"):
        assert (resumed / name).read_text() == (whole / name).read_text()


def test_other_settings_do_not_resume_a_run(refusal, tiny, killed):
    shutil.copytree(killed, "run")
    assert "unfinished run with other settings" in refusal(*tiny, *LONGER, "seed=1", "out=run")


def test_a_foreign_checkpoint_is_not_resumed(run, tiny, killed):
    shutil.copytree(killed, "run")
    torch.save({"state_dict": {}}, "run/resume.ckpt")
    with pytest.raises(SystemExit, match=r"resume\.ckpt: not a statclosure checkpoint"):
        run(*tiny, *LONGER, "out=run")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_is_not_a_success(run, tiny, monkeypatch, number):
    monkeypatch.setattr(History, "on_train_batch_end", lambda *_: os.kill(os.getpid(), number))
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs ignore it
    try:
        with pytest.raises(SystemExit) as stop:
            run(*tiny, "logger=csv", "out=run")
    finally:
        signal.signal(signal.SIGINT, before)
    assert stop.value.code == 128 + number
    assert not Path("run/metrics.json").exists()


def test_a_finished_run_is_kept(refusal, tiny, trained):
    shutil.copytree(trained, "run", symlinks=True)
    for words in (tiny, (*tiny, "model.modes=[7,8,9]"), (*tiny, "-m", "seed=1,2")):
        assert "run already holds a finished run" in refusal(*words, "out=run")


@pytest.mark.parametrize("name", ["config.yaml", "log.csv", "held_out.nc"])
def test_a_users_own_file_is_kept(refusal, tiny, name):
    Path(name).write_text("mine")
    assert f"{name} would be overwritten" in refusal(*tiny, "out=.")


def test_out_must_be_able_to_be_a_folder(refusal, tiny):
    Path("notes").write_text("mine")
    assert "notes is a file" in refusal(*tiny, "out=notes")
    assert "notes is not a folder" in refusal(*tiny, "out=notes/run")


def test_a_folder_in_use_is_refused(refusal, tiny):
    with claimed(Path("run")):
        assert "in use by another run" in refusal(*tiny, "out=run")


@pytest.mark.parametrize(
    ("word", "cause"),
    [
        ("model.modes=[50]", "no mode 50"),
        ("~model", "A model is needed"),
        ("+model.depth=2", "depth"),
        ("+trainer.speed=2", "speed"),
        ("trainer.max_epochs=many", "max_epochs"),
        ("trainer.max_epochs=-1", "needs an end"),
        ("trainer.check_val_every_n_epoch=0", "check_val_every_n_epoch"),
        ("save_every=0", "save_every"),
        ("data.members=1e12", "GB of memory"),
    ],
)
def test_a_bad_setting_leaves_nothing_behind(refusal, tiny, word, cause):
    assert cause in refusal(*tiny, word)
