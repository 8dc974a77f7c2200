"""Two real processes against one."""

import json
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
import torch
import xarray as xr

import statclosure
from statclosure.data.response import monte_carlo
from statclosure.systems import Lorenz96

TORCHRUN = (
    sys.executable,
    "-m",
    "torch.distributed.run",
    "--nproc-per-node=2",
    "--master-addr=127.0.0.1",
)
STATISTICS = (
    "simulate",
    "statistics=true",
    "system.noise=0.5",
    "forcing=8.5",
    "spin_up=2",
    "step=0.025",
)


@pytest.fixture
def torchrun():
    def torchrun(*words):

        with socket.create_server(("127.0.0.1", 0)) as free:
            port = free.getsockname()[1]
        command = [*TORCHRUN, f"--master-port={port}", "-m", "statclosure", *words]
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
        return psutil.Popen(command, env=os.environ | {"GLOO_SOCKET_IFNAME": "lo"}, **quiet)

    return torchrun


def finish(job):
    errors = job.communicate(timeout=240)[1]
    assert job.returncode == 0, errors


def test_a_dead_worker_ends_the_job_and_the_rest_resumes_to_the_same_moments(run, torchrun):
    words = (*STATISTICS, "members=4096", "duration=4", "interval=1")
    job = torchrun(*words, "out=two.nc")
    while job.poll() is None and not list(Path().glob("two.nc.shards/*.1.shard")):
        time.sleep(0.02)
    job.children()[-1].kill()
    job.communicate(timeout=120)
    assert job.returncode != 0
    assert list(Path("two.nc.shards").glob("*.shard"))
    assert not Path("two.nc").exists()
    finish(torchrun(*words, "out=two.nc"))
    run(*words, "out=one.nc")
    xr.testing.assert_allclose(xr.load_dataset("one.nc"), xr.load_dataset("two.nc"), rtol=1e-10)
    assert not list(Path().glob("two.nc.shards/*.shard"))


def test_an_interrupted_generation_repeats_no_finished_shard(monkeypatch):
    calls, moments = [], monte_carlo.stream_moments

    def counted(*given, **options):
        calls.append(1)
        if len(calls) == 6:
            raise KeyboardInterrupt
        return moments(*given, **options)

    options = {"time": [0, 1], "forcing": 9, "members": 64, "spin_up": 2, "step": 0.05}
    whole = statclosure.monte_carlo(Lorenz96(), **options)
    monkeypatch.setattr(monte_carlo, "stream_moments", counted)
    with pytest.raises(KeyboardInterrupt):
        statclosure.monte_carlo(Lorenz96(), **options, shards="kept")
    xr.testing.assert_identical(
        statclosure.monte_carlo(Lorenz96(), **options, shards="kept"), whole
    )
    assert len(calls) == 8 + 1
    assert not Path("kept").exists()


def test_training_under_torchrun_leaves_one_run(torchrun, tiny, tracked_runs):
    finish(torchrun(*tiny, "data.cache=cache"))
    (folder,) = Path("runs").iterdir()
    assert len(tracked_runs(folder)) == 1
    assert len(pd.read_csv(folder / "log.csv")) == 3
    assert np.isfinite(statclosure.load(folder).predict([0, 1], 8.5)["mean"]).all()


def test_a_closed_form_fit_is_the_same_in_two_processes(run, torchrun):
    kicks = np.random.default_rng(0).normal(size=(603, 2))
    dates = pd.date_range("1950-03-01", periods=600, freq="MS", name="date")
    pd.DataFrame(kicks[3:] + kicks[2:-1] + kicks[:-3], dates, ["a", "b"]).to_csv("series.csv")
    words = (
        "train",
        "experiment=series",
        "data.path=series.csv",
        "data.train_end=1990",
        "logger=csv",
    )
    run(*words, "out=one")
    run(*words, "trainer.devices=2", "out=two")
    one, two = (statclosure.load(each) for each in ("one", "two"))
    assert one.levels > 0
    torch.testing.assert_close(
        one.state_dict(), two.state_dict(), equal_nan=True, rtol=1e-8, atol=1e-10
    )


def test_candidates_are_shared_among_processes(run, torchrun):
    words = (
        "train",
        "experiment=manifold",
        "system=triad",
        "data.windows=3",
        "data.members=2",
        "data.duration=40",
        "model.refinements=0",
        "logger=csv",
        "baselines=false",
    )
    run(*words, "out=one")
    finish(torchrun(*words, "out=two"))
    torch.testing.assert_close(*(statclosure.load(each).state_dict() for each in ("one", "two")))


def test_a_sweep_of_a_users_class_through_submitit_is_not_repeated(run, refusal, tiny, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", "")
    Path("own").mkdir()
    Path("own/queued.py").write_text("from statclosure.systems import Triad")
    Path("own/triad.yaml").write_text("_target_: queued.Triad")
    words = (*tiny, "-m", "seed=1,2", "system=own/triad.yaml", "logger=csv")
    run(*words, "hydra/launcher=submitit_local")
    assert run(*words, "hydra/launcher=basic").out.count("already finished") == 2
    (sweep,) = Path("runs").iterdir()
    losses = [json.loads((sweep / n / "metrics.json").read_text())["validation_loss"] for n in "01"]
    assert losses[0] != losses[1]
    monkeypatch.setenv("WORLD_SIZE", "2")
    assert "without torchrun" in refusal(*words)


def test_slurms_tasks_are_not_taken_for_ranks(run, tiny, monkeypatch):
    for name, value in ("NTASKS", "4"), ("PROCID", "1"), ("JOB_NAME", "job"), ("LOCALID", "1"):
        monkeypatch.setenv(f"SLURM_{name}", value)
    run(*tiny, "logger=csv", "out=run")
    assert len(pd.read_csv("run/log.csv")) == 3
