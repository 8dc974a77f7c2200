"""The series in a netCDF file or a Dataset: its time axis, and the numbers that lie along it."""

import datetime
import re
from functools import reduce

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from statclosure.errors import InputError
from statclosure.io.clocks import without_zone
from statclosure.io.text.dates import from_spellings
from statclosure.io.time_axes import from_fields, from_numbers, from_units, has_origin

_TIME_NAME = re.compile(r"t|\w*time\w*|dates?|years?|months?|days?", re.IGNORECASE)
_BOOKKEEPING = re.compile(
    r"(\w+_)?(bnds|bounds?)(_\w+)?|time|year|month|day|date|datesec|average_(T1|T2|DT)"
)
_VERSIONS = ("expver", "version")  # of one record: the final one first, then the preliminary
_STORAGE = ("valid_range", "valid_min", "valid_max", "actual_range", "bounds", "cell_measures")


def netcdf_series(dataset: xr.Dataset) -> xr.Dataset:
    """The variables on a dimension "time", with any codes for missing values still in them."""
    clock = _clock(dataset)
    dim = clock.dims[0]
    bounds = {
        str(each.attrs.get(key))
        for each in dataset.variables.values()
        for key in ("bounds", "climatology")
    }
    names = [
        name
        for name, each in dataset.data_vars.items()
        if dim in each.dims
        and each.dtype.kind in "fiu"
        and name not in {clock.name, *bounds}
        and not is_bookkeeping(str(name))
        and not has_origin(str(each.attrs.get("units")))
    ]
    if not names:
        raise InputError(f"no variable holds numbers along {dim!r}. {_contents(dataset)}")
    series = dataset[names].copy()
    for version in series.sizes.keys() & _VERSIONS:
        parts = [series.isel({version: n}, drop=True) for n in range(series.sizes[version])]
        series = reduce(xr.Dataset.fillna, parts)
    kept = (dim, "variable" if "state" in series else None)
    series = series.squeeze([d for d, size in series.sizes.items() if size == 1 and d not in kept])
    series = series.drop_vars([k for k, x in series.coords.items() if dim in x.dims or not x.dims])
    if dim != "time" and "time" in series.dims:
        raise InputError(f"both {dim!r} and 'time' may be the time. Keep one of them.")
    series = series.rename({dim: "time"} if dim != "time" else {})
    if "state" in series and "variable" in series["state"].dims:
        series = _by_variable(series)
    for each in series.coords.values():
        each.variable.encoding = {}
    for each in series.variables.values():
        each.attrs = {key: value for key, value in each.attrs.items() if key not in _STORAGE}
    time = _times(clock, dataset)
    return series.assign_coords(time=("time", time, clock.attrs if time.dtype.kind == "f" else {}))


def is_bookkeeping(name: str) -> bool:
    return bool(_BOOKKEEPING.fullmatch(name))


def _clock(dataset: xr.Dataset) -> xr.DataArray:
    """The vector that has the best claim to be the time."""

    def claim(each: xr.DataArray) -> tuple[bool, ...]:
        name, attrs = str(each.name), {key: str(value) for key, value in each.attrs.items()}
        is_axis = name in dataset.dims
        is_t = name == "t" and not _goes_both_ways(each.values)  # as a temperature does
        signs = (
            has_origin(attrs.get("units", "")) or _are_dates(each),
            attrs.get("axis") == "T" or attrs.get("standard_name") == "time",
            name.lower() == "time",
            bool(_TIME_NAME.fullmatch(name)) and (is_axis or is_t or name in ("date", "year")),
        )
        return any(signs), each.size > 1, signs[0], is_axis and name in dataset.coords, *signs[1:]

    vectors = [dataset[name] for name in {**dataset.variables, **dataset.sizes}]
    vectors = [each for each in vectors if each.ndim == 1]
    # A dimension with no coordinate only counts the rows, which is the last resort.
    best = max(vectors, key=lambda x: (*claim(x)[:2], x.name in dataset, claim(x)), default=None)
    if best is not None and claim(best)[0]:
        return best
    if len(dataset.dims) == 1 and not dataset.coords:
        return dataset[next(iter(dataset.dims))]
    raise InputError(f"no dimension is the time. {_contents(dataset)} Name one of them 'time'.")


def _times(clock: xr.DataArray, dataset: xr.Dataset) -> np.ndarray:
    values, units = clock.values, str(clock.attrs.get("units", ""))
    edges = dataset.get(str(clock.attrs.get("bounds", clock.encoding.get("bounds"))))
    if (
        edges is not None
        and edges.shape == (len(values), 2)
        and (edges.values[:, 1] == values).all()
    ):
        values = edges.values[:, 0]  # CESM dates January's mean 1 February.
    elif _are_dates(clock):
        values = clock.to_index()  # which has any zone
    if isinstance(values, pd.PeriodIndex):
        values = values.to_timestamp()
    if _are_dates(clock):
        is_everyday = not isinstance(values[0], cftime.datetime)
        return without_zone(pd.DatetimeIndex(values)) if is_everyday else np.asarray(values)
    if clock.dtype.kind not in "fiu":
        return from_spellings(values.astype(str), None)
    values = values.astype(np.float64)
    if has_origin(units):
        calendar = clock.attrs.get("calendar", clock.attrs.get("calendar_type", ""))
        return from_units(values, units, str(calendar))
    if units.startswith("day as %Y%m%d"):  # the absolute time axis of CDO
        fields = [values // 10**4, values // 100 % 100, values // 1 % 100]
        return from_fields([*fields, 0, 0, np.rint(86400 * (values % 1))])
    parts = [k for k in ("year", "month", "day") if k in dataset and dataset[k].dims == clock.dims]
    if parts[:2] == ["year", "month"]:
        return from_fields([dataset[name].values for name in parts])
    return from_numbers(values, "year" if "year" in units.lower() else str(clock.name).lower())


def _goes_both_ways(values: np.ndarray) -> bool:
    return (
        values.dtype.kind == "f"
        and 0.25 < (values[1:] > values[:-1]).sum() / max(1, len(values) - 1) < 0.75
    )


def _are_dates(vector: xr.DataArray) -> bool:
    if vector.dtype.kind != "O" or not vector.size:
        return vector.dtype.kind == "M"
    return isinstance(vector.values[0], datetime.date | cftime.datetime | pd.Period)


def _by_variable(series: xr.Dataset) -> xr.Dataset:
    """A simulated state, as one variable for each of its names."""
    state = series["state"]
    units = {key: value for key, value in state.attrs.items() if key == "units"}
    parts = {
        str(name): state.isel(variable=index, drop=True).drop_attrs(deep=False).assign_attrs(units)
        for index, name in enumerate(state["variable"].values)
    }
    return xr.Dataset(parts, attrs=series.attrs)


def _contents(dataset: xr.Dataset) -> str:
    found = [f"{name}({', '.join(map(str, x.dims))})" for name, x in dataset.data_vars.items()]
    return f"The file holds {', '.join(found[:20]) or 'nothing'}."
