"""Telling the codes for "missing" from values that a series really takes."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

_NINES = [99.9, 99.99, 999, 999.9, 999.99, 999.999, 9999, 9999.9, 9999.99, 99999, 999999, 9999999]
_CODES = np.array([*_NINES, *np.negative(_NINES), -99, 32767, -32767, -32768], np.float32)
_SMALL_CODES = np.array([-9.9, -9.99, -9.999], dtype=np.float32)
_HUGE, _BEYOND_ANY_UNIT = 1e19, 1e30


def without_declared(values: np.ndarray, codes: Sequence[float]) -> np.ndarray:
    """A float64 copy, with NaN for the codes."""
    values = np.array(values, dtype=np.float64)
    if len(codes):
        values[np.isin(_single(values), _single(np.array(codes)))] = np.nan
    return values


def without_codes(values: np.ndarray) -> np.ndarray:
    """A float64 copy, with NaN for the usual codes where they stand apart."""
    values = np.array(values, dtype=np.float64)
    single = _single(values)
    values[abs(values) >= _BEYOND_ANY_UNIT] = np.nan
    huge = abs(values) >= _HUGE
    if len(np.unique(values[huge])) <= 2:  # heat content in joules is as large, but it varies
        values[huge] = np.nan
    known = ~np.isnan(values)
    suspect = known & np.isin(single, [*_CODES, *_SMALL_CODES, np.float32(1e20)])
    if suspect.any():
        ordinary = values[known & ~suspect]
        for code, count in zip(*np.unique(single[suspect], return_counts=True), strict=True):
            if _stands_apart(float(code), count, ordinary):
                values[single == code] = np.nan
    return values


def cleaned(series: xr.Dataset) -> xr.Dataset:
    return series.assign({k: x.copy(data=without_codes(x.values)) for k, x in series.items()})


def suspected_codes(values: np.ndarray, *, is_time: bool) -> np.ndarray:
    """Where values may be codes. A scenario is then refused, so less proof is needed."""
    huge = abs(values) >= _HUGE
    single = np.where(huge, 0, values).astype(np.float32)
    coded = np.isin(single, _CODES)
    ordinary = values[~coded]
    is_clock = is_time and np.all(values[1:] >= values[:-1])
    for code in np.unique(single[coded]):
        near = np.any(abs(ordinary - code) <= abs(code) / 10)
        if near or (is_clock and (code > 0 or code != single[0])):
            coded &= single != code
    return coded | huge


def _single(values: np.ndarray) -> np.ndarray:
    """A code may have been stored as float32."""
    with np.errstate(over="ignore", invalid="ignore"):
        return values.astype(np.float32)


def _stands_apart(code: float, count: int, ordinary: np.ndarray) -> bool:
    is_small = abs(code) < 10
    if not ordinary.size or (is_small and ordinary.size < 20):
        return not is_small
    low, high = ordinary.min(), ordinary.max()
    near = ordinary[abs(ordinary - code) <= abs(code) / 10]
    if not near.size and max(low - code, code - high) > (high - low) / 2:
        return True
    # A positive value may recur because an instrument saturates there.
    if is_small or 0 < code < _HUGE:
        return False
    usual_count = np.unique(near, return_counts=True)[1].max(initial=1)
    is_outside = code < low and not near.size and (low >= 0 or code < -99.95)
    return bool(is_outside or code > 0 or count > 3 * usual_count)
