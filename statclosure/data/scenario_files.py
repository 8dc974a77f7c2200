"""Scenarios from a user's file: a table of one, or netCDF with many."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from statclosure.checks import suggest
from statclosure.data.netcdf import is_netcdf, read_netcdf
from statclosure.data.published import is_matlab
from statclosure.data.scenarios import INPUTS, inputs_of
from statclosure.data.statistics import LAYOUT, check_layout, read_statistics
from statclosure.data.table import read_table
from statclosure.errors import InputError
from statclosure.files import PathLike, existing_file, naming


def read_scenarios(path: PathLike) -> dict[str, Any]:
    """The arguments of `predict` that a file holds."""
    path = existing_file(path)
    if is_matlab(path):
        return inputs_of(read_statistics(path))
    return inputs_of(
        _from_netcdf(path) if is_netcdf(path) else _from_table(path, ("forcing",), ("damping",))
    )


def read_response(path: PathLike) -> xr.Dataset:
    """A wanted or observed response: statistics, or a table of the mean or the energy."""
    path = existing_file(path)
    if is_matlab(path):
        return read_statistics(path)
    if not is_netcdf(path):
        return _from_table(path, (), ("mean", "energy", "forcing", "damping"))
    dataset = read_netcdf(path)
    with naming(path):
        return check_layout(dataset)


def _from_netcdf(path: Path) -> xr.Dataset:
    dataset = read_netcdf(path)
    with naming(path):
        if not set(INPUTS) & set(dataset.variables):
            found = ", ".join(map(str, dataset.data_vars)) or "nothing"
            raise InputError(f"none of {', '.join(INPUTS)} is there; the file holds {found}.")
        _warn_of_unused(path, [str(name) for name in dataset.data_vars])
        return check_layout(
            dataset[[name for name in ("time", *INPUTS) if name in dataset.variables]]
        )


def _from_table(path: Path, required: tuple[str, ...], optional: tuple[str, ...]) -> xr.Dataset:
    table = read_table(path, required=("time", *required), optional=optional)
    columns = dict(table.columns)
    time = columns.pop("time")
    if (stalls := np.flatnonzero(np.diff(time) <= 0) + 1).size:
        row = stalls[0]
        advice = (
            "A table holds one scenario; give several as netCDF."
            if "scenario" in map(str.lower, table.other)
            else "Sort the rows; for a jump, give two times close together."
        )
        raise InputError(
            f"{path}: time must increase, but {time[row]:g} at line {table.lines[row]} follows "
            f"{time[row - 1]:g}. {advice}"
        )
    _warn_of_unused(path, table.other, known=optional)
    return xr.Dataset({name: ("time", values) for name, values in columns.items()}, {"time": time})


def _warn_of_unused(path: Path, names: list[str], known: tuple[str, ...] = INPUTS) -> None:
    results = tuple(name for name in LAYOUT if name not in INPUTS)
    for name in names:
        is_result = name in results or name.rpartition("_")[0] in results
        if name not in known and (name in INPUTS or not is_result):
            warnings.warn(f"{path}: '{name}' is not used. {suggest(name, known)}", stacklevel=2)
