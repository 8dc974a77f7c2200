"""Whole commands, as a user waits for them."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from contextlib import suppress
from functools import partial
from pathlib import Path

import psutil

from speed.timing import Rows, fastest

_TINY = (
    "data.design.training=8",
    "data.members=64",
    "data.test_members=64",
    "trainer.max_epochs=1",
)


def start_up() -> Rows:
    with tempfile.TemporaryDirectory() as folder:
        commands = {
            "--help": ["--help"],
            "predict": ["predict", "forcing=8.5", f"out={folder}/a.nc"],
        }
        for name, words in commands.items():
            command = [sys.executable, "-m", "statclosure", *words]
            (seconds,) = fastest(
                partial(subprocess.run, command, capture_output=True, check=True),
                repeats=2,
                clock=time.perf_counter,
            )
            yield f"`statclosure {name}`", f"{seconds:.2f} s"


def training(experiment: str, against: str | None) -> Rows:
    """A default run from an empty cache, on every core, with all of its child processes."""
    with tempfile.TemporaryDirectory() as folder:
        seconds, said = _timed_training(experiment, Path(folder, "now"), {})
        yield f"`{experiment}` on {os.cpu_count()} cores", said
        if against:
            path = {"PYTHONPATH": str(_checked_out(against, Path(folder, "source")))}
            earlier, said = _timed_training(experiment, Path(folder, "earlier"), path)
            yield f"The same at {against}", f"{said}. Ours takes {seconds / earlier:.2f} of that"


def _checked_out(commit: str, folder: Path) -> Path:
    command = ["git", "archive", commit, "statclosure", "conf"]
    archive = subprocess.check_output(command, cwd=Path(__file__).parents[2])
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    (folder / "conf").rename(folder / "statclosure" / "conf")
    return folder


def _timed_training(experiment: str, folder: Path, variables: dict[str, str]) -> tuple[float, str]:
    def begin(name: str, *options: str) -> psutil.Popen:
        command = [sys.executable, "-m", "statclosure", "train", f"experiment={experiment}"]
        return psutil.Popen(
            [*command, f"out={name}", *options],
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            cwd=folder,
            env=os.environ | variables | {"STATCLOSURE_CACHE": f"{folder}/{name}-cache"},
        )

    folder.mkdir()
    begin("first", *_TINY).wait()  # Python and numba compile their files once for all runs.
    began, peak, run = time.perf_counter(), 0, begin("run")
    while run.poll() is None:
        with suppress(psutil.Error):
            family = [run, *run.children(recursive=True)]
            peak = max(peak, sum(process.memory_info().rss for process in family))
        time.sleep(0.25)
    seconds = time.perf_counter() - began
    if run.returncode:
        sys.exit("The training run failed.")
    error = json.loads((folder / "run" / "metrics.json").read_text()).get("mean_response_error")
    return seconds, f"{seconds:.0f} s, {peak / 1e9:.2f} GB" + (
        f", {error:.2%} off" if error else ""
    )
