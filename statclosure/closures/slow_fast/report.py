"""The report of a slow-fast closure: its slow flow beside the truth's and the balance's alone."""

from contextlib import suppress
from typing import Any

import numpy as np
import torch
import xarray as xr

from statclosure.analysis.climate import Climate, sojourns
from statclosure.analysis.scores import angle, correlation, defect
from statclosure.closures.closure import EvaluationOptions, built_in_evaluation
from statclosure.closures.slow_fast.model import SlowFastClosure
from statclosure.data.trajectories.long_runs import runs_of
from statclosure.errors import DivergenceError
from statclosure.report import climate
from statclosure.report.figures import legend, panels, plain
from statclosure.report.page import Picture, Report, Table
from statclosure.report.verdict import verdict

_CLOSURE, _ALONE = "BE-SLO", "balance equation"
_SHOWN, _MOST_STATES = 2400, 100_000


@built_in_evaluation.register
@torch.no_grad()
def evaluate_slow_fast(
    model: SlowFastClosure, truth: xr.Dataset, asked: EvaluationOptions
) -> Report:
    truth = runs_of(truth, model.system.size, model.system.variables)
    states, time = torch.from_numpy(truth["state"].values), truth["time"].values
    slow = {"truth": states[..., model.balance.slow]}
    slow[_CLOSURE] = model(states[:, 0], time, seed=asked.seed)
    with suppress(DivergenceError):
        slow[_ALONE] = model(states[:, 0], time, waves=False)
    clock, unit = (time - time[0]) / (model.day or 1), "days" if model.day else "time units"
    runs = {name: model.as_run(each, clock) for name, each in slow.items()}
    lags = min(round(model.memory / (time[1] - time[0])), len(time) // 2)
    reference = Climate(slow["truth"].numpy(), lags=lags)
    errors, manifolds = climate.errors_of(runs, reference), _manifolds(model, states)
    metrics: dict[str, Any] = errors[_CLOSURE] | {
        "std": climate.spreads(runs),
        "balance_equation": errors.get(_ALONE),
        "baselines": climate.baselines(errors, _CLOSURE),
        "manifolds": manifolds,
    }
    headlines = {
        "Worst error of a standard deviation": f"{metrics['std_error']:.1%}",
        "Of an autocorrelation": f"{metrics['autocorrelation_error']:.2f}",
        "Of a distribution": f"{metrics['distribution_error']:.2f}",
    }
    sections: list[Picture | Table] = [
        climate.error_table(errors, [] if _ALONE in runs else [_ALONE]),
        climate.attractors(runs, shown=(-2, -1)[-len(model.names) :] * 2, most=8 * _SHOWN),
        _series(runs, unit),
        climate.statistics(runs, reference, unit=unit),
    ]
    if model.lobe is not None:
        stays = {name: clock[1] * _stays(model, run) for name, run in runs.items()}
        means = {name: float(x.mean()) if len(x) else None for name, x in stays.items()}
        metrics["mean_sojourn"] = means
        texts = ["none" if x is None else f"{x:.1f}" for x in (means[_CLOSURE], means["truth"])]
        headlines[f"Mean sojourn, {unit} (truth)"] = "{} ({})".format(*texts)
        sections.append(_sojourns(stays, unit))
    rows = [[name, *(f"{x:.3g}" for x in each.values())] for name, each in manifolds.items()]
    caption = "How well each gives the true x. A defect near 1 means that x is mostly waves."
    headings = ["Manifold", "Defect", "Correlation", "Angle, degrees"]
    sections.append(Table("Manifolds", caption, headings, rows))
    summary = f"Statistics are from {len(states)} runs of {clock[-1]:,.0f} {unit} {asked.source}."
    if not model.amplitude.any():
        summary += " The training runs were in balance, so the closure has no oscillators."
    said = verdict(errors[_CLOSURE], model.advice_if_poor, reference.std_noise())
    return Report(metrics, summary, headlines, sections, verdict=said.text)


def _stays(model: SlowFastClosure, run: xr.Dataset) -> np.ndarray:
    """None for runs that switch a few times and then settle in one lobe."""
    series = run["state"].values[..., model.lobe]
    late = sojourns(series[:, series.shape[1] // 2 :], model.threshold)
    return sojourns(series, model.threshold) if len(late) else late


def _manifolds(model: SlowFastClosure, states: torch.Tensor) -> dict[str, dict[str, float]]:
    states, balance = states[:, :: -(-states[..., 0].numel() // _MOST_STATES)], model.balance
    slow, true = states[..., balance.slow], states[..., balance.divergence]
    given = {"balance": balance(slow)[0], "quasi-geostrophic": balance.quasi_geostrophic(slow)[0]}
    return {
        name: {
            "defect": float(defect(waves, true)),
            "correlation": float(correlation(waves, true).mean()),
            "angle": float(angle(waves, true).mean().rad2deg()),
        }
        for name, waves in given.items()
    }


def _series(runs: climate.Runs, unit: str) -> Picture:
    shown = runs["truth"]["variable"].values[-2:]
    figure, grid = panels(len(runs), len(shown), height=1.6 * len(runs) + 0.7, sharey="col")
    for row, (name, run), style in zip(grid, runs.items(), climate.STYLES, strict=False):
        for axes, variable in zip(row, shown, strict=True):
            series = run["state"].sel(variable=variable)[0, :_SHOWN]
            axes.plot(series["time"], series, color=style["color"], linewidth=0.5)
            axes.set_title(f"{plain(variable)}: {name}", fontsize=9, loc="left")
            axes.set_xlabel(unit if axes in grid[-1] else "")
    return Picture("Bursts", "Fast waves ride on the slow flow, in bursts.", figure)


def _sojourns(stays: dict[str, np.ndarray], unit: str) -> Picture:
    figure, ((axes,),) = panels(1, 1, height=3.2)
    for (name, lengths), style in zip(stays.items(), climate.STYLES, strict=False):
        label = name if len(lengths) else f"{name}: never switches"
        longer = 1 - np.arange(len(lengths)) / max(len(lengths), 1)
        axes.plot(np.sort(lengths), longer, label=label, **style)
    axes.set(
        xlabel=f"length, {unit}", ylabel="share that last longer", yscale="log", ylim=(1e-3, 1)
    )
    legend(figure, axes)
    return Picture("Sojourns", "The time between switches from one lobe to the other.", figure)
