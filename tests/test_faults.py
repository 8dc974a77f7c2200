"""Kills at random moments, a full disk and a cap on memory, each in a process of its own."""

import subprocess
import sys

import pytest

# Forking after the imports makes each attempt take a moment, and not ten seconds.
HARNESS = """
import os, random, resource, signal, sys, time
from pathlib import Path
import numpy as np, psutil, torch, xarray as xr
import statclosure
import statclosure.cli.train
from statclosure.cli.main import main

random.seed(0)
torch.set_num_threads(1)
TRAIN = '''train data.design.training=16 data.design.validation=2 data.design.test=2 logger=csv
    data.design.duration=1 data.members=512 data.test_members=64 data.spin_up=5 data.batch_size=4
    trainer.max_epochs=12 save_every=2 baselines=false'''.split()

def attempt(work, lifetime=None, **limits):
    '''The message with which it was refused, or "killed", or "done".'''
    reader, writer = os.pipe()
    if not (child := os.fork()):
        for name, most in limits.items():
            resource.setrlimit(getattr(resource, name), (most, most))
        try:
            work()
            os.write(writer, b"done")
        except BaseException as error:
            os.write(writer, f"{type(error).__name__}: {error}".encode())
        os._exit(0)
    os.close(writer)
    if lifetime is not None:
        time.sleep(lifetime)
        os.kill(child, signal.SIGKILL)
    os.waitpid(child, 0)
    return os.read(reader, 9999).decode() or "killed"
"""


@pytest.fixture
def check(tmp_path):
    def check(script):
        done = subprocess.run(
            [sys.executable, "-c", HARNESS + script],
            cwd=tmp_path,
            capture_output=True,
            text=True,
            timeout=600,
        )
        assert done.returncode == 0, done.stderr[-3000:]

    return check


def test_a_run_that_is_killed_again_and_again_ends_as_if_it_was_not(check):
    check("""
main([*TRAIN, "out=warm", "data.cache=warm-cache"])
began = time.time()
main([*TRAIN, "out=whole", "data.cache=whole-cache"])
length, kills = time.time() - began, 0
again = lambda: main([*TRAIN, "out=run", "data.cache=cache"])
while not Path("run/metrics.json").exists():
    outcome = attempt(again, (0.05 + 0.07 * kills) * random.uniform(0.5, 1.5) * length)
    assert outcome in ("killed", "done"), outcome
    kills += 1
    for path in Path("run").glob("*.ckpt"):
        statclosure.load(path)
    for path in Path().glob("[cr]*/*.nc"):
        statclosure.read_statistics(path)
assert kills > 2
weights = (statclosure.load(name).state_dict() for name in ("run", "whole"))
torch.testing.assert_close(*weights, rtol=0, atol=0)
""")


def test_a_write_that_is_killed_leaves_the_earlier_file_or_the_new_one(check):
    check("""
from itertools import count
from statclosure.io.results import write_result

def write(path, value):
    values = xr.DataArray(np.full(20_000, value), {"time": np.arange(20_000)}, "time")
    write_result(values.to_dataset(name="mean"), path)

for path in map(Path, ("result.nc", "result.csv")):
    write(path, 0.0)
    for _ in range(12):
        attempt(lambda: [write(path, n) for n in count(1.0)], random.uniform(0, 0.2))
        values = statclosure.read_series(path)["mean"]
        assert values.size == 20_000 and values.std() == 0
""")


def test_a_full_disk_is_one_message_and_loses_nothing(check):
    check("""
for name in "step.nc", "step.csv":
    main(["predict", "forcing=8.5", f"out={name}"])
    before = Path(name).read_bytes()
    for room in 0, 1000, 5000:
        outcome = attempt(lambda: main(["predict", "forcing=9", f"out={name}"]), RLIMIT_FSIZE=room)
        assert outcome.startswith("SystemExit: error:") and name in outcome, outcome
        assert Path(name).read_bytes() == before
assert sorted(os.listdir()) == ["step.csv", "step.nc"]
main([*TRAIN, "out=warm"])
for room in 10, 3000, 70_000:
    outcome = attempt(lambda: main([*TRAIN, "out=run"]), RLIMIT_FSIZE=room)
    assert outcome.startswith("SystemExit: error:") and "\\n" not in outcome, outcome
    assert not Path("run/metrics.json").exists() and not list(Path("run").glob(".*partial"))
main([*TRAIN, "out=run"])
torch.testing.assert_close(*(statclosure.load(x).state_dict() for x in ("run", "warm")))
""")


def test_what_is_too_large_is_refused_under_a_cap_on_memory_and_time(check):
    check("""
with open("huge.csv", "wb") as file:
    file.truncate(2**31)
caps = {"RLIMIT_AS": psutil.Process().memory_info().vms + 2**30, "RLIMIT_CPU": 20}
for words in (
    "predict members=1e12",
    "predict members=100000",
    "predict duration=1e12",
    "predict input=huge.csv",
    "simulate members=100000",
    "simulate statistics=true members=1e7",
    "simulate system.size=1e10",
    "simulate step=1e-15",
    "train experiment=series data.path=huge.csv",
    "train experiment=double_gyre system.points=4000",
    "train experiment=lorenz80 data.duration=1e9",
    "train experiment=kuramoto_sivashinsky system.points=1e10",
    "analyze analysis=resonances input=huge.csv",
):
    outcome = attempt(lambda: main(words.split()), **caps)
    assert outcome.startswith("SystemExit: error:"), (words, outcome)
    assert any(word in outcome for word in ("limit", "at most")), (words, outcome)
""")
