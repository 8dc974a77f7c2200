"""Simulated datasets, kept on disk under a digest of their settings."""

import hashlib
import json
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import xarray as xr

from statclosure.data.netcdf import read_netcdf, write_netcdf
from statclosure.errors import InputError
from statclosure.files import PathLike, cache_folder

# Raise this when the same settings come to give other data.
_GENERATION = 1


def cached(
    make: Callable[[], xr.Dataset], settings: dict[str, Any], folder: PathLike | None = None
) -> xr.Dataset:
    """The dataset for these settings; it is made if it is absent or damaged."""
    text = json.dumps([_GENERATION, settings], sort_keys=True)
    path = cache_folder(folder) / f"{hashlib.sha256(text.encode()).hexdigest()[:20]}.nc"
    with suppress(InputError, OSError):
        return read_netcdf(path)
    dataset = make()
    try:
        write_netcdf(dataset, path)
    except OSError as error:
        warnings.warn(f"The simulated data could not be cached: {error}", stacklevel=2)
    return dataset
