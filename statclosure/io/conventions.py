"""A Dataset as the CF conventions want it stored, and back again."""

from importlib import metadata

import numpy as np
import xarray as xr

from statclosure.io.time_axes import has_origin

CONVENTIONS = "CF-1.11"

_LONG_NAMES = {
    "member": "member of the ensemble",
    "quantile": "level of the quantile",
    "site": "site or variable of the system",
    "split": "part of the data: training, validation or test",
    "variable": "variable of the state",
}
_LATITUDE = {"standard_name": "latitude", "units": "degrees_north"}
_LONGITUDE = {"standard_name": "longitude", "units": "degrees_east"}
_PLACES = {"lat": _LATITUDE, "latitude": _LATITUDE, "lon": _LONGITUDE, "longitude": _LONGITUDE}
_REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian", "julian")
# These name other variables, which a result seldom takes along from its source.
_REFERENCES = (
    "ancillary_variables",
    "bounds",
    "cell_measures",
    "climatology",
    "formula_terms",
    "grid_mapping",
)
_LABELS = "statclosure_labels"  # marks numbers that label a dimension, but in no order


def conforming(dataset: xr.Dataset) -> xr.Dataset:
    """A copy with the attributes and the encoding that CF asks for. Its values are the same."""
    dataset = dataset.drop_encoding().copy()
    for name, variable in dataset.variables.items():
        variable.attrs = _attributes(str(name), variable, dataset)
        if _is_text(variable):
            # A vector that is named after its dimension must hold numbers, but characters may be.
            variable.encoding["dtype"] = "S1"
        elif name in dataset.coords and not variable.isnull().any():
            variable.encoding["_FillValue"] = None
    for dim in dataset.dims:
        if dim in dataset.coords and _is_unordered(labels := dataset.variables[dim]):
            labels.attrs[_LABELS] = dim
            dataset = dataset.drop_indexes(dim).rename_vars({dim: f"{dim}_label"})
    # It has no date, so that the same result makes the same file.
    history = f"Written by statclosure {metadata.version('statclosure')}"
    usual = {"title": "Data of statclosure", "history": history}
    dataset.attrs = usual | dataset.attrs | {"Conventions": CONVENTIONS}
    return dataset


def restored(dataset: xr.Dataset) -> xr.Dataset:
    """With the text and the labels that `conforming` stored in another way."""
    for name, variable in list(dataset.variables.items()):
        if variable.dtype.kind == "O" and _is_text(variable):
            dataset[name] = variable.dims, variable.values.astype(str), variable.attrs
        elif (dim := variable.attrs.pop(_LABELS, None)) and variable.dims == (dim,):
            dataset = dataset.drop_vars([name]).assign_coords({dim: variable})
    return dataset


def _attributes(name: str, variable: xr.Variable, dataset: xr.Dataset) -> dict[str, object]:
    def is_there(reference: object) -> bool:
        return all(x.endswith(":") or x in dataset.variables for x in str(reference).split())

    own = {k: x for k, x in variable.attrs.items() if k not in _REFERENCES or is_there(x)}
    usual = {"long_name": _LONG_NAMES.get(name, name)}
    if name in dataset.coords:
        if _is_dated(variable):
            usual["standard_name"] = "time"
            if _calendar(variable) in _REAL_CALENDARS:
                usual["units_metadata"] = "leap_seconds: none"
        elif name in _PLACES and variable.dtype.kind in "fiu":
            usual |= _PLACES[name]
    return usual | own


def _is_text(variable: xr.Variable) -> bool:
    kind = variable.dtype.kind
    return kind == "U" or (kind == "O" and all(isinstance(x, str) for x in variable.values.flat))


def _is_dated(variable: xr.Variable) -> bool:
    """Any other time has no origin, so CF does not count it as one."""
    kind = variable.dtype.kind
    if kind == "O":
        return all(hasattr(x, "calendar") for x in variable.values.flat)
    return kind == "M" or has_origin(str(variable.attrs.get("units", "")))


def _calendar(dates: xr.Variable) -> str:
    first = next(iter(dates.values.flat), None)
    return str(getattr(first, "calendar", dates.attrs.get("calendar", "standard")))


def _is_unordered(labels: xr.Variable) -> bool:
    if labels.dtype.kind not in "fiu":
        return False
    steps = np.diff(labels.values.astype(float))
    return not ((steps > 0).all() or (steps < 0).all())
