"""The cost of ensemble statistics against members, state size and duration."""

import threading
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import psutil
import torch

from speed.peers import starts
from speed.timing import Rows, fastest
from statclosure.report.figures import CLOSURE, GUIDE, panels
from statclosure.solvers.fixed_step import stream_moments
from statclosure.systems import Lorenz96

_USUAL, _FACTORS = {"members": 8192, "size": 40, "duration": 5}, (1, 2, 5, 10)


def statistics(members: int, size: int, duration: int) -> Callable[[], object]:
    time, directions = np.linspace(0, duration, 20 * duration + 1), torch.eye(size)[:, :40]
    return partial(
        stream_moments, Lorenz96(size), starts(members, size), time, directions, step=0.025
    )


def added_memory(job: Callable[[], object]) -> float:
    process, worker = psutil.Process(), threading.Thread(target=job)
    before = peak = process.memory_info().rss
    worker.start()
    while worker.is_alive():
        peak = max(peak, process.memory_info().rss)
        worker.join(0.002)
    return peak - before


def scaling(picture: Path) -> Rows:
    figure, (row,) = panels(1, len(_USUAL), height=3)
    for axes, (name, usual) in zip(row, _USUAL.items(), strict=True):
        jobs = [statistics(**_USUAL | {name: factor * usual}) for factor in _FACTORS]
        seconds = np.array(fastest(*jobs, repeats=2))
        axes.plot(usual * np.array(_FACTORS), seconds[0] * np.array(_FACTORS), **GUIDE)
        axes.plot(usual * np.array(_FACTORS), seconds, "o", color=CLOSURE["color"])
        axes.set(xlabel=name, xlim=0, ylim=0)
        axes.locator_params(nbins=5)
        memory = f"{added_memory(jobs[-1]) / 1e6:.0f} MB beyond the state"
        yield f"Ten times the {name}", f"{seconds[-1] / seconds[0]:.1f}× the time; {memory}"
    row[0].set_ylabel("seconds (dotted: in proportion)")
    figure.savefig(picture, dpi=80)
