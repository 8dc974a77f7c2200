"""Runs of a full system, kept whole and labelled."""

from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from statclosure.checks import as_count, as_positive, as_times, require_memory
from statclosure.data.scenarios import as_scenarios
from statclosure.errors import InputError
from statclosure.solvers.integration import as_generator, integrate
from statclosure.systems import QuadraticSystem, Schedule


def trajectories(
    system: QuadraticSystem,
    time: Any,
    *,
    members: int = 1,
    step: float = 0.01,
    spin_up: float = 20.0,
    seed: int = 0,
    **inputs: Any,
) -> xr.Dataset:
    """Members that start on the attractor and follow one scenario's forcing and damping."""
    time, members, generator = as_times(time), as_count(members, "members"), as_generator(seed)
    scenario = as_scenarios(system, time, **inputs)
    if len(scenario) > 1 or scenario.mean_scale != 1 or scenario.variance_scale != 1:
        raise InputError("Several scenarios, or a scaled start, need statistics=true.")
    size = 8 * members * (len(time) + 4) * system.size
    require_memory(2 * size, f"{members:,} members at {len(time):,} times")
    start = torch.randn(members, system.size, dtype=torch.float64, generator=generator)
    spin = [0.0, as_positive(spin_up, "spin_up")]
    start = integrate(system, start, spin, step, seed=generator)[:, -1]
    forcing, damping = (Schedule(x.time, x.values[0]) for x in (scenario.forcing, scenario.damping))
    driven = system.driven(forcing=forcing, damping=damping)
    states = integrate(driven, start, np.union1d([scenario.start], time), step, seed=generator)
    return as_run(states[:, -len(time) :], time, system).assign_attrs(step=step, seed=seed)


def as_run(states: Tensor, time: np.ndarray, system: QuadraticSystem) -> xr.Dataset:
    described = {"long_name": f"state of {system.name}", "units": "1"}
    return xr.Dataset(
        {"state": (("member", "time", "variable"), states.cpu().numpy(), described)},
        {
            "time": ("time", time, {"long_name": "model time", "units": "1"}),
            "variable": system.variables or np.arange(system.size),
        },
        {"title": f"Trajectories of {system.name}"},
    )
