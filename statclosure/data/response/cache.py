"""Simulated datasets, kept on disk under a digest of their settings."""

import hashlib
import json
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import xarray as xr

from statclosure.errors import InputError
from statclosure.files import PathLike, cache_folder
from statclosure.io.netcdf import read_netcdf, write_netcdf
from statclosure.workers import Workers

# Raise this when the same settings come to give other data, or when stored data cannot be trusted.
_GENERATION = 5


def cached(
    make: Callable[[Workers], xr.Dataset], settings: dict[str, Any], folder: PathLike | None = None
) -> xr.Dataset:
    """The dataset for these settings. All processes make it together, unless it is cached."""
    text = json.dumps([_GENERATION, settings], sort_keys=True)
    path = cache_folder(folder) / f"{hashlib.sha256(text.encode()).hexdigest()[:20]}.nc"
    with Workers(path.with_suffix(".shards")) as workers:
        dataset = None
        with suppress(InputError, OSError):
            dataset = read_netcdf(path)
        if all(workers.gather(dataset is not None)):
            assert dataset is not None
            return dataset
        dataset = make(workers)
        try:
            write_netcdf(dataset, path)
        except OSError as error:
            warnings.warn(f"The simulated data could not be cached: {error}", stacklevel=2)
        return dataset
