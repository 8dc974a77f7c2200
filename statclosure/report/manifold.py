"""The report of a manifold closure: its climate beside the truth's and Galerkin's."""

from typing import Any

import numpy as np
import torch
import xarray as xr

from statclosure.closures.manifold.costs import Sums, angle, correlation, defect
from statclosure.closures.manifold.model import TUNED, ManifoldClosure
from statclosure.closures.manifold.parameterizations import monomials
from statclosure.closures.manifold.screening import climate_errors, run_like
from statclosure.errors import DivergenceError
from statclosure.report import climate
from statclosure.report.figures import CLOSURE, GUIDE, TRUTH, panels
from statclosure.report.page import Picture, Report, Table

_SCORES = {
    "mean_error": "Mean, in standard deviations",
    "std_error": "Standard deviation",
    "distribution_error": "Distribution",
    "autocorrelation_error": "Autocorrelation",
}
_MOST_CURVES = 6


def assess_manifold(
    model: ManifoldClosure, truth: xr.Dataset, **page: Any
) -> tuple[dict[str, Any], Report]:
    equations, polynomial = model.manifold()
    pair = [(equations, polynomial), (equations, torch.zeros_like(polynomial))]
    ours, galerkin = run_like(pair, truth, step=model.step, members=truth.sizes["member"])
    if ours is None:
        raise DivergenceError(
            "The closure blew up on the test runs. Resolve more modes, or give it more windows."
        )
    runs = {"truth": truth, "closure": ours} | ({} if galerkin is None else {"Galerkin": galerkin})
    errors = {name: climate_errors(run, truth) for name, run in runs.items()}

    modal = equations.to_modes(torch.tensor(truth["state"].values[:4]).flatten(0, 1))
    low, high = modal[:, : model.resolved], modal[:, model.resolved :]
    parameterized = monomials(low, polynomial.ndim - 1) @ polynomial.flatten(1).T
    metrics: dict[str, Any] = errors["closure"] | {
        "true_lyapunov_exponent": errors["truth"]["lyapunov_exponent"],
        "defect": float(defect(parameterized, high)),
        "correlation": float(correlation(parameterized, high).mean()),
        "std": {
            name: run["state"].std(["member", "time"]).to_series().to_dict()
            for name, run in runs.items()
        },
        "galerkin": errors.get("Galerkin"),
    }
    rows = [
        [name, *(f"{each[key]:.1%}" for key in _SCORES), f"{each['lyapunov_exponent']:.3g}"]
        for name, each in errors.items()
    ] + ([["Galerkin", *["diverged"] * 5]] if galerkin is None else [])
    caption = (
        "Errors are those of the worst variable. That of a distribution is its misplaced share."
    )
    sections: list[Picture | Table] = [
        Table("Errors", caption, ["Model", *_SCORES.values(), "Lyapunov exponent"], rows),
        *climate.pictures(runs),
        _diagnostics(model, Sums.of(modal, model.resolved), angle(parameterized, high)),
    ]
    exponents = [errors[name]["lyapunov_exponent"] for name in ("closure", "truth")]
    headlines = {
        "Worst error of a standard deviation": f"{metrics['std_error']:.1%}",
        "Lyapunov exponent (truth)": f"{exponents[0]:.3f} ({exponents[1]:.3f})",
        "Parameterization defect": f"{metrics['defect']:.2f}",
    }
    summary = (
        f"{model.resolved} of the {model.system.size} modes of {model.system.name} are resolved. "
        f"Statistics are from {truth.sizes['member']} runs that did not help to choose it."
    )
    return metrics, Report(summary=summary, headlines=headlines, sections=sections, **page)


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
        curves, at_choice = (
            sums.defect(forms(equations, grid[:, None])),
            sums.defect(forms(equations, chosen)),
        )
        for mode in range(min(len(chosen), _MOST_CURVES)):
            row[0].plot(
                grid, curves[:, mode], linewidth=1.1, label=f"mode {model.resolved + mode + 1}"
            )
        row[0].plot(
            chosen[:_MOST_CURVES],
            at_choice[:_MOST_CURVES],
            "o",
            color=CLOSURE["color"],
            label="chosen",
        )
        row[0].axhline(1, **GUIDE)
        row[0].set(xlabel="τ", ylabel="defect Qₙ", ylim=(0, 1.5))
        row[0].legend(fontsize=8, frameon=False, ncols=2)
    caption = "On the test runs, so each τ, tuned on one short window, need not be at the minimum."
    return Picture("The parameterization", caption, figure)
