"""Tables with a row for each scenario and time, from a file or a DataFrame."""

import unicodedata
from collections.abc import Collection
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from statclosure.errors import InputError
from statclosure.files import PathLike, existing_file, naming
from statclosure.io.frames import is_parquet, read_parquet
from statclosure.io.missing import cleaned
from statclosure.io.netcdf import is_netcdf, read_netcdf
from statclosure.io.netcdf_series import netcdf_series
from statclosure.io.text.headings import role_of
from statclosure.io.text.series import labelled_rows
from statclosure.io.time_axes import from_fields

UNNAMED = ""  # the one scenario of a table that names none
TIME_ROLES = ("time", "date", "decimal year", "year", "count", "month", "day")

Table: TypeAlias = PathLike | pd.DataFrame | xr.Dataset


def read_controls(table: Table) -> dict[str, xr.Dataset]:
    """The rows of each scenario, on an increasing "time"."""
    if isinstance(table, pd.DataFrame):
        return by_scenario(from_frame(table))
    if isinstance(table, xr.Dataset):
        return by_scenario(table)
    path = existing_file(table)
    stored = read_netcdf(path) if is_netcdf(path) else None
    with naming(path):
        if stored is not None:
            series = cleaned(netcdf_series(stored))
            if stored.sizes.get("scenario") == 1:
                series = series.expand_dims(scenario=stored["scenario"].values)
            return by_scenario(series)
        if is_parquet(path):
            return read_controls(read_parquet(path))
        rows, lines = labelled_rows(path, "scenario")
        rows = cleaned(rows)
        if "scenario" not in rows.coords:
            return {UNNAMED: _in_order(rows, UNNAMED)}
        names = np.array([_as_name(each) for each in rows["scenario"].values])
        if not all(names):
            raise InputError(f"line {lines[(names == '').argmax()]} names no scenario.")
        rows = rows.drop_vars("scenario")
        return {str(x): _in_order(rows.isel(time=names == x), x) for x in dict.fromkeys(names)}


def composed(name: Any) -> str:
    """One spelling of é, which a Mac's folders store as e and an accent."""
    return unicodedata.normalize("NFC", str(name))


def respelled(dataset: xr.Dataset, names: Collection[str]) -> xr.Dataset:
    """TAS as tas, if that is among the names. In a single letter, case tells quantities apart."""
    lacking = {x.casefold(): x for x in names if x not in dataset.variables and len(x) > 1}
    others = sorted(set(map(str, dataset.data_vars)).difference(names))
    return dataset.rename({x: lacking.pop(x.casefold()) for x in others if x.casefold() in lacking})


def by_scenario(dataset: xr.Dataset) -> dict[str, xr.Dataset]:
    """Each without the times that only the others have."""
    if "scenario" not in dataset.dims:
        return {UNNAMED: dataset}
    parts = {}
    for index, label in enumerate(dataset["scenario"].values):
        if (name := composed(label)) in parts:
            raise InputError(f"Two scenarios are named '{name}'.")
        part = dataset.isel(scenario=index, drop=True)
        timed = [k for k, x in part.data_vars.items() if "time" in x.dims]
        parts[name] = part.dropna("time", how="all", subset=timed) if timed else part
    return parts


def from_frame(frame: pd.DataFrame) -> xr.Dataset:
    """Columns of numbers over "time", and over "scenario" and "member" if those are columns."""
    is_counted = frame.index.names == [None] and frame.index.dtype.kind in "iu"
    roles = {role_of(str(x)): x for x in reversed([*frame.index.names, *frame.columns]) if x}
    time = next((roles[role] for role in TIME_ROLES if role in roles), None)
    if time is None or not (is_counted or any(frame.index.names)):
        if frame.index.nlevels > 1:
            raise InputError("The DataFrame needs a column or an index level named 'time'.")
        frame = frame.rename_axis(time := "time") if time is None else frame
    frame = frame.reset_index(drop=not any(frame.index.names))
    frame = frame.drop(columns="Unnamed: 0", errors="ignore")  # the row numbers of a saved frame
    # xarray cannot compute with pandas' nullable types.
    nullable = [k for k, x in frame.dtypes.items() if x.kind in "fiub" and hasattr(x, "na_value")]
    frame = frame.astype(dict.fromkeys(nullable, float))
    names = {roles[x]: x for x in ("scenario", "member") if x in roles}
    if roles.get("year") == time and roles.keys() >= {"month", "day"}:
        fields = [frame.pop(roles[x]).to_numpy() for x in ("month", "day", "hour") if x in roles]
        frame[time] = from_fields([frame[time].to_numpy(), *fields])
    elif roles.get("year") == time and "month" in roles:
        frame[time] = frame[time] + (frame.pop(roles["month"]) - 1) / 12
    frame = frame.rename(columns=str).rename(columns={str(time): "time"} | names)
    frame["time"] = _as_times(frame["time"])
    if "scenario" in frame:
        frame["scenario"] = frame["scenario"].map(
            lambda x: composed(x) if isinstance(x, str) else x
        )
    keys = [x for x in ("scenario", "member", "time") if x in frame]
    if (repeats := frame[frame.duplicated(keys)]).size:
        where = ", ".join(f"{key} {repeats[key].iloc[0]}" for key in keys)
        raise InputError(
            f"Two rows have {where}. Tell them apart by a column 'scenario' or 'member'."
        )
    order = {x: frame[x].unique() for x in keys[:-1]}
    dataset = frame.set_index(keys).infer_objects().to_xarray().sortby("time").reindex(order)
    if role_of(str(time)) in ("year", "decimal year"):
        dataset["time"].attrs["units"] = "year"
    return dataset


def _as_times(time: pd.Series) -> Any:
    if isinstance(time.dtype, pd.PeriodDtype):
        return time.dt.to_timestamp()
    if isinstance(time.dtype, pd.DatetimeTZDtype):
        return time.dt.tz_localize(None)
    if not (len(time) and isinstance(time.iloc[0], str)):
        return time
    try:
        numbers = pd.to_numeric(time, errors="coerce")
        return numbers if numbers.notna().all() else pd.to_datetime(time, format="ISO8601")
    except ValueError as error:
        raise InputError("time must be numbers, or dates such as 2001-12-31.") from error


def _as_name(label: Any) -> str:
    """Less the apostrophe that keeps a spreadsheet from running it as a formula."""
    name = composed(label).strip()
    return name[1:] if name[:1] == "'" and name[1:2] in "=+-@" else name


def _in_order(rows: xr.Dataset, name: str) -> xr.Dataset:
    if not (index := rows.get_index("time")).is_unique:
        fix = f"in scenario '{name}'" if name else "and no column 'scenario' tells them apart"
        raise InputError(f"two rows have the time {index[index.duplicated()][0]}, {fix}.")
    return rows if index.is_monotonic_increasing else rows.sortby("time")
