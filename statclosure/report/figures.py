"""The look that all figures share, and the learning curves."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.figure import Figure

from statclosure.analysis.error_bars import BAND_WIDTH
from statclosure.report.page import Picture

NO_VALUE = "#c9ced4"  # on a map
TRUTH: dict[str, Any] = {"color": "#1d2733", "linewidth": 1.1}
BAND: dict[str, Any] = {"color": "#9fb0c3", "alpha": 0.6, "linewidth": 0}
CLOSURE: dict[str, Any] = {"color": "#e4572e", "linewidth": 1.7, "linestyle": (0, (3, 1.6))}
DRIVER: dict[str, Any] = {"color": "#2a6fb0"}
GUIDE: dict[str, Any] = {"color": "#8a97a6", "linewidth": 0.8, "linestyle": ":"}
BASELINE_COLOURS = ("#8a97a6", "#2a6fb0", "#2e9e6b", "#c9a7e0")


def panels(rows: int, columns: int, *, height: float, **sharing: Any) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(11, height), layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False, **sharing)
    for axes in grid.flat:
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=8)
        axes.ticklabel_format(useOffset=False)
    return figure, grid


def error_band(axes: Axes, time: Any, middle: Any, error: Any, label: str, **style: Any) -> None:
    """The 90% band of a standard error; by default in a closure's colour."""
    style = style or {"color": CLOSURE["color"], "alpha": 0.35, "linewidth": 0}
    width = BAND_WIDTH * error
    axes.fill_between(time, middle - width, middle + width, label=label, **style)


def legend(figure: Figure, axes: Axes, columns: int = 6) -> None:
    handles, labels = axes.get_legend_handles_labels()
    figure.legend(
        handles, labels, loc="outside lower center", ncols=columns, frameon=False, fontsize=9
    )


def plain(text: object) -> str:
    """A user's label, short enough for a panel and never read as mathematics."""
    text = str(text)
    return (text if len(text) <= 28 else f"{text[:27]}…").replace("$", r"\$")


def draw_map(axes: Axes, field: xr.DataArray, limit: float) -> QuadMesh:
    """A change over two dimensions, with longitude across and missing cells in grey."""
    field = longitude_across(field)
    across = [map_axis(field[dim].values) for dim in field.dims[::-1]]
    axes.set(facecolor=NO_VALUE)
    return axes.pcolormesh(*across, field.values, cmap="RdBu_r", vmin=-limit, vmax=limit)


def longitude_across(field: xr.DataArray) -> xr.DataArray:
    return field.T if str(field.dims[0]).lower().startswith(("lon", "x")) else field


def map_axis(values: np.ndarray) -> np.ndarray:
    """Longitudes may wrap round, and labels may be no numbers."""
    if values.dtype.kind in "fiu":
        for each in (values, np.unwrap(values.astype(float), period=360)):
            if abs(np.sign(np.diff(each)).sum()) == len(values) - 1:
                return each
    return np.arange(len(values))


def learning_curves(history: pd.DataFrame, caption: str) -> Picture:
    figure, ((axes,),) = panels(1, 1, height=3.2)
    for name, style in (("training_loss", TRUTH), ("validation_loss", CLOSURE | {"marker": "."})):
        if name in history:
            curve = history[["step", name]].dropna()
            axes.semilogy(curve["step"], curve[name], label=name.replace("_", " "), **style)
    axes.set(xlabel="updates", ylabel="loss")
    legend(figure, axes)
    return Picture("Learning curves", caption, figure)
