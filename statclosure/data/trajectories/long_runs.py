"""Runs of a full system, kept whole and labelled."""

from typing import Any

import numpy as np
import torch
import xarray as xr
from numpy.typing import ArrayLike
from torch import Tensor

from statclosure.checks import as_count, as_numbers, as_positive, as_times, require_memory
from statclosure.data.response.scenarios import as_scenarios
from statclosure.devices import Device, as_device, for_float64
from statclosure.errors import InputError
from statclosure.files import PathLike, naming
from statclosure.io.netcdf import read_netcdf
from statclosure.solvers.integration import as_generator, integrate
from statclosure.systems import System

FEWEST_OUTPUTS = 125
_AXES = ("member", "time", "variable")


@torch.no_grad()
def trajectories(
    system: System,
    time: ArrayLike,
    *,
    members: int = 1,
    step: float | None = None,
    spin_up: float | None = None,
    seed: int = 0,
    device: Device = None,
    **inputs: Any,
) -> xr.Dataset:
    """Members that start on the attractor and follow one scenario's controls."""
    time, members, generator = as_times(time), as_count(members, "members"), as_generator(seed)
    scenario = as_scenarios(system, time, **inputs)
    if len(scenario) > 1 or scenario.mean_scale != 1 or scenario.variance_scale != 1:
        raise InputError("Several scenarios, or a scaled start, need statistics=true.")
    size = 8 * members * (len(time) + 4) * system.size
    require_memory(2 * size, f"{members:,} members at {len(time):,} times")
    start, device = system.random_states(members, generator), for_float64(as_device(device))
    generator = generator if device.type == "cpu" else as_generator(seed, device)
    step = system.usual_scales.step if step is None else step
    spin = [
        0.0,
        system.usual_scales.spin_up if spin_up is None else as_positive(spin_up, "spin_up"),
    ]
    start = integrate(system, start, spin, step, seed=generator, device=device)[:, -1]
    driven = system.driven(**scenario.controls_of(0))
    states = integrate(
        driven, start, np.union1d([scenario.start], time), step, seed=generator, device=device
    )
    return as_run(states[:, -len(time) :], time, system).assign_attrs(step=step, seed=seed)


def as_run(
    states: Tensor, time: np.ndarray, system: System, variables: list[Any] | None = None
) -> xr.Dataset:
    described = {"long_name": f"state of {system.name}", "units": "1"}
    mesh = np.meshgrid(*system.grid.values(), indexing="ij")
    places = {name: ("variable", x.ravel()) for name, x in zip(system.grid, mesh, strict=True)}
    return xr.Dataset(
        {"state": (_AXES, states.cpu().numpy(), described)},
        {
            "time": ("time", time, {"long_name": "model time", "units": "1"}),
            "variable": variables or system.variables or np.arange(system.size),
            **places,
        },
        {"title": f"Trajectories of {system.name}"},
    )


def read_runs(path: PathLike) -> xr.Dataset:
    """Runs in netCDF, as `statclosure simulate` and a training's held_out.nc have them."""
    runs = read_netcdf(path)
    with naming(path):
        return runs_of(runs)


def runs_of(
    runs: xr.Dataset, size: int | None = None, names: list[str] | None = None
) -> xr.Dataset:
    """Check runs that are to give the statistics of a system with these variables."""
    if "state" not in runs or not {"time", "variable"} <= set(runs["state"].dims) <= set(_AXES):
        raise InputError("true runs need the variable 'state', over ([member,] time, variable).")
    if "member" not in runs["state"].dims:
        runs = runs.assign(
            state=runs["state"].drop_vars("member", errors="ignore").expand_dims("member")
        )
    if names and runs["variable"].dtype.kind in "OU":
        if missing := [name for name in names if name not in runs["variable"]]:
            raise InputError(f"The runs lack the variable {missing[0]}.")
        runs = runs.sel(variable=names)
    if size not in (None, runs.sizes["variable"]):
        raise InputError(
            f"The runs have {runs.sizes['variable']} variables, not the model's {size}."
        )
    if runs.sizes["time"] < FEWEST_OUTPUTS:
        raise InputError(
            f"Runs of {runs.sizes['time']} times give no statistics: "
            f"{FEWEST_OUTPUTS} or more are needed."
        )
    gaps = np.diff(as_times(runs["time"]))
    # A run may end on a shorter interval.
    if not np.allclose(gaps[:-1], gaps[0], rtol=1e-2, atol=0):
        raise InputError("The runs' times must be evenly spaced.")
    state = runs["state"].transpose(*_AXES)
    if state.dtype != np.float64 or not np.isfinite(state.values).all():
        state = state.copy(data=as_numbers(state, "state", _AXES))
    return runs.assign(state=state)
