"""The series in NumPy and MATLAB files, whose arrays do not name their axes."""

import math
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io
import xarray as xr

from statclosure.checks import require_memory
from statclosure.errors import InputError
from statclosure.io.text.dates import from_spellings
from statclosure.io.time_axes import from_fields, from_numbers

Arrays = dict[str, np.ndarray]

_TIME_NAMES = ("time", "times", "date", "dates", "datenum", "t", "tt", "tspan", "year", "years")
_DATENUMS = (584_000, 876_000)  # the years 1600 to 2400


def is_numpy(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(6) == b"\x93NUMPY" or path.suffix.lower() in (".npy", ".npz")


def numpy_series(path: Path) -> xr.Dataset:
    try:
        if zipfile.is_zipfile(path):
            with np.load(path, allow_pickle=False) as archive:
                _require_room(sum(each.file_size for each in archive.zip.infolist()))
                arrays = {name: np.asarray(archive[name]) for name in archive}
        else:
            array = np.lib.format.open_memmap(path, mode="r")  # which never unpickles
            _require_room(8 * array.size)
            arrays = {name: array[name] for name in array.dtype.names or ()} or {path.stem: array}
    except InputError:
        raise
    except Exception as error:  # numpy raises many kinds for a broken file
        raise InputError(
            f"this NumPy file is damaged, or holds Python objects, which are never loaded ({error})"
            ". Save an array of numbers."
        ) from None
    return _from_arrays(arrays)


def matlab_series(path: Path) -> xr.Dataset:
    try:
        if h5py.is_hdf5(path):
            with h5py.File(path, "r") as file:
                found = list(_hdf5_arrays(file))
        else:
            with path.open("rb") as file:
                _require_room(8 * sum(math.prod(shape) for _, shape, _ in scipy.io.whosmat(file)))
                file.seek(0)
                found = list(_struct_arrays(scipy.io.loadmat(file, simplify_cells=True)))
    except InputError:
        raise
    except Exception as error:  # and so does scipy
        raise InputError(f"this MATLAB file is damaged or cut short ({error}).") from None
    short = {name.rpartition(".")[2]: values for name, values in found}
    return _from_arrays(short if len(short) == len(found) else dict(found))


def plain_series(source: Any) -> xr.Dataset:
    """The columns of an array in memory, as x1, x2 and so on."""
    try:
        values: np.ndarray = np.ma.filled(np.ma.asarray(source, dtype=float), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"A series cannot be made from this {type(source).__name__}.") from error
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim != 2 or values.shape[0] < values.shape[1]:
        advice = " Transpose it." if values.ndim == 2 else ""
        raise InputError(
            f"An array must be (time, variable), but has shape {values.shape}.{advice}"
        )
    columns = {f"x{n}": ("time", column) for n, column in enumerate(values.T, start=1)}
    return xr.Dataset(columns, {"time": np.arange(len(values))})


def _struct_arrays(struct: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, np.ndarray]]:
    for name, value in struct.items():
        if isinstance(value, dict):
            yield from _struct_arrays(value, f"{prefix}{name}.")
        elif isinstance(value, scipy.io.matlab.MatlabOpaque):
            raise _opaque("a datetime, table or other object")
        elif isinstance(value, np.ndarray) and not name.startswith("__"):
            yield prefix + name, value


def _hdf5_arrays(file: h5py.File) -> Iterator[tuple[str, np.ndarray]]:
    names: list[str] = []
    file.visit(names.append)
    for name in names:
        each = file[name]
        if name.startswith("#") or not isinstance(each, h5py.Dataset):
            continue
        kind = np.asarray(each.attrs.get("MATLAB_class", "")).astype(str).item()
        if kind in ("datetime", "table", "timetable"):
            raise _opaque(f"a {kind}")
        if kind not in ("char", "cell", "string") and "MATLAB_empty" not in each.attrs:
            _require_room(8 * each.size)
            yield name.replace("/", "."), np.squeeze(each[()]).T  # MATLAB stores by columns


def _opaque(what: str) -> InputError:
    return InputError(
        f"it holds {what}, which only MATLAB can open. Save plain arrays, with datenum for dates."
    )


def _require_room(size: float) -> None:
    require_memory(3 * size, "reading it")


def _from_arrays(given: Arrays) -> xr.Dataset:
    arrays = {name: each.ravel() if _is_vector(each) else each for name, each in given.items()}
    time = _pop_time(arrays)
    arrays = {k: x for k, x in arrays.items() if x.dtype.kind in "fiu" and x.size > 1}
    if not arrays:
        found = ", ".join(f"{name} ({x.dtype.name}, {x.shape})" for name, x in given.items())
        raise InputError(f"there is no array of real numbers. It holds {found or 'nothing'}.")
    name, largest = max(arrays.items(), key=lambda item: item[1].size)
    if time is None:
        if largest.ndim == 2 and len(largest) < largest.shape[1]:
            raise InputError(
                f"{name} has shape {largest.shape}, but an array must be (time, variable). "
                "Transpose it, or save a vector named time with it."
            )
        time = np.arange(len(largest))
        if largest.ndim == 2 and _are_datenums(largest[:, 0]):
            time, arrays[name] = _times(largest[:, 0], "datenum"), largest[:, 1:]
    timed = {k: x for k, x in arrays.items() if len(time) in x.shape}
    if not timed:
        raise InputError(f"{name} has shape {largest.shape}, but there are {len(time)} times.")
    axes = {k: x for k, x in arrays.items() if x.ndim == 1 and k not in timed}
    series: dict[str, Any] = {}
    for name, values in timed.items():
        values = np.moveaxis(values, values.shape.index(len(time)), 0)
        if values.ndim == 2:
            stem = "x" if len(timed) == 1 else f"{name}_"
            series |= {f"{stem}{n}": ("time", x) for n, x in enumerate(values.T, 1)}
        else:
            series[name] = _field(name, values, axes)
    return xr.Dataset(series, {"time": time})


def _pop_time(arrays: Arrays) -> np.ndarray | None:
    vectors = {name: name.rpartition(".")[2].lower() for name, x in arrays.items() if x.ndim == 1}
    names = {plain: name for name, plain in sorted(vectors.items())}  # t before T
    fields = [arrays[names[key]] for key in ("year", "month", "day") if key in names]
    if {"year", "month"} <= names.keys() and len({len(each) for each in fields}) == 1:
        for key in names.keys() & {"year", "month", "day", "time", "date"}:
            del arrays[names[key]]
        return from_fields(fields)
    for key in _TIME_NAMES if len(arrays) > 1 else ():
        # T is as often a temperature.
        if key in names and (names[key] not in ("T", "TT") or _increases(arrays[names[key]])):
            return _times(arrays.pop(names[key]), key.removesuffix("s"))
    return None


def _times(values: np.ndarray, name: str) -> np.ndarray:
    if values.dtype.kind == "M":
        return values.astype("M8[us]")
    if values.dtype.kind not in "fiu":
        return from_spellings(values.astype(str), None)
    return from_numbers(values.astype(np.float64), "datenum" if _are_datenums(values) else name)


def _field(name: str, values: np.ndarray, axes: Arrays) -> xr.DataArray:
    """An axis takes the name of the only vector of its length."""
    dims, coords = ["time"], {}
    for index, size in enumerate(values.shape[1:], 1):
        fits = [key for key, each in axes.items() if len(each) == size]
        if len(fits) == values.shape.count(size) == 1:
            coords[fits[0]] = axes[fits[0]]
            dims.append(fits[0])
        else:
            dims.append(f"{name}_axis{index}")
    return xr.DataArray(values, coords, dims)


def _is_vector(values: np.ndarray) -> bool:
    return values.size in values.shape


def _increases(values: np.ndarray) -> bool:
    return values.dtype.kind in "fiu" and bool((values[1:] > values[:-1]).all())


def _are_datenums(values: np.ndarray) -> bool:
    is_ordered = _increases(values) or _increases(values[::-1])
    return is_ordered and bool(((values > _DATENUMS[0]) & (values < _DATENUMS[1])).all())
