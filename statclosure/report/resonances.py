"""The report of a series' resonances, and of how much they depend on the partition."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from statclosure.analysis.climate import autocorrelation, power_spectrum
from statclosure.analysis.resonances import Resonances, embedded
from statclosure.report.figures import CLOSURE, DRIVER, GUIDE, TRUTH, legend, panels, plain
from statclosure.report.page import Picture, Report, Table

_LISTED, _DRAWN, _MOST_VARIABLES, _MOST_POINTS = 8, 40, 3, 20_000


def resonances_report(
    partitions: Sequence[Resonances],
    record: np.ndarray,
    names: list[str],
    unit: str,
) -> Report:
    """`partitions` go from the finest to the coarsest, and `record` is standardised."""
    finest, coarser = partitions[:2]
    listed = np.flatnonzero(finest.values.imag >= 0)[:_LISTED]
    moved, dominant = finest.distance(coarser), finest.dominant()
    entries = [
        _described(finest.values[n])
        | {"variance_share": float((1 + (finest.values[n].imag > 0)) * finest.weights[n, 0].real)}
        | {"partition_dependence": float(moved[n])}
        for n in listed
    ]
    metrics: dict[str, Any] = {
        "time_unit": unit,
        "cells": len(finest.centres),
        "lag": finest.lag,
        "delay": finest.delay,
        "dominant": _described(dominant),
        "partition_dependence": float(moved[abs(finest.values - dominant).argmin()]),
        "resonances": entries,
        "partitions": [{"cells": len(x.centres)} | _described(x.dominant()) for x in partitions],
    }
    headlines = {
        f"Dominant frequency, cycles per {unit}": f"{metrics['dominant']['frequency']:.4g}",
        f"Its decay rate, per {unit}": f"{-dominant.real:.3g}",
        "Its change with half the cells": f"{metrics['partition_dependence']:.1%}",
    }
    headings = ["Decay rate", "Frequency", f"Share of the variance of {names[0]}", "Change"]
    rows = [
        [f"{decay:.4g}", f"{frequency:.4g}", f"{share:.1%}", f"{change:.1%}"]
        for decay, frequency, share, change in (each.values() for each in entries)
    ]
    caption = (
        "The change is the distance to the nearest resonance on half the cells, over its size."
    )
    sections: list[Picture | Table] = [
        _plane(partitions, embedded(record, finest.delay), unit),
        _rebuilt(finest, record, names, unit),
        Table("The slowest resonances", caption, headings, rows),
    ]
    summary = (
        f"A Markov matrix on {len(finest.centres)} cells, at a lag of {finest.lag} samples. "
        "Coarse cells blur the motion, so frequencies are more certain than decay rates."
    )
    return Report(metrics, summary, headlines, sections)


def _described(value: complex) -> dict[str, float]:
    return {"decay_rate": float(-value.real), "frequency": float(value.imag / (2 * np.pi))}


def _plane(partitions: Sequence[Resonances], points: np.ndarray, unit: str) -> Picture:
    figure, ((cells, plane),) = panels(1, 2, height=4.6)
    points, centres = points[:: -(-len(points) // _MOST_POINTS)], partitions[0].centres
    if points.shape[1] > 1:
        cells.plot(*points[:, :2].T, ".", color=GUIDE["color"], markersize=1)
        cells.plot(*centres[:, :2].T, ".", color=CLOSURE["color"], markersize=4)
        cells.set(xlabel="first coordinate, standardised", ylabel="second coordinate")
    else:
        cells.hist(points[:, 0], 50, density=True, color=GUIDE["color"])
        cells.plot(centres[:, 0], 0 * centres[:, 0], "|", color=CLOSURE["color"], markersize=16)
        cells.set(xlabel="value, standardised", ylabel="density")
    for each, style, marker in zip(partitions, (CLOSURE, DRIVER, GUIDE), "o+x", strict=False):
        values, label = np.r_[0, each.values[:_DRAWN]], f"{len(each.centres)} cells"
        plane.plot(
            values.real, values.imag / (2 * np.pi), marker, color=style["color"], label=label
        )
    plane.set(xlabel=f"growth rate, per {unit}", ylabel=f"frequency, cycles per {unit}")
    legend(figure, plane)
    caption = "The series with the centres of its cells, and the resonances on three partitions."
    return Picture("Resonances", caption, figure)


def _rebuilt(found: Resonances, record: np.ndarray, names: list[str], unit: str) -> Picture:
    names = names[:_MOST_VARIABLES]
    figure, grid = panels(len(names), 2, height=2.3 * len(names) + 0.8)
    lags = int(np.clip(4 / -found.dominant().real / found.interval, 10, len(record) // 4))
    time, memory = found.interval * np.arange(lags + 1), autocorrelation(record[None], lags)
    frequency, power = power_spectrum(record[None], found.interval, max(4 * lags, 64))
    for index, (correlation, spectrum) in enumerate(grid):
        correlation.plot(time, memory[:, index], label="series", **TRUTH)
        rebuilt = found.autocorrelation(time)[:, index]
        correlation.plot(time, rebuilt, label="from the resonances", **CLOSURE)
        spectrum.semilogy(frequency[1:], power[1:, index], **TRUTH)
        spectrum.semilogy(frequency[1:], found.power_spectrum(frequency[1:])[:, index], **CLOSURE)
        spectrum.set_ylim(power[:, index].max() * np.array([1e-5, 5]))
        correlation.set_ylabel(plain(names[index]))
    for axes, label in zip(grid[-1], (f"lag, {unit}s", f"cycles per {unit}"), strict=True):
        axes.set_xlabel(label)
    legend(figure, grid[0, 0])
    return Picture("Autocorrelation and spectrum", "Measured, and rebuilt.", figure)
