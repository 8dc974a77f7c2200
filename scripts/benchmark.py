"""Measure speed and memory. Each ratio is taken within this one run, on one thread."""

import argparse
import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress

import numpy as np
import psutil
import torch
import torchdiffeq
import xarray as xr

import statclosure
from statclosure.data.equilibrium_sample import EquilibriumSample
from statclosure.data.monte_carlo import run_scenarios
from statclosure.data.scenarios import inputs_of, scenarios_of
from statclosure.systems import Lorenz96


def fastest(*jobs: Callable[[], object], repeats: int = 5) -> list[float]:
    """The best time of each job. They take turns, so that a busy machine slows all alike."""
    seconds = np.empty((repeats + 1, len(jobs)))
    for repeat, index in np.ndindex(seconds.shape):
        began = time.perf_counter()
        jobs[index]()
        seconds[repeat, index] = time.perf_counter() - began
    return seconds[1:].min(axis=0).tolist()


def training(experiment: str) -> None:
    """A default run from an empty cache, on every core, with all of its child processes."""
    with tempfile.TemporaryDirectory() as folder:
        options = [f"experiment={experiment}", f"out={folder}/run", f"data.cache={folder}/cache"]
        began, peak = time.perf_counter(), 0
        run = psutil.Popen(
            [sys.executable, "-m", "statclosure", "train", *options], stdout=subprocess.DEVNULL
        )
        while run.poll() is None:
            with suppress(psutil.Error):
                family = [run, *run.children(recursive=True)]
                peak = max(peak, sum(process.memory_info().rss for process in family))
            time.sleep(0.1)
    if run.returncode:
        sys.exit("The training run failed.")
    seconds = time.perf_counter() - began
    print(f"{experiment} on {os.cpu_count()} cores: {seconds:.0f} s, {peak / 1e9:.2f} GB at most")


def kernel() -> None:
    system, members, steps = Lorenz96(), 8192, 100
    start = 2.3 + 3.6 * torch.randn(members, 40, generator=torch.Generator().manual_seed(0))
    span = torch.tensor([0.0, steps * 0.01])

    def plain(_: torch.Tensor, u: torch.Tensor) -> torch.Tensor:
        return (u.roll(-1, -1) - u.roll(2, -1)) * u.roll(1, -1) - u + 8

    ours, theirs = fastest(
        lambda: statclosure.integrate(system, start, span, step=0.01),
        lambda: torchdiffeq.odeint(plain, start, span, method="rk4", options={"step_size": 0.01}),
    )
    unit = 1e9 / (members * steps)
    print(
        f"RK4, ns per member and step: kernel {ours * unit:.0f}, torchdiffeq {theirs * unit:.0f}; "
        f"ratio {theirs / ours:.0f}"
    )


def prediction() -> None:
    """The closure against the Monte-Carlo ensemble whose information loss is as small."""
    model = statclosure.load("l96_homogeneous")
    system, resolved = model.system, {"mode": model.modes}
    design = statclosure.RandomDesign(1024, 1, 6, duration=2.5, interval=0.05, forcing_change=2.0)
    table = design.scenarios(system, model.equilibrium, seed=1).isel(site=0)
    batch, cases = (table.isel(scenario=table["split"] == x) for x in ("training", "test"))
    truth = statclosure.monte_carlo(system, **inputs_of(cases), members=2**19, step=0.025, seed=2)

    def loss(estimate: xr.Dataset) -> float:
        variance = truth["equilibrium_variance"]
        mean = (
            estimate["mean"].mean("site") if "site" in estimate["mean"].dims else estimate["mean"]
        )
        signal = (mean - truth["mean"]) ** 2 / (2 * variance[0])
        error = ((estimate["variance"] - truth["variance"]) / variance).sel(resolved)
        return float((signal + (error**2).sum("mode") / 2).mean())

    # Monte Carlo gets its equilibrium sample for free, and the longest step that keeps its skill.
    sample = EquilibriumSample.draw(
        system, model.equilibrium, 2**19, step=0.05, spin_up=15.0, seed=1
    )
    scenarios, times = scenarios_of(cases, system)

    def monte_carlo(members: int) -> xr.Dataset:
        return run_scenarios(sample, scenarios, times, members, seed=3)

    # The truth's own noise is left in the closure's loss, which favours Monte Carlo.
    closure_loss = loss(model.predict(**inputs_of(cases)))
    members = min(len(sample.states), math.ceil(4096 * loss(monte_carlo(4096)) / closure_loss))
    ours, theirs = fastest(
        lambda: model.predict(**inputs_of(batch)), lambda: monte_carlo(members), repeats=3
    )
    ours, theirs = ours / batch.sizes["scenario"], theirs / len(scenarios)
    print(
        f"ms per scenario to t=2.5: closure {ours * 1e3:.3f} (loss {closure_loss:.1e}), "
        f"{members:,} members {theirs * 1e3:.0f} (loss {loss(monte_carlo(members)):.1e}); "
        f"ratio {theirs / ours:.0f}"
    )


def closure(checkpoint: str) -> None:
    """A closure's `simulate` against its full system, with the same members and outputs."""
    model, members = statclosure.load(checkpoint), 64
    interval = model.system.usual_scales.interval
    ours, theirs = fastest(
        lambda: model.simulate(100 * interval, interval, members),
        lambda: statclosure.integrate(model.system, model.starts, interval * np.arange(101)),
    )
    ours, theirs = (1e3 * each / (members * 100 * interval) for each in (ours, theirs))
    print(
        f"ms per member and unit of time: closure {ours:.3g}, full model {theirs:.3g}; "
        f"ratio {theirs / ours:.1f}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["kernel", "prediction", "training"])
    parser.add_argument("--experiment", default="l96_homogeneous", help="the one to train")
    parser.add_argument("--closure", help="time only this trained closure against its system")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    parts = {
        "kernel": kernel,
        "prediction": prediction,
        "training": lambda: training(arguments.experiment),
    }
    if arguments.closure:
        parts = {"closure": lambda: closure(arguments.closure)}
    for name, measure in parts.items():
        if arguments.only in (None, name):
            measure()
