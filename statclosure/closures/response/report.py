"""The report of a response closure."""

from typing import Any

import xarray as xr

from statclosure.closures.closure import EvaluationOptions, built_in_evaluation
from statclosure.closures.response import figures as pictures
from statclosure.closures.response.base import ResponseModel
from statclosure.closures.response.evaluation import compare
from statclosure.closures.response.limits import noting_extrapolation
from statclosure.closures.response.verdict import CLOSURE_ADVICE, verdict_on
from statclosure.report.figures import learning_curves
from statclosure.report.page import Picture, Report, Table

_SCORES = {
    "mean_response": "Mean response error",
    "whole_mean_response": "With the unresolved mean",
    "energy_response": "Energy response error",
    "variance_rms": "RMS variance error",
}


@built_in_evaluation.register
def evaluate_response(
    model: ResponseModel, reference: xr.Dataset, asked: EvaluationOptions
) -> Report:
    with noting_extrapolation() as notes:
        comparison = compare(
            model, reference, baselines=asked.baselines, members=asked.members, seed=asked.seed
        )
    metrics, time, history = comparison.metrics(), reference["time"].values, asked.history
    count = comparison.truth.sizes["scenario"]
    summary = (
        f"{model.system.name}, predicted from t = {time[0] + model.history_time:g} to {time[-1]:g} "
        f"in {count} scenario{'s' * (count > 1)} {asked.source}."
    )
    if model.history_time:
        summary += " Before that, this model runs Monte Carlo, which is neither shown nor scored."
    shown = pictures.chosen(comparison.truth)
    truth, prediction = comparison.truth.isel(shown), comparison.prediction.isel(shown)
    scores = {key: title for key, title in _SCORES.items() if f"{key}_error" in metrics}
    sections: list[Picture | Table] = [pictures.responses(truth, prediction)]
    if pictures.is_field(truth["mean"]):
        sections.append(pictures.mean_fields(truth, prediction))
    if "variance" in prediction:
        sections.append(pictures.spectra(truth, prediction))
    sections.append(_error_table(metrics, scores))
    if comparison.baselines:
        others = {k: v.isel(shown) for k, v in comparison.baselines.items() if v is not None}
        sections += [
            _baseline_table(metrics, scores),
            pictures.baselines(truth, prediction, others),
        ]
    if history is not None and len(history):
        caption = "The loss cannot fall below the sampling noise of the data."
        sections.append(learning_curves(history, caption))
    headlines = {title: _percent(metrics[f"{key}_error"]) for key, title in scores.items()}
    if "coverage" in metrics:
        headlines["Means inside the 90% band"] = f"{metrics['coverage']:.0%}"
    return Report(metrics, summary, headlines, sections, notes, verdict_on(metrics, CLOSURE_ADVICE))


def _error_table(metrics: dict[str, Any], scores: dict[str, str]) -> Table:
    def cell(errors: dict[str, Any], key: str) -> str:
        noise = f" ({_percent(errors[f'{key}_noise'])})" if f"{key}_noise" in errors else ""
        return _percent(errors[f"{key}_error"]) + noise

    caption = (
        "A response error is ‖prediction − truth‖ / ‖truth − equilibrium‖, so it is large wherever "
        "there is hardly any response. The variance error is relative to each mode's equilibrium."
    )
    if "whole_mean_response" in scores:
        caption += (
            " The first column keeps to the model's mean modes; the second is the whole field."
        )
    if "mean_response_noise" in metrics:
        caption += " In brackets: what the truth's sampling noise alone would give."
    named = [("all together", metrics), *metrics["scenarios"].items()]
    rows = [[name, *(cell(errors, key) for key in scores)] for name, errors in named]
    return Table("Errors", caption, ["Scenario", *scores.values()], rows)


def _baseline_table(metrics: dict[str, Any], scores: dict[str, str]) -> Table:
    rows = [
        [name, *(_percent(errors[f"{key}_error"]) if errors else "diverged" for key in scores)]
        for name, errors in ({"this closure": metrics} | metrics["baselines"]).items()
    ]
    caption = "The same scenarios, all together, by methods that need no training."
    return Table("Baselines", caption, ["Method", *scores.values()], rows)


def _percent(value: float | None) -> str:
    return "no response" if value is None else f"{value:.2%}"
