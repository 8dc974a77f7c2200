"""Whole commands, as a user waits for them."""

import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from functools import partial

import psutil

from speed.timing import Rows, fastest


def start_up() -> Rows:
    with tempfile.TemporaryDirectory() as folder:
        commands = {
            "--help": ["--help"],
            "predict": ["predict", "forcing=8.5", f"out={folder}/a.nc"],
        }
        for name, words in commands.items():
            command = [sys.executable, "-m", "statclosure", *words]
            (seconds,) = fastest(
                partial(subprocess.run, command, capture_output=True, check=True), repeats=2
            )
            yield f"`statclosure {name}`", f"{seconds:.2f} s"


def training(experiment: str) -> Rows:
    """A default run from an empty cache, on every core, with all of its child processes."""
    with tempfile.TemporaryDirectory() as folder:
        options = [f"experiment={experiment}", f"out={folder}/run"]
        began, peak = time.perf_counter(), 0
        run = psutil.Popen(
            [sys.executable, "-m", "statclosure", "train", *options],
            stdout=subprocess.DEVNULL,
            env=os.environ | {"STATCLOSURE_CACHE": f"{folder}/cache"},
        )
        while run.poll() is None:
            with suppress(psutil.Error):
                family = [run, *run.children(recursive=True)]
                peak = max(peak, sum(process.memory_info().rss for process in family))
            time.sleep(0.1)
    if run.returncode:
        sys.exit("The training run failed.")
    seconds = time.perf_counter() - began
    yield f"`{experiment}` on {os.cpu_count()} cores", f"{seconds:.0f} s, {peak / 1e9:.2f} GB"
