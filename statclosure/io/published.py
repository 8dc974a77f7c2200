"""The Monte-Carlo statistics of Lorenz-96 that Qi and Harlim published as MATLAB files."""

from pathlib import Path

import numpy as np
import scipy.io
import xarray as xr

from statclosure.checks import as_numbers
from statclosure.errors import InputError

_KEYS = ("TT", "FF", "MEAN", "ENE")


def is_matlab(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(6) == b"MATLAB" or path.suffix.lower() == ".mat"


def read_published(path: Path) -> xr.Dataset:
    """A file's runs as response statistics. They have no modal variances."""
    try:
        with path.open("rb") as file:
            content = scipy.io.loadmat(file)
    except NotImplementedError as error:
        raise InputError("MATLAB v7.3 is not read; save the file with -v7.") from error
    except Exception as error:  # scipy raises many kinds for a broken file
        raise InputError(f"this MATLAB file is damaged or cut short ({error}).") from error
    if missing := [key for key in _KEYS if key not in content]:
        found = ", ".join(key for key in content if not key.startswith("__")) or "nothing"
        raise InputError(f"{', '.join(missing)} not found; the file holds {found}.")
    time = as_numbers(content["TT"], "TT").ravel()
    forcing, mean, energy = (_by_run(content[key], key, len(time)) for key in _KEYS[1:])
    if not len(forcing) == len(mean) == len(energy):
        raise InputError("FF, MEAN and ENE hold different numbers of runs.")
    # No equilibrium is stored. The runs start from it, or lie symmetrically about it.
    middle = np.argsort(mean[:, 0])[len(mean) // 2]
    dims = ("scenario", "time")
    return xr.Dataset(
        {
            "forcing": (dims, forcing),
            "mean_scale": ("scenario", mean[:, 0] / mean[middle, 0]),
            "mean": (dims, mean),
            "energy": (dims, energy),
            "equilibrium_mean": mean[middle, 0],
            "equilibrium_energy": energy[middle, 0],
        },
        {"time": time},
        {"source": "Di Qi and John Harlim, github.com/qidigit/non-Markovian-closure-LSTM"},
    )


def _by_run(values: np.ndarray, key: str, times: int) -> np.ndarray:
    runs = as_numbers(values, key)
    # In some files the forcing stops one step before the end.
    lengths = (times, times - 1) if key == "FF" else (times,)
    if runs.ndim == 2 and runs.shape[0] in lengths:
        runs = runs.T
    if runs.ndim != 2 or runs.shape[1] not in lengths:
        raise InputError(f"{key} has shape {values.shape}, but TT has {times} times.")
    return np.pad(runs, [(0, 0), (0, times - runs.shape[1])], mode="edge")
