"""Matching the sites of a user's data to those of a system."""

from typing import TypeVar

import numpy as np
import xarray as xr

from statclosure.errors import InputError
from statclosure.systems import System

Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)


def in_site_order(data: Labelled, system: System, name: str) -> Labelled:
    """Order sites by their names or their numbers. Other labels, such as latitudes, say nothing."""
    if data.sizes.get("site") != system.size or "site" not in data.indexes:
        return data
    labels = data["site"].values
    if labels.dtype.kind in "iuf":
        is_numbered = labels.min() in (0, 1) and (np.diff(np.sort(labels)) == 1).all()
        return data.sortby("site") if is_numbered else data
    if system.variables is None:
        return data
    if set(labels) != set(system.variables):
        raise InputError(
            f"{name} has the sites {', '.join(map(str, labels))}, but {system.name} has "
            f"{', '.join(system.variables)}."
        )
    return data.sel(site=system.variables)
