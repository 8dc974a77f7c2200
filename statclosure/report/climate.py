"""Figures of long runs: the truth first, then each model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from statclosure.analysis.climate import (
    Climate,
    autocorrelation,
    energy_spectrum,
    norms,
    pooled,
    power_spectrum,
)
from statclosure.report.figures import CLOSURE, DRIVER, TRUTH, legend, panels, plain
from statclosure.report.page import Picture, Table

STYLES: tuple[dict[str, Any], ...] = (TRUTH, CLOSURE, DRIVER | {"linewidth": 0.9})
_MOST_VARIABLES = 3
_SCORES = {
    "mean_error": "Mean, in standard deviations",
    "std_error": "Standard deviation",
    "distribution_error": "Distribution",
    "autocorrelation_error": "Autocorrelation",
    "norm_mean_error": "Mean of the norm",
    "norm_std_error": "Std of the norm",
    "spectrum_error": "Energy spectrum",
}

Runs = dict[str, xr.Dataset]
Errors = dict[str, dict[str, float]]


def errors_of(runs: Runs, climate: Climate) -> Errors:
    errors = {name: climate.errors(run["state"].values) for name, run in runs.items()}
    for name, run in runs.items():
        if "lyapunov_exponent" in run:
            errors[name]["lyapunov_exponent"] = float(run["lyapunov_exponent"].median())
    return errors


def baselines(errors: dict[str, Any], closure: str) -> dict[str, Any]:
    return {name: each for name, each in errors.items() if name not in ("truth", closure)}


def spreads(runs: Runs) -> dict[str, dict[Any, float]]:
    return {k: x["state"].std(["member", "time"]).to_series().to_dict() for k, x in runs.items()}


def exponent_text(value: float | None) -> str:
    return "unknown" if value is None else f"{value:.3g}"


def error_table(errors: Errors, diverged: Sequence[str] = ()) -> Table:
    scores = {key: heading for key, heading in _SCORES.items() if key in errors["truth"]}
    headings = ["Model", *scores.values()]
    rows = [[name, *(f"{each[key]:.1%}" for key in scores)] for name, each in errors.items()]
    if any("lyapunov_exponent" in each for each in errors.values()):
        headings.append("Lyapunov exponent")
        for row, each in zip(rows, errors.values(), strict=True):
            row.append(exponent_text(each.get("lyapunov_exponent")))
    rows += [[name, *["diverged"] * (len(headings) - 1)] for name in diverged]
    caption = (
        "Errors are those of the worst variable and lag. "
        "That of a distribution or a spectrum is its misplaced share."
    )
    return Table("Errors", caption, headings, rows)


def pictures(runs: Runs, climate: Climate) -> list[Picture]:
    first = _energy(runs) if climate.homogeneous else attractors(runs)
    return [first, statistics(runs, climate), _space_time(runs)]


def _energy(runs: Runs) -> Picture:
    figure, ((spectrum, density),) = panels(1, 2, height=3.8)
    true = runs["truth"]["state"].values
    edges = np.histogram_bin_edges(norms(true) / norms(true).mean(), 40)
    for (name, run), style in zip(runs.items(), STYLES, strict=False):
        energy = energy_spectrum(run["state"].values)[1:]
        spectrum.loglog(1 + np.arange(len(energy)), energy.clip(1e-300), label=name, **style)
        _density(density, norms(run["state"].values) / norms(true).mean(), edges, **style)
    highest = energy_spectrum(true)[1:].max()
    spectrum.set(xlabel="wavenumber", ylabel="energy", ylim=(1e-5 * highest, 5 * highest))
    density.set(xlabel="norm of the field, over the truth's mean", ylabel="density")
    legend(figure, spectrum)
    return Picture("Energy", "Its spectrum, and how its total varies.", figure)


def _density(axes: Any, values: np.ndarray, edges: np.ndarray, **style: Any) -> np.ndarray:
    heights = np.histogram(values, edges)[0] / values.size / np.diff(edges)
    axes.plot((edges[1:] + edges[:-1]) / 2, heights, **style)
    return heights


def attractors(runs: Runs, shown: Sequence[int] = (0, 1), most: int | None = None) -> Picture:
    figure, (row,) = panels(1, len(runs), height=3.6, sharex=True, sharey=True)
    for axes, (name, run), style in zip(row, runs.items(), STYLES, strict=False):
        first, second = run["state"].values[0, :most, list(shown[:2])]
        axes.plot(first, second, color=style["color"], linewidth=0.3)
        axes.set(title=name, xlabel=plain(run["variable"].values[shown[0]]))
        if axes is row[min(1, len(row) - 1)]:
            axes.autoscale_view()
            axes.set(xlim=axes.get_xlim(), ylim=axes.get_ylim())  # A poor third model may not fit.
    row[0].set_ylabel(plain(run["variable"].values[shown[1]]))
    return Picture("Attractor", "One run of each, projected on two variables.", figure)


def statistics(runs: Runs, climate: Climate, shown: Sequence[int] = (), unit: str = "") -> Picture:
    truth = runs["truth"]
    size, interval = climate.truth.shape[-1], float(truth["time"][1] - truth["time"][0])
    spaced = np.linspace(min(1, size - _MOST_VARIABLES), size - 1, _MOST_VARIABLES).round().clip(0)
    shown = np.unique(shown or spaced).astype(int)[:_MOST_VARIABLES].tolist()
    names = ["any site"] if climate.homogeneous else truth["variable"].values[shown]
    figure, grid = panels(len(shown), 3, height=2.2 * len(shown) + 0.8)
    for (name, run), style in zip(runs.items(), STYLES, strict=False):
        states = run["state"].values
        states = pooled(states) if climate.homogeneous else states[..., shown]
        memory = autocorrelation(states, climate.lags)
        frequency, power = power_spectrum(states, interval, 10 * climate.lags)
        for index, (density, correlation, spectrum) in enumerate(grid):
            edges = climate.mean[shown[index]] + climate.std[shown[index]] * np.linspace(
                -3.5, 3.5, 57
            )
            heights = _density(density, states[..., index], edges, label=name, **style)
            correlation.plot(interval * np.arange(len(memory)), memory[:, index], **style)
            spectrum.loglog(frequency[1:], power[1:, index].clip(1e-300), **style)
            if run is truth:
                density.set(ylabel=plain(names[index]), ylim=(0, 1.8 * heights.max()))
                spectrum.set_ylim(max(power[:, index].max(), 1e-200) * np.array([1e-7, 30]))
    for axes, title in zip(grid[0], ("density", "autocorrelation", "power spectrum"), strict=True):
        axes.set_title(title, fontsize=10)
    labels = (f"lag, {unit}", f"cycles per {unit[:-1]}") if unit else ("lag", "frequency")
    for axes, label in zip(grid[-1], ("value", *labels), strict=True):
        axes.set_xlabel(label)
    legend(figure, grid[0, 0])
    return Picture("Statistics", "Over all runs, for some of the variables.", figure)


def _space_time(runs: Runs) -> Picture:
    truth = next(iter(runs.values()))["state"]
    mean, spread = truth.mean(["member", "time"]), truth.std(["member", "time"]).clip(1e-12)
    figure, grid = panels(len(runs), 1, height=1.5 * len(runs) + 0.7, sharex=True)
    for axes, (name, run) in zip(grid[:, 0], runs.items(), strict=True):
        field = ((run["state"][0, :400] - mean) / spread).transpose("variable", "time")
        axes.pcolormesh(
            field["time"], 1 + np.arange(len(field)), field, cmap="RdBu_r", vmin=-2.5, vmax=2.5
        )
        axes.set_ylabel(f"{name}\nvariable")
    grid[-1, 0].set_xlabel("time")
    return Picture(
        "Every variable in time",
        "In the truth's standard deviations, from −2.5 (blue) to 2.5 (red).",
        figure,
    )
