"""The report of a manifold with memory: its climate beside the truth's and the manifold's own."""

from contextlib import suppress

import torch
import xarray as xr

from statclosure.closures.closure import EvaluationOptions, built_in_evaluation
from statclosure.closures.memory.model import MemoryClosure
from statclosure.data.trajectories.long_runs import runs_of
from statclosure.errors import DivergenceError
from statclosure.report import climate
from statclosure.report.page import Picture, Report, Table
from statclosure.report.verdict import verdict

_ALONE = "manifold alone"


@built_in_evaluation.register
@torch.no_grad()
def evaluate_memory(model: MemoryClosure, truth: xr.Dataset, asked: EvaluationOptions) -> Report:
    truth = runs_of(truth, model.system.size, model.system.variables)
    truth, time = truth[["state"]], truth["time"].values
    starts = torch.tensor(truth["state"].values[:, 0])
    runs = {"truth": truth, "closure": model.as_run(model(starts, time, seed=asked.seed), time)}
    with suppress(DivergenceError):
        runs[_ALONE] = model.as_run(model.manifold(starts, time, seed=asked.seed), time)
    reference = model.manifold.climate(truth)
    errors = climate.errors_of(runs, reference)
    metrics = errors["closure"] | {"std": climate.spreads(runs), "manifold": errors.get(_ALONE)}
    metrics["baselines"] = climate.baselines(errors, "closure")
    headlines = {
        f"Worst error of a standard deviation: {name}": f"{errors[name]['std_error']:.1%}"
        for name in list(runs)[1:]
    }
    summary = (
        f"The residual of {model.manifold.resolved} resolved modes has {model.memory.levels} "
        f"hidden levels. Statistics are from {len(starts)} runs {asked.source}."
    )
    table = climate.error_table(errors, [] if _ALONE in runs else [_ALONE])
    sections: list[Picture | Table] = [table, *climate.pictures(runs, reference)]
    said = verdict(errors["closure"], model.advice_if_poor, reference.std_noise())
    return Report(metrics, summary, headlines, sections, verdict=said.text)
