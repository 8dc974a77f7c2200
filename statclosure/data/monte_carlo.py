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

from statclosure.checks import as_count, as_positive, as_times, require_memory
from statclosure.data.equilibrium import Equilibrium, sample_equilibrium
from statclosure.data.scenarios import DIMS, Scenarios, as_scenarios
from statclosure.data.statistics import label
from statclosure.errors import DivergenceError
from statclosure.progress import track
from statclosure.solvers.fixed_step import stream_moments
from statclosure.solvers.integration import as_generator
from statclosure.solvers.moments import EnsembleMoments, merge_moments
from statclosure.systems import QuadraticSystem, Schedule

# An ensemble runs in groups, whose scatter gives the sampling error of every statistic.
_FEWEST_GROUPS = 16
_LARGEST_GROUP = 2048
# The equilibrium's error is common to all scenarios, so its sample is the larger.
_EQUILIBRIUM_SURPLUS, _AMPLE_EQUILIBRIUM = 16, 2**17


def monte_carlo(
    system: QuadraticSystem,
    time: Any,
    forcing: Any = None,
    damping: Any = None,
    mean_scale: Any = 1.0,
    variance_scale: Any = 1.0,
    *,
    members: Any = 4096,
    step: float = 0.025,
    spin_up: float = 20.0,
    seed: int = 0,
    progress: bool = False,
) -> xr.Dataset:
    """The true response to scenarios, given as to `predict`, with its sampling error.

    Args:
        members: the ensemble's size, or one size for each scenario.
        spin_up: the time in which the system forgets a random start.
    """
    time, description = as_times(time), system.describe()
    scenarios = as_scenarios(system, time, forcing, damping, mean_scale, variance_scale)
    counts = [
        as_count(count, "members", minimum=2 * _FEWEST_GROUPS)
        for count in np.broadcast_to(members, len(scenarios)).tolist()
    ]
    pool = max(*counts, min(_EQUILIBRIUM_SURPLUS * max(counts), _AMPLE_EQUILIBRIUM))
    groups = _group_count(max(counts))
    require_memory(
        system.size * (32 * pool + 64 * len(time) * (len(scenarios) + groups)),
        f"{max(counts):,} members in {len(scenarios):,} scenarios of {len(time):,} times",
    )
    step, spin_up = as_positive(step, "step"), as_positive(spin_up, "spin_up")
    equilibrium, sample = sample_equilibrium(
        system, members=pool, spin_up=spin_up, step=step, generator=as_generator(seed)
    )
    statistics = run_scenarios(
        system, equilibrium, sample, scenarios, time, counts, step, seed, progress=progress
    )
    statistics.attrs |= {
        "system": json.dumps(description),
        "step": step,
        "spin_up": spin_up,
        "seed": seed,
    }
    return statistics.isel(scenario=0, drop=True) if scenarios.labels is None else statistics


def run_scenarios(
    system: QuadraticSystem,
    equilibrium: Equilibrium,
    sample: Tensor,
    scenarios: Scenarios,
    time: NDArray[np.float64],
    counts: list[int],
    step: float,
    seed: int,
    *,
    progress: bool = False,
) -> xr.Dataset:
    """The statistics of ensembles that start from a sample of the equilibrium."""
    schedules = (scenarios.forcing, scenarios.damping)
    uniform = equilibrium.basis.is_fourier and all(x.values.shape[-1] == 1 for x in schedules)
    clock, directions = np.union1d([scenarios.start], time), equilibrium.basis.directions
    seeds = np.random.SeedSequence(seed).generate_state(len(scenarios)).tolist()

    def run(index: int) -> dict[str, Tensor]:
        generator = as_generator(seeds[index])
        forcing, damping = (Schedule(x.time, x.values[index].detach()) for x in schedules)
        driven = system.driven(forcing=forcing, damping=damping)
        mean, spread = equilibrium.mean.float(), float(scenarios.variance_scale[index]) ** 0.5
        chosen = torch.randperm(len(sample), generator=generator)[: counts[index]]
        groups = []
        for group in chosen.tensor_split(_group_count(counts[index])):
            start = float(scenarios.mean_scale[index]) * mean + spread * (sample[group] - mean)
            try:
                groups.append(
                    stream_moments(driven, start, clock, directions, step=step, generator=generator)
                )
            except DivergenceError as error:
                raise DivergenceError(f"In a group of scenario {index}, {error}") from error
        whole = _statistics(merge_moments(groups), equilibrium, uniform)
        parts = [_statistics(group, equilibrium, uniform) for group in groups]
        errors = {
            f"{name}_error": torch.stack([part[name] for part in parts]).std(0) / len(parts) ** 0.5
            for name in whole
        }
        return {name: values[-len(time) :] for name, values in (whole | errors).items()}

    with _thread_for_each_core(len(scenarios)) as map_in_threads:
        runs = map_in_threads(run, range(len(scenarios)))
        results = list(track(runs, "Monte Carlo", weights=counts, show=progress))
    dims = {
        "mean": DIMS[: 2 if uniform else 3],
        "variance": (*DIMS[:2], "mode"),
        "energy": DIMS[:2],
    }
    variables: dict[str, Any] = {
        name: (dims[name.removesuffix("_error")], torch.stack([x[name] for x in results]).numpy())
        for name in results[0]
    }
    statistics = scenarios.describe(time).merge(equilibrium.to_dataset(), compat="override")
    return label(statistics.assign(variables | {"members": ("scenario", counts)}), system)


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
