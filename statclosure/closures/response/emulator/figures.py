"""Figures of an emulator's predictions against true runs."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from statclosure.closures.response.emulator.evaluation import REST, Case, sampling_error
from statclosure.closures.response.emulator.setting import Setting
from statclosure.report.figures import (
    BAND,
    BASELINE_COLOURS,
    CLOSURE,
    GUIDE,
    TRUTH,
    draw_map,
    error_band,
    legend,
    panels,
    plain,
)
from statclosure.report.page import Picture

_SPREAD_BAND: dict[str, Any] = {"color": "#f6d8a8", "alpha": 0.7, "linewidth": 0, "zorder": 0}
_TRUE_SPREAD: dict[str, Any] = {"color": "#b07a1e", "linewidth": 0.6}
_MOST_CURVES = 4  # A few variables are each drawn. More are averaged.
_LAST_SHARE = 0.08  # of a scenario, over which a map is averaged


def of_output(name: str, setting: Setting, cases: dict[str, Case]) -> list[Picture]:
    grid = setting.outputs[name].grid
    cases = {k: x for k, x in cases.items() if _has(x.truth, f"{name}_mean")}
    if not cases:
        return []
    if len(grid.area) > _MOST_CURVES:
        return [_curves(name, setting, cases, None), _maps(name, setting, cases)]
    return [_curves(name, setting, cases, cell) for cell in range(len(grid.area))]


def _curves(name: str, setting: Setting, cases: dict[str, Case], cell: int | None) -> Picture:
    """One cell, or the mean of all."""
    has_variance = any(_has(each.truth, f"{name}_variance") for each in cases.values())
    heights = [1, 2.6, 1.2][: 2 + has_variance]
    layout: dict[str, Any] = {"sharex": "col", "sharey": "row", "height_ratios": heights}
    figure, grid = panels(len(heights), len(cases), height=2 + sum(heights), **layout)
    curve = partial(_curve, setting=setting, name=name, cell=cell)
    for column, (label, case) in zip(grid.T, cases.items(), strict=True):
        truth, prediction, time = case.truth, case.prediction, case.truth["time"].values
        column[0].set_title(plain(label), fontsize=10)
        for control, rest in setting.controls.items():
            column[0].axhline(rest, **GUIDE)
            column[0].plot(time, prediction[control], linewidth=1.1, label=plain(control))
        for axes, statistic in zip(column[1:], ("mean", "variance"), strict=False):
            key = f"{name}_{statistic}"
            axes.plot(time, curve(case.baselines[REST][key]), label="equilibrium", **GUIDE)
            if key in truth:
                axes.plot(time, curve(truth[key]), label="truth", **TRUTH)
            axes.plot(time, curve(prediction[key]), label="emulator", **CLOSURE)
            if cell is None:  # How the cells' errors add up in their mean is not known.
                continue
            error = curve(prediction[f"{key}_error"])
            error_band(axes, time, curve(prediction[key]), error, "emulator's 90% band")
            if key in truth:
                noise = curve(sampling_error(case, name, statistic))
                error_band(axes, time, curve(truth[key]), noise, "truth's sampling error", **BAND)
        if cell is not None:
            _draw_spread(column[1], case, f"{name}_quantile", curve)
        column[-1].set_xlabel(setting.clock.unit or "time")
    if has_variance:
        grid[2, 0].set_ylim(bottom=max(0, grid[2, 0].get_ylim()[0]))
    titles = "controls", _with_units(name, setting), "variance"
    for axes, title in zip(grid[:, 0], titles, strict=False):
        axes.set_ylabel(title)
    grid[0, 0].legend(fontsize=7, frameon=False, ncols=2, loc="best")
    legend(figure, grid[1, 0], columns=4)
    where = ", averaged over its cells" if cell is None else f"[{cell}]"
    title = name if len(setting.outputs[name].grid.area) == 1 else name + where
    return Picture(title, "The emulator is given the controls, and nothing of these runs.", figure)


def _draw_spread(axes: Axes, case: Case, key: str, curve: Callable[..., np.ndarray]) -> None:
    time = case.truth["time"].values
    low, high = map(curve, case.prediction[key].transpose("quantile", ...))
    axes.fill_between(time, low, high, label="90% of the emulator's runs", **_SPREAD_BAND)
    if _has(case.truth, key):
        low, high = map(curve, case.truth[key].transpose("quantile", ...))
        axes.plot(time, low, label="90% of the true runs", **_TRUE_SPREAD)
        axes.plot(time, high, **_TRUE_SPREAD)


def _with_units(name: str, setting: Setting) -> str:
    units = setting.outputs[name].notes.get("units", "1")
    return plain(name if units == "1" else f"{name}, {units}")


def _has(truth: xr.Dataset, key: str) -> bool:
    return key in truth and bool(truth[key].notnull().any())


def _curve(values: xr.DataArray, setting: Setting, name: str, cell: int | None) -> np.ndarray:
    grid = setting.outputs[name].grid
    cells = grid.aligned(values).values[:, grid.is_valid.numpy()].reshape(values.sizes["time"], -1)
    return cells @ grid.area.numpy() if cell is None else cells[:, cell]


def _maps(name: str, setting: Setting, cases: dict[str, Case]) -> Picture:
    """The change at the end of each scenario. A field of one dimension is drawn against time."""
    key, grid = f"{name}_mean", setting.outputs[name].grid
    figure, rows = panels(len(cases), 3, height=0.6 + 2.3 * len(cases), sharey="row")
    for row, (label, case) in zip(rows, cases.items(), strict=True):
        rest = grid.aligned(case.baselines[REST][key])
        true, predicted = (
            rest.copy(data=grid.aligned(x[key]).values - rest.values)
            for x in (case.truth, case.prediction)
        )
        if len(grid.dims) > 1:
            times = np.flatnonzero(true.notnull().any(grid.dims))
            last = times[-max(1, round(_LAST_SHARE * len(true))) :]
            true, predicted = (x[last].mean(["time", *grid.dims[:-2]]) for x in (true, predicted))
            first, final = rest["time"].values[last[[0, -1]]]
            label = f"{plain(label)}, {first:.6g} to {final:.6g}"
        else:
            true, predicted, label = true.T, predicted.T, f"{plain(label)}, against time"
        miss, meshes = predicted - true, []
        for axes, field, scale, title in zip(
            row,
            (true, predicted, miss),
            (true, true, miss),
            (label, "emulator", "emulator − truth"),
            strict=True,
        ):
            limit = float(abs(scale).max()) or 1.0
            meshes.append(draw_map(axes, field, limit))
            axes.set_title(title, fontsize=10)
        for axes, mesh in zip(row[1:], meshes[1:], strict=True):
            figure.colorbar(mesh, ax=axes).ax.tick_params(labelsize=8)
    caption = "The change of the mean from equilibrium. The truth is on the left, with its noise."
    return Picture(f"Maps of {name}", caption, figure)


def baselines(name: str, setting: Setting, cases: dict[str, Case]) -> Picture:
    key, cell = f"{name}_mean", 0 if len(setting.outputs[name].grid.area) <= _MOST_CURVES else None
    figure, (row,) = panels(1, len(cases), height=3.4, sharey=True)
    for axes, (label, case) in zip(row, cases.items(), strict=True):
        time, true = case.truth["time"].values, _curve(case.truth[key], setting, name, cell)
        axes.axhline(0, **GUIDE)
        others = [
            each for each in case.baselines.items() if each[0] in ("regression", "linear response")
        ]
        for (method, each), colour in zip(others, BASELINE_COLOURS[1:], strict=False):
            miss = _curve(each[key], setting, name, cell) - true
            axes.plot(time, miss, label=method, color=colour, linewidth=1.1)
        axes.plot(
            time,
            _curve(case.prediction[key], setting, name, cell) - true,
            label="emulator",
            **CLOSURE,
        )
        axes.set_title(plain(label), fontsize=10)
        axes.set_xlabel(setting.clock.unit or "time")
    row[0].set_ylabel(f"error of {_with_units(name, setting)}")
    legend(figure, row[0])
    return Picture("Errors of the baselines", "Each method's mean, less the true one.", figure)
