"""The past that a forecast is given, and what is wrong with it."""

import warnings

import numpy as np
import xarray as xr

from statclosure.data.series.encoder import AnomalyEncoder
from statclosure.data.series.gaps import evenly
from statclosure.data.series.origins import MARGIN
from statclosure.data.series.records import Series, in_terms_of
from statclosure.errors import InputError


def recent_past(source: Series, encoder: AnomalyEncoder, count: int) -> xr.Dataset:
    """As much as bears on a forecast that needs `count` times, up to the last one with a value."""
    series, *others = in_terms_of(source, encoder)
    if others:
        raise InputError(
            f"A forecast starts from one series, but this has {len(others) + 1} members."
        )
    series = evenly(series, encoder.cadence)
    if (length := series.sizes["time"]) < count:
        raise InputError(
            f"A forecast needs the last {count} successive times, but the series has {length}."
        )
    for remark in _remarks(series, encoder):
        warnings.warn(remark, stacklevel=4)
    is_followed = any(each.trend for each in encoder.variables)
    return series if is_followed else series.isel(time=slice(-count - MARGIN, None))


def _remarks(series: xr.Dataset, encoder: AnomalyEncoder) -> list[str]:
    said, ragged, time = [], [], series["time"].values
    for each in encoder.variables:
        is_known = np.isfinite(series[each.name].values).reshape(len(time), -1)
        is_known = is_known[:, each.grid.is_valid.flatten().numpy()]
        if not (rows := np.flatnonzero(is_known.any(axis=1))).size:
            raise InputError(f"The series has no value of {each.name} to forecast from.")
        if rows[-1] < len(time) - 1:
            ragged.append(f"{each.name} after {encoder.cadence.text(time[rows[-1]])}")
        elif missing := int((~is_known[-1]).sum()):
            ragged.append(f"{missing} of {is_known.shape[1]} cells of {each.name}")
        is_continued = encoder.since_training(series) is not None
        if each.trend and len(time) < (memory := each.trend.drift.memory) and not is_continued:
            said.append(
                f"The level of {each.name} is followed over {memory:.0f} steps, but the "
                f"series has {len(time)}. Give a longer past."
            )
    if ragged and encoder.bridge:
        said.append(f"The last values are missing, so each member draws them: {', '.join(ragged)}.")
    return said
