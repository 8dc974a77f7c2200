"""Response statistics of a full system, by Monte Carlo."""

import json
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
import xarray as xr
from numpy.typing import NDArray
from torch import Tensor

from statclosure.checks import as_count, as_times, require_memory
from statclosure.data.equilibrium import Equilibrium
from statclosure.data.equilibrium_sample import EquilibriumSample, solver_settings
from statclosure.data.scenarios import Scenarios, as_scenarios
from statclosure.data.statistics import LAYOUT, label
from statclosure.errors import DivergenceError
from statclosure.progress import track
from statclosure.solvers.fixed_step import stream_moments
from statclosure.solvers.integration import as_generator, integrate
from statclosure.solvers.moments import EnsembleMoments, merge_moments
from statclosure.systems import QuadraticSystem, Schedule

# An ensemble runs in groups, whose scatter gives the sampling error of every statistic.
_FEWEST_GROUPS, _LARGEST_GROUP = 16, 2048
FEWEST_MEMBERS = 2 * _FEWEST_GROUPS


def monte_carlo(
    system: QuadraticSystem,
    time: Any,
    forcing: Any = None,
    damping: Any = None,
    mean_scale: Any = 1.0,
    variance_scale: Any = 1.0,
    *,
    members: int = 4096,
    step: float | None = None,
    spin_up: float | None = None,
    seed: int = 0,
    progress: bool = False,
) -> xr.Dataset:
    """The true response to scenarios, given as to `predict`, with its sampling error.

    Args:
        step: of the Runge-Kutta method.
        spin_up: the time in which a random start is forgotten. A pilot run sets both by default.
    """
    time, members = as_times(time), as_count(members, "members", minimum=FEWEST_MEMBERS)
    scenarios = as_scenarios(system, time, forcing, damping, mean_scale, variance_scale)
    settings = solver_settings(system, step, spin_up)
    sample = EquilibriumSample.measure(system, members, **settings, seed=seed)
    statistics = run_scenarios(sample, scenarios, time, members, seed=seed, progress=progress)
    return statistics.isel(scenario=0, drop=True) if scenarios.labels is None else statistics


def run_scenarios(
    sample: EquilibriumSample,
    scenarios: Scenarios,
    time: NDArray[np.float64],
    members: Any,
    *,
    kept: int = 0,
    seed: int = 0,
    progress: bool = False,
) -> xr.Dataset:
    """The statistics of ensembles of `members`, which may differ by scenario.

    The fluctuations of `kept` members are stored too.
    """
    system, equilibrium, step = sample.system, sample.equilibrium, sample.step
    counts = np.broadcast_to(members, len(scenarios)).tolist()
    per_time = 64 * (len(scenarios) + _group_count(max(counts))) + 8 * kept * len(scenarios)
    request = f"{len(scenarios):,} scenario(s) at {len(time):,} times"
    require_memory(system.size * len(time) * per_time, request)
    schedules = (scenarios.forcing, scenarios.damping)
    uniform = equilibrium.basis.is_fourier and all(x.values.shape[-1] == 1 for x in schedules)
    clock, directions = np.union1d([scenarios.start], time), equilibrium.basis.directions
    seeds = np.random.SeedSequence(seed).generate_state(len(scenarios)).tolist()

    def run(index: int) -> dict[str, Tensor]:
        generator = as_generator(seeds[index])
        forcing, damping = (Schedule(x.time, x.values[index].detach()) for x in schedules)
        driven = system.driven(forcing=forcing, damping=damping)
        scales = float(scenarios.mean_scale[index]), float(scenarios.variance_scale[index])
        starts = sample.perturbed(counts[index], *scales, generator)
        try:
            groups = [
                stream_moments(driven, start, clock, directions, step=step, generator=generator)
                for start in starts.tensor_split(_group_count(len(starts)))
            ]
        except DivergenceError as error:
            raise DivergenceError(f"In a group of scenario {index}, {error}") from error
        whole = _statistics(merge_moments(groups), equilibrium, uniform)
        parts = [_statistics(group, equilibrium, uniform) for group in groups]
        for name in list(whole):
            whole[f"{name}_error"] = (
                torch.stack([x[name] for x in parts]).std(0) / len(parts) ** 0.5
            )
        result = {name: values[-len(time) :] for name, values in whole.items()}
        if kept:
            states = integrate(driven, starts[:kept], clock, step, seed=generator)[:, -len(time) :]
            result["fluctuation"] = states - result["mean"].float().reshape(len(time), -1)
        return result

    with _thread_for_each_core(len(scenarios)) as map_in_threads:
        runs = map_in_threads(run, range(len(scenarios)))
        results = list(track(runs, "Monte Carlo", weights=counts, show=progress))
    variables: dict[str, Any] = {"members": ("scenario", counts)}
    for name in results[0]:
        values = torch.stack([result[name] for result in results]).numpy()
        variables[name] = (LAYOUT[name][1][: values.ndim], values)
    statistics = scenarios.describe(time).assign(variables)
    statistics = statistics.assign_coords(mode=equilibrium.basis.modes)
    statistics = statistics.merge(equilibrium.to_dataset(), join="inner")
    settings = {"step": step, "spin_up": sample.spin_up, "seed": seed}
    return label(statistics, system).assign_attrs(settings, system=json.dumps(system.describe()))


def _group_count(members: int) -> int:
    return max(_FEWEST_GROUPS, -(-members // _LARGEST_GROUP))


def _statistics(
    moments: EnsembleMoments, equilibrium: Equilibrium, uniform: bool
) -> dict[str, Tensor]:
    mean = moments.mean @ equilibrium.basis.directions.T
    spread = moments.variance.sum(dim=-1) * (1 - 1 / moments.members)
    return {
        "mean": mean.mean(dim=-1) if uniform else mean,
        "variance": equilibrium.basis.by_mode(moments.variance),
        "energy": (mean.square().sum(dim=-1) + spread) / 2,
    }


@contextmanager
def _thread_for_each_core(jobs: int) -> Iterator[Callable[..., Iterator[Any]]]:
    """A `map` that gives each core whole jobs, which is faster than sharing each operation."""
    cores = torch.get_num_threads()
    if min(cores, jobs) == 1:
        yield map
        return
    pool = ThreadPoolExecutor(cores, initializer=torch.set_num_threads, initargs=(1,))
    try:
        yield pool.map
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(cores)
