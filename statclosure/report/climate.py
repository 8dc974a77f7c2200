"""Figures of long runs: the truth first, then each model."""

from typing import Any

import numpy as np
import xarray as xr

from statclosure.analysis.climate import autocorrelation, power_spectrum
from statclosure.report.figures import CLOSURE, DRIVER, TRUTH, legend, panels, plain
from statclosure.report.page import Picture

_STYLES: tuple[dict[str, Any], ...] = (TRUTH, CLOSURE, DRIVER | {"linewidth": 0.9})
_MOST_VARIABLES = 3


def pictures(runs: dict[str, xr.Dataset]) -> list[Picture]:
    return [_attractors(runs), _statistics(runs), _space_time(runs)]


def _attractors(runs: dict[str, xr.Dataset]) -> Picture:
    figure, (row,) = panels(1, len(runs), height=3.6, sharex=True, sharey=True)
    for axes, (name, run), style in zip(row, runs.items(), _STYLES, strict=False):
        first, second = run["state"].values[0, :, :2].T
        axes.plot(first, second, color=style["color"], linewidth=0.3)
        axes.set(title=name, xlabel=plain(run["variable"].values[0]))
        if axes is row[min(1, len(row) - 1)]:
            axes.autoscale_view()
            axes.set(xlim=axes.get_xlim(), ylim=axes.get_ylim())  # A poor third model may not fit.
    row[0].set_ylabel(plain(run["variable"].values[1]))
    return Picture("Attractor", "One run of each, projected on the first two variables.", figure)


def _statistics(runs: dict[str, xr.Dataset]) -> Picture:
    truth = next(iter(runs.values()))
    size, interval = truth.sizes["variable"], float(truth["time"][1] - truth["time"][0])
    shown = np.unique(
        np.linspace(min(1, size - _MOST_VARIABLES), size - 1, _MOST_VARIABLES).round().clip(0)
    ).astype(int)
    figure, grid = panels(len(shown), 3, height=2.2 * len(shown) + 0.8)
    lags = truth.sizes["time"] // 20
    for (name, run), style in zip(runs.items(), _STYLES, strict=False):
        states = run["state"].values[..., shown]
        memory, (frequency, power) = autocorrelation(states, lags), power_spectrum(states, interval)
        for index, (density, correlation, spectrum) in enumerate(grid):
            true = truth["state"].values[..., shown[index]]
            edges = true.mean() + true.std() * np.linspace(-3.5, 3.5, 57)
            counts = (
                np.histogram(states[..., index], edges)[0]
                / states[..., index].size
                / np.diff(edges)
            )
            density.plot((edges[1:] + edges[:-1]) / 2, counts, label=name, **style)
            correlation.plot(interval * np.arange(lags + 1), memory[:, index], **style)
            spectrum.loglog(frequency[1:], power[1:, index], **style)
            if run is truth:
                density.set(
                    ylabel=plain(truth["variable"].values[shown[index]]),
                    ylim=(0, 1.8 * counts.max()),
                )
                spectrum.set_ylim(power[:, index].max() * np.array([1e-7, 30]))
    for axes, title in zip(grid[0], ("density", "autocorrelation", "power spectrum"), strict=True):
        axes.set_title(title, fontsize=10)
    for axes, label in zip(grid[-1], ("value", "lag", "frequency"), strict=True):
        axes.set_xlabel(label)
    legend(figure, grid[0, 0])
    return Picture("Statistics", "Over all runs, for some of the variables.", figure)


def _space_time(runs: dict[str, xr.Dataset]) -> Picture:
    truth = next(iter(runs.values()))["state"]
    mean, spread = truth.mean(["member", "time"]), truth.std(["member", "time"]).clip(1e-12)
    figure, grid = panels(len(runs), 1, height=1.5 * len(runs) + 0.7, sharex=True)
    for axes, (name, run) in zip(grid[:, 0], runs.items(), strict=True):
        field = ((run["state"][0, :500] - mean) / spread).transpose("variable", "time")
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
