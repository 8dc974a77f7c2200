"""Scenarios from a user's file: a table of one, or netCDF with many."""

import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from statclosure.checks import suggest
from statclosure.data.response.scenarios import INPUTS, SCALES, inputs_of
from statclosure.data.response.statistics import LAYOUT, check_layout, read_statistics
from statclosure.errors import InputError
from statclosure.files import PathLike, existing_file, naming
from statclosure.io.netcdf import is_netcdf, read_netcdf
from statclosure.io.published import is_matlab
from statclosure.io.text.headings import bare_name
from statclosure.io.text.named import NamedColumns, read_named

_FIELDS = ("forcing", "damping", "mean")


def read_scenarios(path: PathLike) -> dict[str, Any]:
    """The arguments of `predict` that a file holds."""
    path = existing_file(path)
    if is_matlab(path):
        return inputs_of(read_statistics(path))
    return inputs_of(
        _from_netcdf(path) if is_netcdf(path) else _from_table(path, ("forcing",), ("damping",))
    )


def read_controls(path: PathLike, names: Sequence[str]) -> dict[str, Any]:
    """The arguments of `monte_carlo` that a file holds, for a system with these controls."""
    path = existing_file(path)
    if is_netcdf(path):
        dataset = _from_netcdf(path, (*names, *SCALES))
    else:  # A table's headings are read without regard to case.
        spelled = {bare_name(name): name for name in names}
        dataset = _from_table(path, (), tuple(spelled))
        dataset = dataset.rename({key: name for key, name in spelled.items() if key in dataset})
        if not dataset.data_vars:
            raise InputError(f"{path}: no column is one of {', '.join((*names, *SCALES))}.")
    controls = {name: dataset[name] for name in names if name in dataset.variables}
    return inputs_of(dataset.drop_vars(controls)) | {"controls": controls}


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


def _from_netcdf(path: Path, inputs: tuple[str, ...] = INPUTS) -> xr.Dataset:
    dataset = read_netcdf(path)
    with naming(path):
        if not set(inputs) & set(dataset.variables):
            found = ", ".join(map(str, dataset.data_vars)) or "nothing"
            raise InputError(f"none of {', '.join(inputs)} is there; the file holds {found}.")
        _warn_of_unused(path, [str(name) for name in dataset.data_vars], inputs)
        return check_layout(
            dataset[[name for name in ("time", *inputs) if name in dataset.variables]]
        )


def _from_table(path: Path, required: tuple[str, ...], optional: tuple[str, ...]) -> xr.Dataset:
    optional = (*optional, *SCALES)
    table, by_site = _read_columns(path, required, optional)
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
    dataset = xr.Dataset(coords={"time": time})
    for name, headings in by_site.items():
        sites = [x if not x.isdigit() else int(x) for x in (h[len(name) + 1 :] for h in headings)]
        values = np.stack([columns.pop(bare_name(heading)) for heading in headings], axis=1)
        if "site" in dataset.dims and set(sites) != set(dataset["site"].values):
            raise InputError(f"{path}: the columns of {name} are for other sites than the rest.")
        dataset[name] = xr.DataArray(values, {"time": time, "site": sites})
    for name, values in columns.items():
        if name in SCALES and np.ptp(values):
            raise InputError(f"{path}: {name} describes the start, so it must be constant.")
        if name in by_site:
            raise InputError(f"{path}: {name} is given both as one column and by site.")
        dataset[name] = values[0] if name in SCALES else ("time", values)
    return dataset


def _read_columns(
    path: Path, required: tuple[str, ...], optional: tuple[str, ...]
) -> tuple[NamedColumns, dict[str, list[str]]]:
    """The table, and the headings of fields that have a column for each site: forcing_0, ..."""
    table = None
    with suppress(InputError):  # The reading below says what is wrong.
        table = read_named(path, required=("time",), optional=(*required, *optional))
    others = table.other if table else []
    by_site = {}
    for name in (name for name in _FIELDS if name in (*required, *optional)):
        headings = [x for x in others if re.match(rf"{name}_(?!error|scale)", bare_name(x))]
        if len(headings) > 1:
            by_site[name] = headings
    if table and not by_site and table.columns.keys() >= set(required):
        return table, by_site
    extra = [bare_name(heading) for headings in by_site.values() for heading in headings]
    needed = ("time", *(name for name in required if name not in by_site))
    return read_named(path, required=needed, optional=(*optional, *extra)), by_site


def _warn_of_unused(path: Path, names: list[str], known: tuple[str, ...] = INPUTS) -> None:
    results = tuple(name for name in LAYOUT if name not in INPUTS)
    for name in names:
        is_result = name in (*results, "misfit") or name.partition("_")[0] in results
        if name not in known and (name in INPUTS or not is_result):
            warnings.warn(f"{path}: '{name}' is not used. {suggest(name, known)}", stacklevel=2)
