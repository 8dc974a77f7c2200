"""The report of a response closure."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from statclosure.report import figures
from statclosure.report.figures import BAND, CLOSURE, GUIDE, TRUTH, panels, plain
from statclosure.report.page import Picture, Report, Table

_MOST_SHOWN = 4
_SCORES = {
    "mean_response": "Mean response error",
    "energy_response": "Energy response error",
    "variance_rms": "RMS variance error",
}


def response_report(
    truth: xr.Dataset,
    prediction: xr.Dataset,
    metrics: dict[str, Any],
    history: pd.DataFrame | None = None,
    **page: Any,
) -> Report:
    shown = {"scenario": _chosen(truth)}
    some = truth.isel(shown), prediction.isel(shown)
    sections: list[Picture | Table] = [responses(*some)]
    if prediction.sizes.get("mode"):
        sections.append(_spectra(*some))
    sections.append(_error_table(metrics))
    if history is not None and len(history):
        caption = (
            "The information loss, which cannot fall below the sampling noise of the data. "
            "Training rollouts lengthen as it goes; validation always runs to the end."
        )
        sections.append(figures.learning_curves(history, caption))
    headlines = {
        title: _percent(metrics[f"{key}_error"])
        for key, title in _SCORES.items()
        if f"{key}_error" in metrics
    }
    return Report(headlines=headlines, sections=sections, **page)


def responses(truth: xr.Dataset, prediction: xr.Dataset) -> Picture:
    rows = {"mean": "mean", "energy": "energy"}
    modes = np.intersect1d(prediction.get("mode", []), truth.get("mode", []))
    if "variance" in truth and len(modes):
        leading = truth["equilibrium_variance"].sel(mode=modes).idxmax().item()
        truth, prediction = (each.sel(mode=int(leading)) for each in (truth, prediction))
        rows["variance"] = f"variance of mode {leading:g}"
    rows = {name: title for name, title in rows.items() if name in truth}
    count = truth.sizes["scenario"]
    figure, grid = panels(len(rows) + 1, count, height=1.7 * len(rows) + 1.9, sharex=True)
    for index, column in enumerate(grid.T):
        true, predicted = truth.isel(scenario=index), prediction.isel(scenario=index)
        column[0].set_title(plain(_name(true)), fontsize=10)
        _draw_drivers(column[0], true)
        for axes, name in zip(column[1:], rows, strict=True):
            axes.axhline(float(true[f"equilibrium_{name}"]), label="equilibrium", **GUIDE)
            _draw_truth(axes, true["time"], true, name)
            axes.plot(predicted["time"], predicted[name], label="closure", **CLOSURE)
        column[-1].set_xlabel("time")
    for axes, title in zip(grid[1:, 0], rows.values(), strict=True):
        axes.set_ylabel(title)
    figures.legend(figure, grid[1, 0])
    caption = "The closure is given the top row and the initial state, and no other statistics."
    if "mean_error" not in truth:
        caption += " This reference does not state its sampling error."
    return Picture("Truth against prediction", caption, figure)


def _draw_drivers(axes: Axes, scenario: xr.Dataset) -> None:
    axes.plot(scenario["time"], scenario["forcing"], color="#2a6fb0")
    if axes.get_subplotspec().is_first_col():  # type: ignore[union-attr]
        axes.set_ylabel("forcing", color="#2a6fb0")
    low, high = float(scenario["damping"].min()), float(scenario["damping"].max())
    damping = f"{low:.3g}" if np.isclose(low, high) else f"{low:.3g} to {high:.3g}"
    axes.margins(y=0.35)
    axes.text(
        0.98, 0.98, f"damping {damping}", transform=axes.transAxes, ha="right", va="top", fontsize=8
    )


def _draw_truth(axes: Axes, x: xr.DataArray, truth: xr.Dataset, name: str) -> None:
    if f"{name}_error" in truth:
        margin = 2 * truth[f"{name}_error"]
        axes.fill_between(
            x, truth[name] - margin, truth[name] + margin, label="± 2 standard errors", **BAND
        )
    axes.plot(x, truth[name], label="Monte Carlo", **TRUTH)


def _spectra(truth: xr.Dataset, prediction: xr.Dataset) -> Picture:
    figure, (row,) = panels(1, truth.sizes["scenario"], height=3.2, sharey=True)
    for index, axes in enumerate(row):
        true, predicted = truth.isel(scenario=index), prediction.isel(scenario=index)
        change = abs(predicted["variance"] - predicted["equilibrium_variance"]).sum("mode")
        moment = {"time": int(change.values.argmax())}
        true, predicted = true.isel(moment), predicted.isel(moment)
        axes.plot(true["mode"], true["equilibrium_variance"], label="equilibrium", **GUIDE)
        if "variance" in true:
            _draw_truth(axes, true["mode"], true, "variance")
        axes.plot(
            predicted["mode"],
            predicted["variance"],
            "o",
            color=CLOSURE["color"],
            markersize=4,
            label="closure",
        )
        axes.set_title(f"{plain(_name(true))}, t = {float(true['time']):.3g}", fontsize=10)
        axes.set_xlabel(prediction["mode"].attrs["long_name"])
        axes.locator_params("x", integer=True)
    row[0].set_ylabel("variance")
    figures.legend(figure, row[0])
    caption = "At the time when the resolved modes are furthest from their equilibrium."
    return Picture("Variance spectrum", caption, figure)


def _error_table(metrics: dict[str, Any]) -> Table:
    scores = [key for key in _SCORES if f"{key}_error" in metrics]

    def cell(errors: dict[str, Any], key: str) -> str:
        noise = f" ({_percent(errors[f'{key}_noise'])})" if f"{key}_noise" in errors else ""
        return _percent(errors[f"{key}_error"]) + noise

    named = [("all together", metrics), *metrics["scenarios"].items()]
    caption = (
        "A response error is ‖prediction − truth‖ / ‖truth − equilibrium‖, so it is large wherever "
        "there is hardly any response. The variance error is relative to each mode's equilibrium."
    )
    if "mean_response_noise" in metrics:
        caption += " In brackets: what the truth's sampling noise alone would give."
    rows = [[name, *(cell(errors, key) for key in scores)] for name, errors in named]
    return Table("Errors", caption, ["Scenario", *(_SCORES[key] for key in scores)], rows)


def _chosen(truth: xr.Dataset) -> np.ndarray:
    """The first scenarios if they have names, and an even spread if they are only numbered."""
    count = truth.sizes["scenario"]
    if count <= _MOST_SHOWN or truth["scenario"].dtype.kind not in "iuf":
        return np.arange(min(count, _MOST_SHOWN))
    return np.linspace(0, count - 1, _MOST_SHOWN).round().astype(int)


def _name(scenario: xr.Dataset) -> str:
    label = scenario["scenario"].item()
    return label if isinstance(label, str) else f"scenario {label}"


def _percent(value: float | None) -> str:
    return "no response" if value is None else f"{value:.2%}"
