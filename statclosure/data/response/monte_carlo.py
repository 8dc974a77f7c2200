"""Response statistics of a full system, by Monte Carlo."""

import json
from collections.abc import Callable, Mapping
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np
import torch
import xarray as xr
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from statclosure.checks import as_count, as_times, require_memory
from statclosure.data.response.equilibrium import Equilibrium
from statclosure.data.response.equilibrium_sample import (
    EquilibriumSample,
    ample_for,
    device_key,
    solver_settings,
)
from statclosure.data.response.scenarios import DIMS, Input, Scenarios, as_scenarios
from statclosure.data.response.settling import spin_up_for
from statclosure.data.response.statistics import LAYOUT, label
from statclosure.devices import FILLING_NUMBERS, Device, as_device
from statclosure.errors import DivergenceError, InputError
from statclosure.files import PathLike
from statclosure.solvers.backends import backend_of
from statclosure.solvers.fixed_step import stream_moments
from statclosure.solvers.integration import generator_for, integrate
from statclosure.solvers.moments import EnsembleMoments, merge_moments
from statclosure.systems.system import System, require_system
from statclosure.workers import ALONE, Workers

# An ensemble runs in groups, whose scatter gives the sampling error of every statistic.
_FEWEST_GROUPS, _LARGEST_GROUP = 16, 2048
# Where there are this many scenarios, those with the fewest members have fewer groups: each costs
# as much as some hundreds of members, and their errors are only used all together.
_MANY_SCENARIOS, _GROUPS_OF_MANY = 512, 2
# A shard is some groups of one scenario: the work that a thread or a process takes at once.
_FEWEST_SHARDS, _LARGEST_SHARD = 8, 16384
Shard = tuple[int, list[int]]  # the scenario, and the members at which its groups begin and end
_MOST_GROUPS_AT_ONCE = 4096  # on a GPU; the host keeps the moments of each until all have run
FEWEST_MEMBERS = 2 * _FEWEST_GROUPS
_RESULT_NAMES = {*LAYOUT, *DIMS, "mode"} - {"forcing", "damping"}


@torch.no_grad()
def monte_carlo(
    system: System,
    time: ArrayLike,
    forcing: Input | None = None,
    damping: Input | None = None,
    mean_scale: Input = 1.0,
    variance_scale: Input = 1.0,
    *,
    controls: Mapping[str, Input] | None = None,
    members: int = 4096,
    step: float | None = None,
    spin_up: float | None = None,
    seed: int = 0,
    device: Device = None,
    shards: PathLike | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """The true response to scenarios, given as to `predict`, with its sampling error.

    Under `torch.distributed` every process must call it. They share the work and the result.

    Args:
        system: any `System`, whose own controls are steady and define its equilibrium.
        time: increasing output times.
        forcing: the control of this name, which every quadratic system has.
        damping: likewise.
        mean_scale: the initial mean over that of the equilibrium.
        variance_scale: the initial variance over that of the equilibrium.
        controls: values by name: a number, an array, a `Schedule`, or a DataArray over any of
            ("scenario", "time", "site"). One that is left out keeps its equilibrium value.
        members: the size of each scenario's ensemble.
        step: of the Runge-Kutta method.
        spin_up: the time in which a random start is forgotten. A pilot run sets both by default.
        seed: the source of the starts and of the noise.
        device: where to simulate.
        shards: a folder that keeps finished work until the end, so that a second call resumes.
        progress: whether to show a progress bar.

    Returns:
        `mean`, `variance` and `energy` over ([scenario,] time, ...), each with its `_error`; the
        statistics of the equilibrium; and each control.

    Example:
        >>> truth = statclosure.monte_carlo(statclosure.systems.Triad(), [0, 1], members=256)
        >>> truth["mean"].dims
        ('time', 'site')
    """
    if taken := _RESULT_NAMES.intersection(require_system(system).control_schedules):
        raise InputError(f"The result has its own '{min(taken)}'. Give that control another name.")
    time, members = as_times(time), as_count(members, "members", minimum=FEWEST_MEMBERS)
    device = as_device(device)
    scenarios = as_scenarios(system, time, forcing, damping, mean_scale, variance_scale, controls)
    settings = solver_settings(system, step, spin_up)
    with Workers(shards) as workers:
        shared: dict[str, Any] = {"seed": seed, "workers": workers, "device": device}
        if spin_up is None:
            settings["spin_up"] = spin_up_for(
                system, **settings, seed=seed, most=ample_for(members)
            )
        sample = EquilibriumSample.measure(system, ample_for(members), **settings, **shared)
        statistics = run_scenarios(sample, scenarios, time, members, progress=progress, **shared)
    return statistics.isel(scenario=0, drop=True) if scenarios.labels is None else statistics


def run_scenarios(
    sample: EquilibriumSample,
    scenarios: Scenarios,
    time: NDArray[np.float64],
    members: Any,
    *,
    kept: int = 0,
    seed: int = 0,
    workers: Workers = ALONE,
    device: Any = "cpu",
    progress: bool = False,
) -> xr.Dataset:
    """The statistics of ensembles of `members`, which may differ by scenario.

    The fluctuations of `kept` members are stored too.
    """
    system, equilibrium, step = sample.system, sample.equilibrium, sample.step
    counts = np.broadcast_to(members, len(scenarios)).tolist()
    is_host = torch.device(device).type == "cpu"
    is_compiled = is_host and backend_of(system, sample.states).name == "compiled"
    # A shard must fit in a GPU, however large the system.
    largest = _LARGEST_SHARD if is_host else min(_LARGEST_SHARD, FILLING_NUMBERS // system.size + 1)
    rough = min(counts) if len(counts) > _MANY_SCENARIOS and min(counts) < max(counts) else 0
    shards = [
        (n, x)
        for n, each in enumerate(counts)
        for x in _shards(each, len(counts), largest, each == rough)
    ]
    per_time = 64 * (len(shards) + _FEWEST_GROUPS) + 8 * kept * len(scenarios)
    request = f"{len(scenarios):,} scenario(s) at {len(time):,} times"
    require_memory(system.size * len(time) * per_time, request)
    schedules = scenarios.controls.values()
    uniform = equilibrium.basis.is_fourier and all(x.values.shape[-1] == 1 for x in schedules)
    clock, directions = np.union1d([scenarios.start], time), equilibrium.basis.directions

    def starts_of(index: int, part: slice) -> Tensor:
        scales = float(scenarios.mean_scale[index]), float(scenarios.variance_scale[index])
        return sample.perturbed(counts[index], *scales, generator_for(seed, 3, index), part)

    def groups_of(shard: Shard) -> tuple[Tensor, ...]:
        index, edges = shard
        return starts_of(index, slice(edges[0], edges[-1])).split(np.diff(edges).tolist())

    def solver_for(shard: Shard) -> Callable[..., EnsembleMoments]:
        noise = generator_for(seed, 4, shard[0], shard[1][0], device=device)
        return partial(
            stream_moments, time=clock, directions=directions, step=step, generator=noise
        )

    def in_turn(shard: Shard) -> dict[str, Any]:
        driven, solve = system.driven(**scenarios.controls_of(shard[0])), solver_for(shard)
        starts, found = groups_of(shard), list[EnsembleMoments]()
        try:
            if not is_compiled:
                return summed([solve(driven, start.to(device)) for start in starts])
            # The kernel takes groups of one size in one call, which spares their plans.
            for _, alike in groupby(sorted(starts, key=len), len):
                found += solve(driven, torch.stack(list(alike), dim=1)).by_group()
        except DivergenceError as error:
            raise DivergenceError(f"In scenario {shard[0]}, {error}") from error
        return summed(found)

    def at_once(batch: list[Shard]) -> list[dict[str, Any]]:
        """Groups of one size run side by side, each under the controls of its own scenario."""
        groups = [(n, start) for n, shard in enumerate(batch) for start in groups_of(shard)]
        solve, found = solver_for(batch[0]), [list[EnsembleMoments]() for _ in batch]
        for size in sorted({len(start) for _, start in groups}):
            places, starts = zip(*(each for each in groups if len(each[1]) == size), strict=True)
            driven = system.driven(**scenarios.controls_of([batch[n][0] for n in places]))
            try:
                moments = solve(driven, torch.stack(starts, dim=1).to(device))
            except DivergenceError:  # Alone, a shard names its scenario and members.
                for shard in batch:
                    in_turn(shard)
                raise
            for place, group in zip(places, moments.by_group(), strict=True):
                found[place].append(group)
        return [summed(each) for each in found]

    def summed(groups: list[EnsembleMoments]) -> dict[str, Any]:
        """A shard's moments, and sums from which the scatter of its groups follows."""
        parts = [_statistics(group, equilibrium, uniform) for group in groups]
        stacked = {name: torch.stack([x[name] for x in parts]) for name in parts[0]}
        scatter = {
            name: (len(x), x.mean(0), x.var(0, correction=min(1, len(x) - 1)))
            for name, x in stacked.items()
        }
        return {"moments": vars(merge_moments(groups)), "scatter": scatter}

    def summary(index: int, parts: list[dict[str, Any]]) -> dict[str, Tensor]:
        merged = merge_moments([EnsembleMoments(**each["moments"]) for each in parts])
        whole = _statistics(merged, equilibrium, uniform)
        for name in list(whole):
            scatter = merge_moments([EnsembleMoments(*each["scatter"][name]) for each in parts])
            whole[f"{name}_error"] = (scatter.variance / scatter.members).sqrt()
        result = {name: values[-len(time) :] for name, values in whole.items()}
        if kept:
            noise = generator_for(seed, 5, index, device=device)
            driven = system.driven(**scenarios.controls_of(index))
            starts = starts_of(index, slice(kept)).to(device)
            states = integrate(driven, starts, clock, step, seed=noise).cpu()
            mean = result["mean"].float().reshape(len(time), -1)
            result["fluctuation"] = states[:, -len(time) :] - mean
        return result

    inputs: list[Any] = [x for each in schedules for x in (each.time, each.values)]
    inputs += [scenarios.mean_scale, scenarios.variance_scale, sample.states, clock]
    key = (system.describe(), *inputs, counts, step, seed, *device_key(device))
    share = partial(workers.map, key=key, title="Monte Carlo" if progress else None)
    if is_host:
        found = share(in_turn, shards)
    else:
        found = [x for each in share(at_once, _batches(shards, system.size)) for x in each]
    grouped = groupby(zip(shards, found, strict=True), lambda pair: pair[0][0])
    results = [summary(index, [each for _, each in pairs]) for index, pairs in grouped]
    variables: dict[str, Any] = {"members": ("scenario", counts)}
    for name in results[0]:
        values = torch.stack([result[name] for result in results]).numpy()
        variables[name] = (LAYOUT[name][1][: values.ndim], values)
    statistics = scenarios.describe(time).assign(variables)
    statistics = statistics.assign_coords(mode=equilibrium.basis.modes)
    statistics = statistics.merge(equilibrium.to_dataset(), join="inner")
    settings = {"step": step, "spin_up": sample.spin_up, "seed": seed}
    return label(statistics, system).assign_attrs(settings, system=json.dumps(system.describe()))


def _shards(
    members: int, scenarios: int, largest: int = _LARGEST_SHARD, is_rough: bool = False
) -> list[list[int]]:
    """For each, the members at which its groups begin and end."""
    groups = max(_GROUPS_OF_MANY if is_rough else _FEWEST_GROUPS, -(-members // _LARGEST_GROUP))
    count = min(groups, max(-(-members // largest), _FEWEST_SHARDS // scenarios))
    return [
        (np.r_[each, each[-1] + 1] * members // groups).tolist()
        for each in np.array_split(np.arange(groups), count)
    ]


def _batches(shards: list[Shard], size: int) -> list[list[Shard]]:
    """Successive shards, as many at a time as fill a GPU."""
    batches: list[list[Shard]] = []
    filled = 1.0
    for index, edges in shards:
        numbers = (edges[-1] - edges[0]) * size
        share = max(numbers / FILLING_NUMBERS, (len(edges) - 1) / _MOST_GROUPS_AT_ONCE)
        if filled + share > 1:
            batches.append([])
            filled = 0.0
        batches[-1].append((index, edges))
        filled += share
    return batches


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
