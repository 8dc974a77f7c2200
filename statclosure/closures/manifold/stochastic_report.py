"""The report of a steady state's manifold: beside the full system, under the same noise."""

from contextlib import suppress
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from statclosure.analysis.eigenmodes import modes_at
from statclosure.analysis.fokker_planck import stationary_density
from statclosure.closures.closure import EvaluationOptions, built_in_evaluation
from statclosure.closures.manifold import evaluation
from statclosure.closures.manifold.following import amplitude_verdict
from statclosure.closures.manifold.stochastic_model import StochasticManifoldClosure
from statclosure.data.trajectories.long_runs import runs_of
from statclosure.errors import InputError, StatclosureError
from statclosure.report.figures import BAND, CLOSURE, DRIVER, GUIDE, TRUTH, legend, panels, plain
from statclosure.report.page import Picture, Report, Table
from statclosure.systems import QuadraticSystem

_EIGENVALUES, _PATHS, _SWEPT = 20, 3, 4


@built_in_evaluation.register
@torch.no_grad()
def evaluate_stochastic_manifold(
    model: StochasticManifoldClosure, truth: xr.Dataset, asked: EvaluationOptions
) -> Report:
    system, truth = model.system, runs_of(truth, model.system.size, model.system.variables)
    pair, time = evaluation.side_by_side(model, truth), truth["time"].values
    (true_mean, true_std), (mean, std) = ((x.mean(), x.std()) for x in (pair.true, pair.closure))
    metrics: dict[str, Any] = {
        "noise": pair.noise.get("noise", 0.0),
        "amplitude_mean_error": abs(mean / true_mean - 1),
        "amplitude_std_error": abs(std / true_std - 1),
        "amplitude": {"truth": _moments(pair.true), "closure": _moments(pair.closure)},
        "defect": pair.defect,
        "defect_without_memory": pair.frozen_defect,
    }
    headlines = {
        "Error in the amplitude's mean": f"{metrics['amplitude_mean_error']:.2%}",
        "In its standard deviation": f"{metrics['amplitude_std_error']:.2%}",
        "Parameterization defect": f"{pair.defect:.2g}",
    }
    sections: list[Picture | Table] = [_fields(system, pair.fields), _paths(time, pair)]
    notes = []
    if pair.noise:
        ensemble = evaluation.stationary_amplitudes(
            model, pair, time, asked.members or 512, asked.seed
        )
        metrics["amplitude"]["stationary closure"] = _moments(ensemble)
        density = None
        if model.resolved == 1:
            try:
                density = _density(model, ensemble, **pair.noise)
            except InputError as error:
                notes.append(str(error))
        sections.append(_histogram(pair.true, ensemble, density))
    rows = [
        [name, *(f"{x[key]:.4g} ± {x[key + '_error']:.2g}" for key in ("mean", "std"))]
        for name, x in metrics["amplitude"].items()
    ]
    caption = "With sampling errors. The first two share their noise, and so those errors too."
    sections.append(Table("Amplitude", caption, ["Runs", "Mean", "Standard deviation"], rows))
    sections.append(_spectrum(model))
    if asked.baselines and (steady := _steady_amplitudes(model)):
        metrics["steady_amplitudes"] = steady
        sections.append(_against_parameter(system, steady))
    summary = (
        f"{system.name} has {system.size:,} variables, and the closure resolves {model.resolved}. "
        f"It follows {len(pair.true)} runs {asked.source}. Their noise is {metrics['noise']:g}."
    )
    said = amplitude_verdict(pair.true, pair.closure)
    return Report(metrics, summary, headlines, sections, notes, verdict=said.text)


def _moments(amplitudes: np.ndarray) -> dict[str, float]:
    """Their errors are from the scatter among members."""
    mean, std, root = amplitudes.mean(), amplitudes.std(), max(len(amplitudes) - 1, 1) ** 0.5
    squares = np.square(amplitudes - mean).mean(axis=1)
    errors = {
        "mean_error": amplitudes.mean(axis=1).std(),
        "std_error": squares.std() / (2 * std or 1),
    }
    return {"mean": float(mean), "std": float(std)} | {
        k: float(x / root) for k, x in errors.items()
    }


def _density(
    model: StochasticManifoldClosure, ensemble: np.ndarray, **noise: Any
) -> tuple[np.ndarray, np.ndarray]:
    system = model.reduced(0.0)[1]

    def drift(amplitude: np.ndarray) -> np.ndarray:
        return (
            system(0.0, torch.from_numpy(amplitude[:, None]).to(model.centre))[:, 0].cpu().numpy()
        )

    return stationary_density(drift, largest=1.05 * ensemble.flat[abs(ensemble).argmax()], **noise)


def _steady_amplitudes(model: StochasticManifoldClosure) -> list[dict[str, float]]:
    rows = []
    for factor in np.linspace(1, model.sweep, _SWEPT).tolist() if model.sweep else ():
        with suppress(StatclosureError):
            if varied := model.system.varied(factor):
                value, system = varied
                rows.append({"parameter": value} | evaluation.steady_amplitudes(model, system))
    return rows


def _fields(system: QuadraticSystem, fields: Tensor) -> Picture:
    scale, unit = system.physical_unit
    true, ours = scale * fields.numpy()
    shown = {"truth": true, "closure": ours, "difference": ours - true}
    if len(system.grid) != 2:
        figure, ((axes,),) = panels(1, 1, height=3.2)
        for (name, values), style in zip(shown.items(), (TRUTH, CLOSURE, DRIVER), strict=True):
            axes.plot(values, label=name, marker=".", **style)
        axes.set(xlabel="variable", ylabel="mean")
        legend(figure, axes)
        return Picture("Mean state", "Over all runs and times.", figure)
    figure, (row,) = panels(1, 3, height=3.3, sharey=True)
    (up, rows), (across, columns) = system.grid.items()
    for axes, (name, values) in zip(row, shown.items(), strict=True):
        most = abs(values if name == "difference" else true).max() or 1.0
        levels, field = most * np.linspace(-1, 1, 22), values.reshape(len(rows), -1)
        filled = axes.contourf(columns, rows, field, levels, cmap="RdBu_r", extend="both")
        figure.colorbar(filled, label=unit, format="%.2g", ticks=most * np.linspace(-1, 1, 5))
        axes.set(title=name, xlabel=across, aspect="equal")
    row[0].set_ylabel(up)
    return Picture(
        "Mean state", "Over all runs and times. The difference has its own scale.", figure
    )


def _paths(time: np.ndarray, pair: evaluation.Pair) -> Picture:
    figure, ((axes,),) = panels(1, 1, height=3.2)
    for name, paths, style in (("truth", pair.true, TRUTH), ("closure", pair.closure, CLOSURE)):
        axes.plot(time, paths[:_PATHS].T, **style)[0].set_label(name)
    axes.set(xlabel="time", ylabel="amplitude of the leading mode")
    legend(figure, axes)
    return Picture("Paths", "The closure is given each true run's start and its noise.", figure)


def _histogram(
    true: np.ndarray, ensemble: np.ndarray, density: tuple[np.ndarray, np.ndarray] | None
) -> Picture:
    figure, ((axes,),) = panels(1, 1, height=3.4)
    edges = np.histogram_bin_edges(ensemble, 50)
    axes.hist(true.ravel(), edges[::2], density=True, label="truth, a few short runs", **BAND)
    axes.hist(ensemble.ravel(), edges, density=True, histtype="step", label="closure", **CLOSURE)
    axes.set(xlabel="amplitude", ylabel="density", xlim=edges[[0, -1]], ylim=axes.get_ylim())
    if density:
        axes.plot(*density, label="exact density", **TRUTH)
    legend(figure, axes)
    caption = "The exact density solves the Fokker-Planck equation with the memory at its mean."
    return Picture("Histogram", caption, figure)


def _spectrum(model: StochasticManifoldClosure) -> Picture:
    count = min(max(_EIGENVALUES, model.resolved), model.system.size)
    values = modes_at(model.system, model.manifold()[0].centre, count).values.numpy()
    figure, ((axes,),) = panels(1, 1, height=3.2)
    parts = {"resolved": values[: model.resolved], "others": values[model.resolved :]}
    for (name, part), style in zip(parts.items(), (CLOSURE, TRUTH), strict=True):
        axes.plot(part.real, part.imag, "o", color=style["color"], label=name)
    axes.axvline(0, **GUIDE)
    axes.set(xlabel="growth rate", ylabel="frequency")
    legend(figure, axes)
    return Picture("Spectrum", "The leading eigenvalues of the steady state.", figure)


def _against_parameter(system: QuadraticSystem, rows: list[dict[str, float]]) -> Picture:
    figure, ((axes,),) = panels(1, 1, height=3.4)
    for name, style in zip(list(rows[0])[1:], (TRUTH, CLOSURE, DRIVER), strict=True):
        values = [(row["parameter"], row[name]) for row in rows]
        axes.plot(*np.transpose(values), marker="o", label=name, **style)
    axes.set(xlabel=plain(system.control and system.control.name), ylabel="steady amplitude")
    legend(figure, axes)
    return Picture(
        "Away from onset", "Without noise. Each closure is built anew at each value.", figure
    )
