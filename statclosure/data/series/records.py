"""Series cut into records: stretches with every value, across whose ends no samples pair."""

import os
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from statclosure.checks import require_choice
from statclosure.data.grids import Grid
from statclosure.data.series.encoder import AnomalyEncoder
from statclosure.errors import InputError
from statclosure.files import naming
from statclosure.io.cadence import Cadence
from statclosure.io.series import Series as Series
from statclosure.io.series import read_rows, read_series


def as_series(source: Any, variables: Sequence[str] | None = None) -> list[xr.Dataset]:
    """A Dataset, DataArray, DataFrame or (time, variable) array, as one series for each member."""
    series = read_rows(source, variables)
    if isinstance(source, xr.DataArray):
        series = series.map(_with_axes_of, args=[source], keep_attrs=True)
    elif isinstance(source, xr.Dataset):
        series = series.assign({k: _with_axes_of(x, source.get(k, x)) for k, x in series.items()})
    return _members(series)


def _with_axes_of(values: xr.DataArray, given: xr.DataArray) -> xr.DataArray:
    """Results keep the axes of length one that an object has, and that reading takes away."""
    lost = [dim for dim, size in given.sizes.items() if size == 1 and dim not in values.dims]
    if not lost or "variable" in lost or values.ndim + len(lost) != given.ndim:
        return values
    values = values.expand_dims(lost).assign_coords(
        {x: given[x] for x in lost if x in given.coords}
    )
    return values.transpose(
        "time", *(dim for dim in given.dims if dim in values.dims and dim != "time")
    )


def whole_records(series: xr.Dataset, cadence: Cadence, gaps: str) -> list[xr.Dataset]:
    """Times at the two ends that lack a value are left out. So are cells that never have one."""
    require_choice(gaps, ("refuse", "split"), "gaps")
    time, is_whole = series["time"].values, np.ones(series.sizes["time"], dtype=bool)
    for values in series.data_vars.values():
        is_whole &= ~_missing(values).any(axis=1)
    if not (kept := np.flatnonzero(is_whole)).size:
        raise InputError(f"No time has every value: {first_missing(series, cadence)}.")
    breaks = np.flatnonzero(np.diff(cadence.positions(time)[kept]) > 1)
    if breaks.size and gaps == "refuse":
        before, after = kept[breaks[0]], kept[breaks[0] + 1]
        cause = (
            first_missing(series, cadence, before)
            if after > before + 1
            else f"time jumps from {cadence.text(time[before])} to {cadence.text(time[after])}"
        )
        raise InputError(f"{cause}. Fill the gap, or pass data.gaps=split.")
    return [series.isel(time=slice(x[0], x[-1] + 1)) for x in np.split(kept, breaks + 1)]


def first_missing(series: xr.Dataset, cadence: Cadence, start: int = 0) -> str:
    """Which value is the first to be missing from the index `start` on."""
    found = {name: np.argwhere(_missing(x)[start:])[:1] for name, x in series.data_vars.items()}
    name = min((name for name in found if len(found[name])), key=lambda name: found[name][0, 0])
    (row, cell), values = found[name][0], series[name]
    indices = zip(values.dims[1:], np.unravel_index(cell, values.shape[1:] or 1), strict=False)
    place = "".join(f", {dim}={values[dim].values[index]}" for dim, index in indices)
    return f"{name} is missing at {cadence.text(series['time'].values[start + row])}{place}"


def _missing(values: xr.DataArray) -> np.ndarray:
    missing = ~np.isfinite(values.values).reshape(len(values), -1)
    is_land = missing.all(axis=0)
    return missing if is_land.all() else missing & ~is_land


def _members(series: xr.Dataset) -> list[xr.Dataset]:
    if "member" in series.dims:
        return [series.isel(member=x, drop=True) for x in range(series.sizes["member"])]
    return [series]


def _as_it_stands(source: pd.DataFrame | xr.Dataset) -> xr.Dataset:
    """With its own names and index, even if those hold units or count years."""
    if isinstance(source, pd.DataFrame):
        table = source.set_index("time") if "time" in source else source
        source = xr.Dataset(
            {k: ("time", x) for k, x in table.items()}, {"time": table.index.values}
        )
    return source.rename({name: str(name) for name in source.data_vars}).transpose("time", ...)


def in_terms_of(source: Any, encoder: AnomalyEncoder) -> list[xr.Dataset]:
    """The series in a file or an object, with the variables, grids and spacing of `encoder`."""
    if isinstance(source, str | os.PathLike):
        series = read_series(source, gaps="split")
        with naming(source):
            return in_terms_of(series, encoder)
    try:
        return _aligned(as_series(source), encoder)
    except InputError:
        # A saved model may know a table by its headings as written, and by plain numbers for times.
        source = pd.DataFrame(source) if isinstance(source, pd.Series) else source
        if isinstance(source, pd.DataFrame | xr.Dataset):
            with suppress(InputError, ValueError, TypeError):
                return _aligned(_members(_as_it_stands(source)), encoder)
        raise


def _aligned(members: list[xr.Dataset], encoder: AnomalyEncoder) -> list[xr.Dataset]:
    names, aligned = [each.name for each in encoder.variables], []
    for series in members:
        found = [str(name) for name in series]
        if len(found) == len(names) == 1 and found != names:  # often named after its file
            warnings.warn(f"{found[0]} is taken for the model's {names[0]}.", stacklevel=5)
            series = series.rename({found[0]: names[0]})
        elif missing := [name for name in names if name not in found]:
            raise InputError(f"the series lacks {', '.join(missing)}. It has {', '.join(found)}.")
        time = series["time"]
        if time.size > 1 and not (own := Cadence.of(time)).matches(encoder.cadence):
            raise InputError(
                f"the series has a step of {own}, but the model one of {encoder.cadence}."
            )
        aligned.append(xr.Dataset({x.name: _on(x.grid, series[x.name]) for x in encoder.variables}))
    return aligned


def _on(grid: Grid, values: xr.DataArray) -> xr.DataArray:
    """An axis of length one may be on either side alone, since a file loses it."""
    ours = {dim for dim, size in zip(grid.dims, grid.is_valid.shape, strict=True) if size == 1}
    theirs = {dim for dim, size in values.sizes.items() if size == 1} - {"time", *grid.dims}
    return grid.aligned(values.squeeze(theirs, drop=True).expand_dims(list(ours - {*values.dims})))
