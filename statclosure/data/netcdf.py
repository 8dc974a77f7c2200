"""Reading and writing netCDF."""

import warnings
from pathlib import Path

import numpy as np
import xarray as xr

from statclosure.checks import require_memory
from statclosure.errors import InputError
from statclosure.files import PathLike, existing_file, replacing

_ENGINES = {b"\x89HDF": "h5netcdf", b"CDF\x01": "scipy", b"CDF\x02": "scipy", b"CDF\x05": None}
# The netCDF library leaves this in cells that were never written, and sets no attribute to say so.
_DEFAULT_FILL = 9.969e36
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
            xr.open_dataset(
                path, engine=engine, decode_times=False, decode_timedelta=False
            ) as dataset,
        ):
            require_memory(3 * dataset.nbytes, f"{path}: reading it")
            dataset.load()
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, IndexError, RuntimeError) as error:
        raise InputError(f"{path}: this netCDF file is damaged or cut short ({error}).") from error
    for name, variable in list(dataset.variables.items()):
        if variable.dtype.kind == "S":
            dataset[name] = (variable.dims, np.char.decode(variable.values, "utf-8", "replace"))
        elif variable.dtype.kind == "f" and (abs(variable) >= _DEFAULT_FILL).any():
            dataset[name] = variable.where(abs(variable) < _DEFAULT_FILL)
    return dataset.rename({name: str(name).replace(_SLASH, "/") for name in dataset.data_vars})


def write_netcdf(dataset: xr.Dataset, path: PathLike) -> None:
    names = {name: str(name).replace("/", _SLASH) for name in dataset.data_vars}
    with replacing(path) as partial:
        dataset.rename(names).drop_encoding().to_netcdf(partial, engine="h5netcdf")


def _signature(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(4)
