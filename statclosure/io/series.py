"""Reading a time series from a file or an object, whatever its format and layout."""

import os
from collections.abc import Collection, Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from statclosure.checks import require_choice, require_memory
from statclosure.errors import InputError
from statclosure.files import PathLike, existing_file, naming
from statclosure.io.arrays import is_numpy, matlab_series, numpy_series, plain_series
from statclosure.io.cadence import Cadence, place
from statclosure.io.clocks import in_own_calendar
from statclosure.io.doubts import Choices, Missing
from statclosure.io.frames import frame_series, is_parquet, read_parquet
from statclosure.io.netcdf import is_netcdf, read_netcdf
from statclosure.io.netcdf_series import netcdf_series
from statclosure.io.packed import unpacked
from statclosure.io.published import is_matlab
from statclosure.io.text.columns import Read
from statclosure.io.text.series import text_series

Series: TypeAlias = xr.Dataset | xr.DataArray | pd.DataFrame | pd.Series | np.ndarray | PathLike

_MOST_FILLED_PER_ROW, _MOST_FILLED = 100, 1_000_000  # beyond these, a time is likely mistyped


def read_series(
    path: Series,
    *,
    variables: Sequence[str] | None = None,
    gaps: str = "refuse",
    missing: Missing = None,
    sheet: str | None = None,
) -> xr.Dataset:
    """The series in a file or an object, on an evenly spaced "time" coordinate.

    Missing values are NaN. Times at the two ends that have no value at all are left out.

    Args:
        path: a text, workbook, Parquet, netCDF, NumPy or MATLAB file, perhaps compressed; or a
            DataFrame, Series, Dataset, DataArray or (time, variable) array.
        variables: the names to keep; by default all.
        gaps: "refuse" a missing time step, or "split" the series there with rows of NaN.
        missing: the numbers or words that stand for no value: a list, or one for each variable by
            name. Codes in doubt, such as 99 or -1, are then data unless they are listed. With an
            empty list even -999 is data. By default the values show which are codes.
        sheet: the name of a workbook's sheet, or of a file in a zip archive; by default the first
            sheet that holds a table, or the largest file.

    Returns:
        A float64 variable for each name, with time first.

    Example:
        >>> table = pd.DataFrame({"year": 2000, "month": [1, 2, 3], "rain (mm)": [3, 0, 7]})
        >>> rain = statclosure.read_series(table)["rain"]
        >>> rain.attrs["units"], str(rain["time"].values[1])[:10]
        ('mm', '2000-02-01')
    """
    require_choice(gaps, ("refuse", "split"), "gaps")
    with _naming(path):
        return _in_nanoseconds(_evenly_spaced(*_in_order(path, variables, missing, sheet), gaps))


def read_rows(
    source: Series,
    variables: Sequence[str] | None = None,
    missing: Missing = None,
    sheet: str | None = None,
) -> xr.Dataset:
    """As `read_series`, but on the times that there are, however they are spaced."""
    with _naming(source):
        return _in_nanoseconds(_in_order(source, variables, missing, sheet)[0])


def _naming(source: Series) -> AbstractContextManager[None]:
    if isinstance(source, str | os.PathLike):
        return naming(Path(source).expanduser())
    return nullcontext()


def _in_order(
    source: Series, variables: Sequence[str] | None, missing: Missing, sheet: str | None
) -> Read:
    given = [variables] if isinstance(variables, str) else () if variables is None else variables
    names, choices = list(dict.fromkeys(map(str, given))), Choices.of(missing)
    if isinstance(source, str | os.PathLike):
        series, lines = _read_file(source, names, choices.words, sheet)
    else:
        series, lines = _read_object(source, names, choices.words), None
    for name in names:
        require_choice(name, map(str, series), "variable")
    series = choices.applied((series[names] if names else series).transpose("time", ...), names)
    rows = _rows_in_use(series)
    series = series.isel(time=rows)
    if (time := in_own_calendar(series["time"].values)).dtype != series["time"].dtype:
        series = series.assign_coords(time=time)
    return series, None if lines is None else lines[rows]


def _read_file(source: PathLike, names: list[str], words: Collection[str], sheet: Any) -> Read:
    path = Path(source).expanduser()
    try:
        with unpacked(existing_file(path), None if sheet is None else str(sheet)) as path:
            if is_matlab(path):  # before netCDF, since both may be HDF5
                return matlab_series(path), None
            if is_numpy(path):
                return numpy_series(path), None
            if is_netcdf(path):
                return _read_object(read_netcdf(path), names, words), None
            if is_parquet(path):
                return _read_object(read_parquet(path), names, words), None
            return text_series(path, names, words)
    except OSError as error:
        raise InputError(f"the file cannot be read ({error.strerror}).") from None
    except InputError as error:  # It is named once, and never by a temporary copy.
        raise InputError(str(error).removeprefix(f"{path}: ")) from None


def _read_object(source: Any, names: list[str], words: Collection[str]) -> xr.Dataset:
    if isinstance(source, pd.DataFrame | pd.Series):
        return frame_series(pd.DataFrame(source), names, words)
    if isinstance(source, xr.DataArray):
        name = source.name or ("state" if "variable" in source.dims else "x")
        source = source.to_dataset(name=name)
    if isinstance(source, xr.Dataset):
        return netcdf_series(source.rename({name: str(name) for name in source.data_vars}))
    return plain_series(source)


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
