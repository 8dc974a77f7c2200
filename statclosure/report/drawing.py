"""One quantity in one panel: lines with their bands, a plume, or a map."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from statclosure.report.figures import (
    NO_VALUE,
    TRUTH,
    error_band,
    longitude_across,
    map_axis,
    plain,
)
from statclosure.report.quantities import Quantity, named, with_units

COLOURS = ("#2a6fb0", "#e4572e", "#2e9e6b", "#9b59b6", "#d99a00", "#17a2b8", "#8c564b", "#e377c2")
_FEWEST_IN_PLUME = 10


def draw_curves(axes: Axes, quantity: Quantity) -> None:
    """Each scenario has a colour. The first also names the bands, for the legend."""
    values, error, quantiles = quantity.values, quantity.error, quantity.quantiles
    time, is_several = _times(values), "scenario" in values.dims
    for index, colour in enumerate(COLOURS[: values.sizes.get("scenario", 1)]):
        own = _scenario(values, index)
        name = plain(named("scenario", own["scenario"].item())) if is_several else None
        shade: dict[str, Any] = {"color": colour, "linewidth": 0}
        if quantiles is not None and quantiles.sizes.get("quantile", 1) > 1:
            ends = _scenario(quantiles, index).sortby("quantile").isel(quantile=[0, -1])
            label = "{:g}–{:g}% of runs".format(*100 * ends["quantile"].values)
            axes.fill_between(
                time, *ends.transpose("quantile", ...), alpha=0.12, label=label, **shade
            )
        elif quantiles is not None:
            line = _scenario(quantiles, index).values.ravel()
            label = f"{100 * quantiles['quantile'].item():g}% quantile"
            axes.plot(time, line, ":", color=colour, label=label)
        if error is not None:
            error_band(
                axes, time, own, _scenario(error, index), "90% error band", alpha=0.35, **shade
            )
        if "member" in own.dims:
            _draw_members(axes, time, own.transpose("member", "time").values, colour, name)
        else:
            label = name or "model"
            axes.plot(time, own, color=colour, label=label, marker="." if len(time) < 9 else "")
    axes.set(ylabel=plain(quantity.label), xlabel=_time_label(values))
    _mark_dates(axes, time)


def draw_truth(axes: Axes, truth: xr.DataArray) -> None:
    """Of true runs, the first stands for all."""
    truth = truth.isel(member=0, missing_dims="ignore")
    style: dict[str, Any] = TRUTH | {"linewidth": 0.9, "zorder": 1.5}  # between bands and curves
    for index in range(min(truth.sizes.get("scenario", 1), len(COLOURS))):
        axes.plot(_times(truth), _scenario(truth, index), label="truth", **style)


def draw_field(axes: Axes, quantity: Quantity, is_forecast: bool) -> None:
    """One dimension is drawn against time, and two as a map at the last time."""
    field, notes = quantity.values, []
    if "scenario" in field.dims:
        field = field.isel(scenario=0)
        notes.append(plain(named("scenario", field["scenario"].item())))
    if "member" in field.dims:
        field = field.mean("member") if is_forecast else field.isel(member=0)
        notes.append("mean of the members" if is_forecast else "first member")
    if len(quantity.space) == 2:
        field = field.isel(time=-1)
        last = field["time"].values
        notes.append(f"at {last:g}" if last.dtype.kind in "fiu" else f"on {str(last)[:10]}")
        field = longitude_across(field)
        across, label = map_axis(field[field.dims[1]].values), str(field.dims[1])
    else:
        field = field.transpose(..., "time")
        across, label = _times(field), _time_label(field)
    low, high = float(field.min()), float(field.max())
    limit = max(-low, high)
    colours = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit} if low < 0 < high else {}
    up = field[field.dims[0]]
    mesh = axes.pcolormesh(across, map_axis(up.values), field.values, rasterized=True, **colours)  # type: ignore[arg-type]
    axes.figure.colorbar(mesh, ax=axes, label=plain(quantity.label))
    axes.set(xlabel=plain(label), ylabel=plain(up.name), facecolor=NO_VALUE)
    axes.set_title(", ".join(notes), fontsize=9)
    _mark_dates(axes, across)


def _draw_members(
    axes: Axes, time: np.ndarray, members: np.ndarray, colour: str, name: str | None
) -> None:
    if len(members) < _FEWEST_IN_PLUME:
        axes.plot(time, members[0], color=colour, linewidth=1.1, label=name)
        axes.plot(time, members[1:].T, color=colour, linewidth=0.6, alpha=0.35)
        return
    for share, alpha in ((90, 0.15), (50, 0.25)):
        ends = np.percentile(members, [50 - share / 2, 50 + share / 2], axis=0)
        label = f"{share}% of members"
        axes.fill_between(time, *ends, color=colour, alpha=alpha, linewidth=0, label=label)
    axes.plot(time, members[0], color=colour, linewidth=0.6, label="one member")
    axes.plot(time, np.median(members, axis=0), color=colour, linewidth=2, label=name or "median")


def _scenario(values: xr.DataArray, index: int) -> xr.DataArray:
    return values.isel(scenario=index, missing_dims="ignore")


def _times(values: xr.DataArray) -> np.ndarray:
    """matplotlib knows only the everyday calendar, so the dates of others become years."""
    time = values["time"]
    return (time.dt.decimal_year if time.dtype == object else time).values


def _time_label(values: xr.DataArray) -> str:
    kind = values["time"].dtype.kind
    return {"M": "date", "O": "year"}.get(kind) or with_units("time", values["time"])


def _mark_dates(axes: Axes, time: np.ndarray) -> None:
    if time.dtype.kind == "M":
        axes.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=7))
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator, show_offset=False))
