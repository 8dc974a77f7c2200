"""The report of a manifold closure: its climate beside the truth's and Galerkin's."""

from functools import partial
from typing import Any

import numpy as np
import torch
import xarray as xr

from statclosure.analysis.climate import norms
from statclosure.analysis.scores import angle, correlation, defect
from statclosure.closures.closure import EvaluationOptions, built_in_evaluation
from statclosure.closures.manifold.costs import Sums
from statclosure.closures.manifold.model import ManifoldClosure
from statclosure.closures.manifold.parameterizations import TUNED, QuasiStationary
from statclosure.closures.manifold.reduced import in_pieces
from statclosure.closures.manifold.screening import errors_against, run_like
from statclosure.data.trajectories.long_runs import runs_of
from statclosure.errors import DivergenceError
from statclosure.report import climate
from statclosure.report.figures import CLOSURE, GUIDE, TRUTH, panels
from statclosure.report.page import Picture, Report, Table
from statclosure.report.verdict import verdict

_MOST_CURVES, _MOST_STATES = 6, 20_000


@built_in_evaluation.register
def evaluate_manifold(
    model: ManifoldClosure, truth: xr.Dataset, asked: EvaluationOptions
) -> Report:
    system, (equations, polynomial) = model.system, model.manifold()
    truth = runs_of(truth, system.size, system.variables)
    options = model.solver | {"members": asked.members or max(truth.sizes["member"], 8)}
    runs = {"truth": truth, "closure": run_like((equations, polynomial), truth, **options)}
    diverged = []
    try:
        if asked.baselines:
            runs["Galerkin"] = run_like(
                (equations, QuasiStationary.forms(equations, torch.zeros(equations.unresolved))),
                truth,
                **options,
            )
    except DivergenceError:
        diverged.append("Galerkin")
    reference = model.climate(truth)
    errors = climate.errors_of(runs, reference)

    states = truth["state"].values.reshape(-1, system.size)
    modal = equations.to_modes(torch.tensor(states[:: -(-len(states) // _MOST_STATES)]))
    high = modal[:, model.resolved :]
    parameterized = in_pieces(
        partial(equations.parameterize, polynomial), modal[:, : model.resolved]
    )
    lengths = {
        name: norms(run["state"].values) * system.cell_size**0.5 for name, run in runs.items()
    }
    metrics: dict[str, Any] = errors["closure"] | {
        "true_lyapunov_exponent": errors["truth"].get("lyapunov_exponent"),
        "resolved": model.resolved,
        "step": model.step,
        "defect": float(defect(parameterized, high)),
        "correlation": float(correlation(parameterized, high).mean()),
        "std": climate.spreads(runs),
        "norm": {name: {"mean": x.mean(), "std": x.std()} for name, x in lengths.items()},
        "galerkin": errors.get("Galerkin"),
        "baselines": climate.baselines(errors, "closure"),
    }
    sections: list[Picture | Table] = [
        climate.error_table(errors, diverged),
        *climate.pictures(runs, reference),
        _diagnostics(model, Sums.of(modal, equations), angle(parameterized, high)),
    ]
    exponents = (metrics[name] for name in ("lyapunov_exponent", "true_lyapunov_exponent"))
    headlines = {
        "Worst error of a standard deviation": f"{metrics['std_error']:.1%}",
        "Errors in the mean and std of the norm": (
            f"{metrics['norm_mean_error']:.1%}, {metrics['norm_std_error']:.1%}"
        ),
        "Lyapunov exponent (truth)": "{} ({})".format(*map(climate.exponent_text, exponents)),
        "Parameterization defect": f"{metrics['defect']:.2f}",
    }
    summary = (
        f"{model.resolved} modes of {system.name} are resolved, and {equations.unresolved} "
        f"parameterized. The step is {model.step:g}. "
        f"Statistics are from {truth.sizes['member']} runs {asked.source}."
    )
    judged = errors_against(runs["closure"], truth, reference)
    said = verdict(judged, model.advice_if_poor, reference.std_noise())
    return Report(metrics, summary, headlines, sections, verdict=said.text)


def _diagnostics(model: ManifoldClosure, sums: Sums, angles: torch.Tensor) -> Picture:
    figure, (row,) = panels(1, 1 + (model.kind in TUNED), height=3.4)
    row[-1].hist(
        np.degrees(angles.numpy()), np.linspace(0, 180, 61), density=True, color=TRUTH["color"]
    )
    row[-1].set(
        xlabel="angle between the manifold and the true unresolved modes, degrees", ylabel="density"
    )
    if model.kind in TUNED:
        forms, equations = TUNED[model.kind].forms, model.manifold()[0]
        chosen = model.horizons.cpu().double()
        grid = torch.linspace(0, max(2 * float(chosen.max()), model.longest / 4), 150).double()
        curves = sums.defect(forms(equations, grid[:, None]))
        shown = np.unique(np.linspace(0, len(chosen) - 1, _MOST_CURVES).round().astype(int))
        for mode in shown:
            row[0].plot(
                grid, curves[:, mode], linewidth=1.1, label=f"mode {model.resolved + mode + 1}"
            )
        at_choice = sums.defect(forms(equations, chosen))
        row[0].plot(chosen[shown], at_choice[shown], "o", color=CLOSURE["color"], label="chosen")
        row[0].axhline(1, **GUIDE)
        row[0].set(xlabel="τ", ylabel="defect Qₙ", ylim=(0, 1.5))
        row[0].legend(fontsize=8, frameon=False, ncols=2)
    caption = (
        "Each τ was tuned on one short window and for the climate, so need not be the minimum."
    )
    return Picture("The parameterization", caption, figure)
