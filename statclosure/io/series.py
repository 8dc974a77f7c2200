"""Reading a time series from a file, whatever its format and layout."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

from statclosure.checks import require_choice, require_memory
from statclosure.errors import InputError
from statclosure.files import PathLike, existing_file, naming
from statclosure.io.arrays import is_numpy, matlab_series, numpy_series
from statclosure.io.cadence import Cadence, place
from statclosure.io.netcdf import is_netcdf, read_netcdf
from statclosure.io.netcdf_series import netcdf_series
from statclosure.io.published import is_matlab
from statclosure.io.text.series import text_series

_MOST_FILLED_PER_ROW, _MOST_FILLED = 100, 1_000_000  # beyond these, a time is likely mistyped


def read_series(
    path: PathLike, *, variables: Sequence[str] | None = None, gaps: str = "refuse"
) -> xr.Dataset:
    """The series in a text, netCDF, NumPy or MATLAB file, on an evenly spaced "time" coordinate.

    Missing values are NaN. Times at the two ends that have no value at all are left out.

    Args:
        path: the file. Its content tells its format.
        variables: the names to keep; by default all.
        gaps: "refuse" a missing time step, or "split" the series there with rows of NaN.

    Returns:
        A float64 variable for each name, with time first.
    """
    require_choice(gaps, ("refuse", "split"), "gaps")
    path = existing_file(path)
    names = list(dict.fromkeys([variables] if isinstance(variables, str) else variables or ()))
    try:
        series, lines = _read(path, names)
    except OSError as error:
        raise InputError(f"{path}: the file cannot be read ({error.strerror}).") from None
    with naming(path):
        for name in names:
            require_choice(name, map(str, series), "variable")
        series = (series[names] if names else series).transpose("time", ...)
        rows = _rows_in_use(series)
        series = _evenly_spaced(
            series.isel(time=rows), None if lines is None else lines[rows], gaps
        )
    return _in_nanoseconds(series)


def _read(path: Path, names: list[str]) -> tuple[xr.Dataset, np.ndarray | None]:
    """The series as the file orders it and, for text, the line of each time."""
    if is_matlab(path):  # before netCDF, since both may be HDF5
        read = partial(matlab_series, path)
    elif is_numpy(path):
        read = partial(numpy_series, path)
    elif is_netcdf(path):
        read = partial(netcdf_series, read_netcdf(path))
    else:
        with naming(path):
            return text_series(path, names)
    with naming(path):
        return read(), None


def _rows_in_use(series: xr.Dataset) -> slice:
    """From the earliest time that has a value to the latest."""
    time = series["time"].values
    has_value = np.zeros(len(time), dtype=bool)
    for each in series.data_vars.values():
        has_value |= ~np.isnan(each.values).all(axis=tuple(range(1, each.ndim)))
    if not has_value.any():
        raise InputError(f"every value of {', '.join(map(str, series))} is missing.")
    first, last = np.flatnonzero(has_value)[[0, -1]]
    if (time[1:] < time[:-1]).sum() > (time[1:] > time[:-1]).sum():
        return slice(last, first - 1 if first else None, -1)
    return slice(first, last + 1)


def _evenly_spaced(series: xr.Dataset, lines: np.ndarray | None, gaps: str) -> xr.Dataset:
    time = series["time"].values
    if len(time) < 2:
        return series
    cadence = Cadence.of(time, lines=lines)
    positions = cadence.positions(time)
    steps, count = np.diff(positions), int(positions[-1]) + 1
    if count == len(time):
        return series
    at = 1 + (steps > 1 if gaps == "refuse" else steps).argmax()
    before, after = cadence.text(time[at - 1]), cadence.text(time[at])
    jump = f"time jumps from {before} to {after} at {place(at, lines)}."
    if gaps == "refuse":
        raise InputError(f"{jump} Fill the gap, or pass data.gaps=split.")
    if count - len(time) > (limit := min(_MOST_FILLED_PER_ROW * len(time), _MOST_FILLED)):
        raise InputError(
            f"{jump} In all {count - len(time):,} steps of {cadence} are missing, and the limit "
            f"is {limit:,}. Correct the time, or give each record its own file."
        )
    require_memory(2 * series.nbytes * count / len(time), "Filling the gaps")
    whole = np.concatenate([time[:1], cadence.after(time[0], count - 1)])
    whole[positions] = time
    filled = series.assign_coords(time=positions).reindex(time=np.arange(count))
    return filled.assign_coords(time=("time", whole, series["time"].attrs))


def _in_nanoseconds(series: xr.Dataset) -> xr.Dataset:
    """The unit that xarray gives dates, where they lie in its range of 1678 to 2262."""
    time = series["time"].values
    if time.dtype.kind == "M" and (time.astype("M8[ns]").astype(time.dtype) == time).all():
        return series.assign_coords(time=time.astype("M8[ns]"))
    return series
