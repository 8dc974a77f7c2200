"""Each closure against its full model, by this thread's time: those of numpy's BLAS spin idly."""

import math
from functools import partial
from time import thread_time

import numpy as np
import torch
import xarray as xr

import statclosure
from speed.timing import Rows, fastest
from statclosure.cli import config, train
from statclosure.data.response.equilibrium_sample import EquilibriumSample
from statclosure.data.response.monte_carlo import run_scenarios
from statclosure.data.response.scenarios import inputs_of, scenarios_of

_MEMBERS = 64
_QUICK_MANIFOLD = ["data.windows=4", "data.members=2", "model.refinements=0"]
# The duration and interval of a run, and a short fit: the cost of a closure is free of its tuning.
_EXPERIMENTS = {
    "rayleigh_benard": (200, 0.2, [*_QUICK_MANIFOLD, "data.duration=100"]),
    "kuramoto_sivashinsky": (1, 0.01, [*_QUICK_MANIFOLD, "data.duration=2.5"]),
    "lorenz80": (400, 0.25, ["data.duration=2000", "data.windows=2", "model.generations=0"]),
    "conceptual_climate": (200, 0.05, []),
    "double_gyre": (2000, 1, []),
}
# The full gyre is timed over a shorter run.
_LONGEST_FULL = {"double_gyre": 1}


def free_runs() -> Rows:
    """`simulate` against `integrate`, with the same members and the same interval of output."""
    for name, (duration, interval, words) in _EXPERIMENTS.items():
        settings = config.compose("train", [f"experiment={name}", *words])
        (model, data), system = train.prepare(settings), config.build(settings, "system")
        statclosure.fit(model, data, enable_progress_bar=False)
        starts = getattr(model, "starts", None) if hasattr(model, "system") else None
        starts = system.random_states(_MEMBERS, torch.Generator()) if starts is None else starts
        members, full = _MEMBERS // (4 if system.grid else 1), _LONGEST_FULL.get(name, duration)
        time, step = np.linspace(0, full, 1 + round(full / interval)), settings.data.step
        ours, theirs = fastest(
            partial(
                model.simulate,
                duration,
                interval,
                members,
                **({"noise": 0.1} if system.grid else {}),
            ),
            partial(statclosure.integrate, system, starts[:members], time, step),
            repeats=4,
            clock=thread_time,
        )
        ours, theirs = 1e6 * ours / (members * duration), 1e6 * theirs / (members * full)
        yield (
            f"`{name}`, a member and unit of time",
            f"{ours:,.1f} µs; the full model takes {theirs / ours:,.1f}× as long",
        )


def prediction() -> Rows:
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
    first = inputs_of(cases.isel(scenario=0))
    together, alone, theirs = fastest(
        lambda: model.predict(**inputs_of(batch)),
        lambda: model.predict(**first),
        lambda: monte_carlo(members),
        repeats=4,
        clock=thread_time,
    )
    together, theirs = together / batch.sizes["scenario"], theirs / len(scenarios)
    yield (
        f"Monte Carlo of the same KL error: {members:,} members",
        f"{theirs * 1e3:.0f} ms a scenario",
    )
    for name, ours in ("in a batch of 1,024", together), ("alone", alone):
        yield f"A response {name}", f"{ours * 1e3:.3g} ms: {theirs / ours:,.0f}× cheaper"
