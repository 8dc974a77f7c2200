"""Reading and writing netCDF."""

import warnings
from pathlib import Path

import numpy as np
import xarray as xr

from statclosure.checks import require_memory
from statclosure.errors import InputError
from statclosure.files import PathLike, existing_file, naming, replacing
from statclosure.io.conventions import conforming, restored

FORMAT_VERSION = 1  # of every dataset that statclosure writes
_ENGINES = {b"\x89HDF": "h5netcdf", b"CDF\x01": "scipy", b"CDF\x02": "scipy", b"CDF\x05": None}
# The netCDF library leaves this in cells that were never written, and sets no attribute to say so.
_DEFAULT_FILL, _INTEGER_FILLS = 9.969e36, {"int16": -32767, "int32": -2147483647}
# A name in netCDF cannot hold "/", so this stands for it.
_SLASH = "\N{DIVISION SLASH}"


def is_netcdf(path: Path) -> bool:
    return _signature(path) in _ENGINES or path.suffix.lower() in (".nc", ".nc4", ".cdf")


def read_netcdf(path: PathLike) -> xr.Dataset:
    """The whole file, with missing values as NaN and times left as numbers."""
    path = existing_file(path)
    engine = _ENGINES.get(_signature(path))
    if engine is None:
        raise InputError(f"{path}: not a netCDF-4 or classic netCDF file.")
    try:
        with (
            warnings.catch_warnings(action="ignore", category=xr.SerializationWarning),
            xr.open_dataset(path, engine=engine, decode_cf=False) as stored,
        ):
            require_memory(
                24 * sum(x.size for x in stored.variables.values()), f"{path}: reading it"
            )
            invalid = {name: _invalid(x.variable) for name, x in stored.load().data_vars.items()}
            dataset = xr.decode_cf(stored, decode_times=False, decode_timedelta=False).load()
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, IndexError, RuntimeError) as error:
        raise InputError(f"{path}: this netCDF file is damaged or cut short ({error}).") from error
    with naming(path):
        require_known_format(dataset)
    for name, variable in list(dataset.variables.items()):
        if variable.dtype.kind == "S":
            dataset[name] = (variable.dims, np.char.decode(variable.values, "utf-8", "replace"))
        elif np.any(invalid.get(name, False)):
            dataset[name] = variable = variable.where(~invalid[name])
        if variable.dtype.kind == "f" and (abs(variable) >= _DEFAULT_FILL).any():
            dataset[name] = variable.where(abs(variable) < _DEFAULT_FILL)
    names = {name: str(name).replace(_SLASH, "/") for name in dataset.data_vars}
    return restored(dataset).rename(names)


def write_netcdf(dataset: xr.Dataset, path: PathLike) -> None:
    names = {name: str(name).replace("/", _SLASH) for name in dataset.data_vars}
    dataset = conforming(dataset).rename(names)
    dataset.attrs = {"statclosure_format": FORMAT_VERSION} | dataset.attrs
    # HDF5 crashes the process if its own write fails, as on a full disk.
    content = dataset.to_netcdf(engine="h5netcdf")
    with replacing(path) as partial:
        partial.write_bytes(content)


def require_known_format(dataset: xr.Dataset) -> None:
    version = dataset.attrs.get("statclosure_format", FORMAT_VERSION)
    if not isinstance(version, int | np.number) or version > FORMAT_VERSION:
        raise InputError(
            f"written in format version {version}, newer than the {FORMAT_VERSION} that this "
            "statclosure reads. Upgrade statclosure."
        )


def _invalid(stored: xr.Variable) -> np.ndarray:
    """The missing values of CF that xarray leaves: those out of range, or never written."""
    notes, values = stored.attrs, stored.values
    if values.dtype.kind not in "fi" or "_Unsigned" in notes:
        return np.zeros((), dtype=bool)
    is_unwritten = "_FillValue" not in notes and values == _INTEGER_FILLS.get(
        values.dtype.name, np.nan
    )
    given = [
        np.asarray(notes[key]) for key in ("valid_range", "valid_min", "valid_max") if key in notes
    ]
    if not given or any(each.dtype.kind not in "fiu" for each in given):
        return np.asarray(is_unwritten)
    ends = notes.get(
        "valid_range", [notes.get("valid_min", -np.inf), notes.get("valid_max", np.inf)]
    )
    low, high, slack = (
        np.min(ends),
        np.max(ends),
        1e-6 * abs(np.concatenate(given, axis=None)).max(),
    )
    # A range is in the stored units, but NOAA gives an unpacked one in floats.
    if values.dtype.kind == "i" and given[0].dtype.kind == "f":
        values = values * notes.get("scale_factor", 1.0) + notes.get("add_offset", 0.0)
        slack += abs(notes.get("scale_factor", 0.0))
    return is_unwritten | (values < low - slack) | (values > high + slack)


def _signature(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(4)
