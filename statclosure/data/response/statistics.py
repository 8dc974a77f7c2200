"""The layout of response statistics, shared by datasets, references and predictions."""

import json
import warnings
from contextlib import suppress

import numpy as np
import xarray as xr

from statclosure.checks import as_count, as_numbers, as_times
from statclosure.data.response.scenarios import INPUTS
from statclosure.data.response.sites import in_site_order
from statclosure.errors import InputError
from statclosure.files import PathLike, existing_file, naming
from statclosure.io.netcdf import FORMAT_VERSION, read_netcdf, require_known_format
from statclosure.io.published import is_matlab, read_published
from statclosure.systems import System

QUANTITIES = ("mean", "variance", "energy")

# The description and the dimensions that each variable may have.
LAYOUT = {
    "forcing": ("total forcing, linear between times", ("scenario", "time", "site")),
    "damping": ("total damping, linear between times", ("scenario", "time", "site")),
    "mean_scale": ("initial mean over the equilibrium mean", ("scenario",)),
    "variance_scale": ("initial variance over the equilibrium variance", ("scenario",)),
    "members": ("size of the ensemble", ("scenario",)),
    "mean": ("ensemble mean", ("scenario", "time", "site")),
    "variance": ("ensemble variance of each mode", ("scenario", "time", "mode")),
    "energy": ("half the ensemble mean of the sum of squares", ("scenario", "time")),
    "mean_error": ("standard error of the mean", ("scenario", "time", "site")),
    "variance_error": ("standard error of the variance", ("scenario", "time", "mode")),
    "energy_error": ("standard error of the energy", ("scenario", "time")),
    "fluctuation": ("resolved deviation from the mean", ("scenario", "member", "time", "site")),
    "equilibrium_mean": ("mean at equilibrium", ("site",)),
    "equilibrium_variance": ("variance of each mode at equilibrium", ("mode",)),
    "equilibrium_energy": ("energy at equilibrium", ()),
    "eof": ("empirical orthogonal functions of the equilibrium", ("mode", "site")),
}


def label(statistics: xr.Dataset, system: System) -> xr.Dataset:
    """Add the names, units and version that make a result describe itself."""
    if "site" in statistics.dims and "site" not in statistics.coords:
        statistics = statistics.assign_coords(site=system.variables or np.arange(system.size))
    names = {name: f"{name}, linear between times" for name in system.control_schedules}
    names |= {name: description for name, (description, _) in LAYOUT.items()} | {
        "time": "model time",
        "mode": "index of the EOF" if "eof" in statistics else "wavenumber",
    }
    for name in names.keys() & statistics.variables.keys():
        statistics.variables[name].attrs = {"long_name": names[name], "units": "1"}
    statistics.attrs |= {
        "title": f"Response statistics of {system.name}",
        "statclosure_format": FORMAT_VERSION,
    }
    return statistics


def read_statistics(path: PathLike) -> xr.Dataset:
    """Read and check a file of response statistics.

    Args:
        path: a netCDF file, as `predict` and `monte_carlo` give, or one of Qi and Harlim's MATLAB
            files.

    Returns:
        The scenarios' inputs, and `mean` with any of `variance` and `energy`, over (scenario, time,
        ...).
    """
    path = existing_file(path)
    statistics = None if is_matlab(path) else read_netcdf(path)
    with naming(path):
        return as_statistics(read_published(path) if statistics is None else statistics)


def as_statistics(dataset: xr.Dataset) -> xr.Dataset:
    """Check a dataset against the layout, and give it a scenario dimension and the usual order."""
    statistics = check_layout(dataset)
    if "mean" not in statistics:
        found = ", ".join(map(str, statistics.data_vars)) or "nothing"
        raise InputError(f"response statistics need the variable 'mean', but there is {found}.")
    if "scenario" not in statistics.dims:
        statistics = statistics.drop_vars("scenario", errors="ignore")
        timed = [name for name in statistics if "time" in statistics[name].dims]
        statistics = statistics.assign({x: statistics[x].expand_dims("scenario") for x in timed})
    for name in QUANTITIES:
        needed = set(LAYOUT[name][1]) - {"site"}
        if name in statistics and not needed <= set(statistics[name].dims):
            raise InputError(
                f"{name} has dimensions {statistics[name].dims}, not {LAYOUT[name][1]}."
            )
    if "mode" in statistics.dims and "mode" not in statistics.indexes:
        raise InputError("the dimension 'mode' needs a coordinate that numbers the modes.")
    return statistics


def for_system(
    statistics: xr.Dataset, system: System, name: str, *, with_inputs: bool = True
) -> xr.Dataset:
    """The variables of the layout, with their sites in the order of `system`."""
    if (sites := statistics.sizes.get("site", system.size)) != system.size:
        raise InputError(f"{name} has {sites} sites, but {system.name} has {system.size}.")
    if (
        "mean" in statistics
        and "site" not in statistics["mean"].dims
        and not system.is_homogeneous()
    ):
        raise InputError(f"mean needs the dimension 'site': {system.name} is not homogeneous.")
    if with_inputs and not set(INPUTS) & set(statistics.data_vars):
        raise InputError(
            f"{name} must say what was changed, by at least one of {', '.join(INPUTS)}."
        )
    ours = json.dumps(system.describe() | {"name": None, "variables": None})
    with suppress(KeyError, ValueError, TypeError):
        if (
            json.dumps(json.loads(statistics.attrs["system"]) | {"name": None, "variables": None})
            != ours
        ):
            message = f"{name} was simulated with other equations or parameters than {system.name}."
            warnings.warn(message, stacklevel=2)
    foreign = [each for each in statistics.data_vars if each not in (*LAYOUT, "split")]
    return in_site_order(statistics.drop_vars(foreign), system, name)


def check_layout(dataset: xr.Dataset) -> xr.Dataset:
    require_known_format(dataset)
    if "time" not in dataset.indexes:
        found = ", ".join(map(str, dataset.coords)) or "none"
        raise InputError(f"a 'time' coordinate is needed; the coordinates are: {found}.")
    as_times(dataset["time"])
    if "mode" in dataset.coords:
        dataset = dataset if "mode" in dataset.dims else _with_mode_axis(dataset)
        modes = [as_count(mode, "mode", minimum=0) for mode in dataset["mode"].values.tolist()]
        dataset = dataset.assign_coords(mode=dataset["mode"].copy(data=np.array(modes, dtype=int)))
    for name in LAYOUT.keys() & dataset.variables.keys():
        variable, dims = dataset[name], LAYOUT[name][1]
        if not set(variable.dims) <= set(dims):
            raise InputError(f"{name} has dimensions {variable.dims}; it may have only {dims}.")
        as_numbers(variable, name, [str(dim) for dim in variable.dims])
    order = ("scenario", "member", "time", "mode", "site", ...)
    return dataset.transpose(*order, missing_dims="ignore")


def _with_mode_axis(dataset: xr.Dataset) -> xr.Dataset:
    """Undo the selection of a single mode."""
    by_mode = [name for name in dataset if name in LAYOUT and "mode" in LAYOUT[str(name)][1]]
    return dataset.drop_vars([*by_mode, "mode"]).merge(dataset[by_mode].expand_dims("mode"))
