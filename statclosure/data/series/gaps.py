"""Where a series lacks values, and what is done about it."""

import numpy as np
import xarray as xr

from statclosure.checks import require_memory
from statclosure.errors import InputError
from statclosure.io.cadence import Cadence

# A longer run of times with no value at all is not bridged: it cuts the record.
LONGEST_BRIDGE = 12
FEWEST_TIMES = 20


def has_values(series: xr.Dataset) -> np.ndarray:
    """Whether each time has any."""
    found = (np.isfinite(x.values).reshape(len(x), -1).any(axis=1) for x in series.values())
    return np.logical_or.reduce(list(found))


def evenly(series: xr.Dataset, cadence: Cadence) -> xr.Dataset:
    """Every step from the first value to the last, with NaN for what is missing."""
    if not (rows := np.flatnonzero(has_values(series))).size:
        raise InputError(f"every value of {', '.join(map(str, series))} is missing.")
    series = series.isel(time=slice(rows[0], rows[-1] + 1))
    time = series["time"].values
    positions = cadence.positions(time)
    if (count := int(positions[-1]) + 1) == len(time):
        return series
    require_memory(8 * series.nbytes * count / len(time), f"A series of {count:,} steps")
    whole = np.concatenate([time[:1], cadence.after(time[0], count - 1)])
    whole[positions] = time
    filled = series.assign_coords(time=positions).reindex(time=np.arange(count))
    return filled.assign_coords(time=("time", whole, series["time"].attrs))


def pieces(has_value: np.ndarray, longest_bridge: int) -> list[slice]:
    """The runs of two or more times that no longer gap interrupts."""
    rows = np.flatnonzero(has_value)
    runs = np.split(rows, np.flatnonzero(np.diff(rows) > longest_bridge + 1) + 1)
    return [slice(int(each[0]), int(each[-1]) + 1) for each in runs if len(each) > 1]


def counts(records: list[xr.Dataset], name: str) -> np.ndarray:
    """How many values each cell of a variable has."""
    return np.sum([np.isfinite(each[name].values).sum(axis=0) for each in records], axis=0)


def account(records: list[xr.Dataset], longest_bridge: int) -> list[str]:
    """What a fit to these records bridges or leaves out, in sentences."""
    said, shares, times = [], [], sum(each.sizes["time"] for each in records)
    used = [(x, rows) for x in records for rows in pieces(has_values(x), longest_bridge)]
    kept = sum(rows.stop - rows.start for _, rows in used)
    for name in map(str, records[0]):
        is_valid = (found := counts(records, name)) >= FEWEST_TIMES
        if sparse := int(((found > 0) & ~is_valid).sum()):
            said.append(f"{sparse} cells of {name} have under {FEWEST_TIMES} values: left out.")
        seen = sum(np.isfinite(x[name].values[rows]).sum(axis=0) for x, rows in used)
        if holes := int(((kept - seen) * is_valid).sum()):
            shares.append(f"{holes:,} of {name} ({100 * holes / (kept * is_valid.sum()):.2g}%)")
    if shares:
        said.append(f"Missing values are drawn from those around them: {', '.join(shares)}.")
    if kept < times:
        said.append(f"{times - kept:,} of {times:,} times lie in gaps that are left out.")
    return said
