"""Figures of true and predicted responses."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from statclosure.report.figures import (
    BAND,
    BASELINE_COLOURS,
    CLOSURE,
    DRIVER,
    GUIDE,
    TRUTH,
    error_band,
    legend,
    panels,
    plain,
)
from statclosure.report.page import Picture

_MOST_SCENARIOS, _MOST_SITES = 4, 4


def chosen(statistics: xr.Dataset) -> dict[str, np.ndarray]:
    """The first scenarios if they have names, and an even spread if they are only numbered."""
    count = statistics.sizes["scenario"]
    if count <= _MOST_SCENARIOS or statistics["scenario"].dtype.kind not in "iuf":
        return {"scenario": np.arange(min(count, _MOST_SCENARIOS))}
    return {"scenario": np.linspace(0, count - 1, _MOST_SCENARIOS).round().astype(int)}


def is_field(values: xr.DataArray) -> bool:
    """Whether there are too many sites to give each a curve."""
    return values.sizes.get("site", 1) > _MOST_SITES


def name_of(scenario: xr.Dataset) -> str:
    label = scenario["scenario"].item()
    return plain(label if isinstance(label, str) else f"scenario {label}")


def responses(truth: xr.Dataset, prediction: xr.Dataset) -> Picture:
    rows = len(_rows(truth.isel(scenario=0), prediction))
    figure, grid = panels(rows + 1, truth.sizes["scenario"], height=1.6 * rows + 2.0, sharex=True)
    for index, column in enumerate(grid.T):
        true, predicted = truth.isel(scenario=index), prediction.isel(scenario=index)
        column[0].set_title(name_of(true), fontsize=10)
        _draw_drivers(
            column[0], at(true, _strongest_site(true)) if is_field(true["mean"]) else true
        )
        for axes, (title, name, place) in zip(column[1:], _rows(true, predicted), strict=True):
            axes.axhline(
                float(at(true, place)[f"equilibrium_{name}"]), label="equilibrium", **GUIDE
            )
            _draw_truth(axes, true["time"], at(true, place), name)
            axes.plot(predicted["time"], at(predicted, place)[name], label="closure", **CLOSURE)
            if f"{name}_error" in predicted:
                middle, error = (at(predicted, place)[x] for x in (name, f"{name}_error"))
                error_band(axes, predicted["time"], middle, error, "closure's 90% band")
            axes.set_ylabel(title if index == 0 else "")
        column[-1].set_xlabel("time")
    grid[0, 0].set_ylabel("forcing")
    legend(figure, grid[1, 0])
    caption = "The closure is given the forcing, the damping and the initial state."
    if is_field(truth["mean"]):
        caption += " Forcing and mean are those of the site that responds most."
    if "mean_error" not in truth:
        caption += " This reference gives no sampling error for the mean."
    return Picture("Truth against prediction", caption, figure)


def mean_fields(truth: xr.Dataset, prediction: xr.Dataset) -> Picture:
    figure, grid = panels(3, truth.sizes["scenario"], height=7.0, sharex=True, sharey=True)
    for index, column in enumerate(grid.T):
        true, predicted = truth.isel(scenario=index), prediction["mean"].isel(scenario=index)
        whole, centre = true.get("whole_mean", true["mean"]), true["equilibrium_mean"]
        fields = {
            "Monte Carlo": whole - centre,
            "closure": predicted - centre,
            "difference": predicted - whole,
        }
        limit = float(abs(fields["Monte Carlo"]).quantile(0.99))
        for axes, (title, field) in zip(column, fields.items(), strict=True):
            picture = draw_field(axes, field, limit)
            axes.set_ylabel(f"{title}\nsite" if index == 0 else "")
        column[0].set_title(name_of(true), fontsize=10)
        column[-1].set_xlabel("time")
        figure.colorbar(picture, ax=column, location="bottom", aspect=14, pad=0.02).ax.tick_params(
            labelsize=8
        )
    caption = "The whole mean less its equilibrium, on one colour scale for each scenario."
    return Picture("Mean field", caption, figure)


def spectra(truth: xr.Dataset, prediction: xr.Dataset) -> Picture:
    figure, (row,) = panels(1, truth.sizes["scenario"], height=3.2, sharey=True)
    for index, axes in enumerate(row):
        true, predicted = truth.isel(scenario=index), prediction.isel(scenario=index)
        change = abs(predicted["variance"] - predicted["equilibrium_variance"]).sum("mode")
        true, predicted = (x.isel(time=int(change.values.argmax())) for x in (true, predicted))
        axes.plot(true["mode"], true["equilibrium_variance"], label="equilibrium", **GUIDE)
        if "variance" in true:
            _draw_truth(axes, true["mode"], true, "variance")
        dots: dict[str, Any] = {"color": CLOSURE["color"], "markersize": 4, "label": "closure"}
        axes.plot(predicted["mode"], predicted["variance"], "o", **dots)
        axes.set_title(f"{name_of(true)}, t = {float(true['time']):.3g}", fontsize=10)
        axes.set_xlabel(prediction["mode"].attrs["long_name"])
        axes.locator_params("x", integer=True)
    row[0].set_ylabel("variance")
    legend(figure, row[0])
    caption = "At the time when the resolved modes are furthest from their equilibrium."
    return Picture("Variance spectrum", caption, figure)


def baselines(truth: xr.Dataset, prediction: xr.Dataset, others: dict[str, xr.Dataset]) -> Picture:
    figure, (row,) = panels(1, truth.sizes["scenario"], height=3.6)
    for index, axes in enumerate(row):
        true = truth.isel(scenario=index)
        place = _strongest_site(true) | {"scenario": index}
        axes.plot(true["time"], at(true, place)["mean"], label="truth", zorder=3, **TRUTH)
        axes.plot(true["time"], at(prediction, place)["mean"], label="closure", zorder=4, **CLOSURE)
        low, high = axes.get_ylim()
        for (name, other), colour in zip(others.items(), BASELINE_COLOURS, strict=False):
            axes.plot(
                other["time"], at(other, place)["mean"], label=name, color=colour, linewidth=0.9
            )
        axes.set_ylim(low - 0.4 * (high - low), high + 0.4 * (high - low))
        axes.set_title(name_of(true), fontsize=10)
        axes.set_xlabel("time")
    row[0].set_ylabel("mean")
    legend(figure, row[0])
    return Picture("The mean by each method", "Curves that stray far leave the frame.", figure)


def draw_field(axes: Axes, field: xr.DataArray, limit: float) -> Any:
    values, sites = field.transpose("site", "time").values, np.arange(field.sizes["site"])
    return axes.pcolormesh(field["time"], sites, values, cmap="RdBu_r", vmin=-limit, vmax=limit)


def at(statistics: xr.Dataset, place: dict[str, Any]) -> xr.Dataset:
    """Select a scenario and a site by position, and a mode by its number."""
    statistics = statistics.sel(mode=place["mode"]) if "mode" in place else statistics
    return statistics.isel({k: v for k, v in place.items() if k != "mode"}, missing_dims="ignore")


def _rows(true: xr.Dataset, predicted: xr.Dataset) -> list[tuple[str, str, dict[str, Any]]]:
    """The title, the variable and the place of each curve of a scenario."""
    rows: list[tuple[str, str, dict[str, Any]]] = [("mean", "mean", _strongest_site(true))]
    if "site" in true["mean"].dims and not is_field(true["mean"]):
        rows = [
            (f"mean of {plain(x)}", "mean", {"site": i}) for i, x in enumerate(true["site"].values)
        ]
    if "energy" in true and "energy" in predicted:
        rows.append(("energy", "energy", {}))
    both = "variance" in true and "variance" in predicted
    if both and len(modes := np.intersect1d(predicted["mode"], true["mode"])):
        leading = int(true["equilibrium_variance"].sel(mode=modes).idxmax())
        rows.append((f"variance of mode {leading}", "variance", {"mode": leading}))
    return rows


def _strongest_site(true: xr.Dataset) -> dict[str, Any]:
    if "site" not in true["mean"].dims:
        return {}
    size = ((true["mean"] - true["equilibrium_mean"]) ** 2).sum("time")
    return {"site": int(size.values.argmax())}


def _draw_drivers(axes: Axes, scenario: xr.Dataset) -> None:
    forcing = scenario["forcing"]
    if "site" in forcing.dims:
        axes.plot(scenario["time"], forcing, label=[plain(x) for x in forcing["site"].values])
        axes.legend(loc="lower right", fontsize=7, ncols=_MOST_SITES, frameon=False, handlelength=1)
    else:
        axes.plot(scenario["time"], forcing, **DRIVER)
    low, high = float(scenario["damping"].min()), float(scenario["damping"].max())
    text = f"damping {low:.3g}" if np.isclose(low, high) else f"damping {low:.3g} to {high:.3g}"
    axes.margins(y=0.35)
    axes.text(0.98, 0.98, text, transform=axes.transAxes, ha="right", va="top", fontsize=8)


def _draw_truth(axes: Axes, x: xr.DataArray, truth: xr.Dataset, name: str) -> None:
    if f"{name}_error" in truth:
        low, high = (truth[name] + sign * truth[f"{name}_error"] for sign in (-2, 2))
        axes.fill_between(x, low, high, label="± 2 standard errors", **BAND)
    axes.plot(x, truth[name], label="Monte Carlo", **TRUTH)
