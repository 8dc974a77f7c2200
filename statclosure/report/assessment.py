"""Scoring a model and reporting on it, in one call."""

import warnings
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from statclosure.closures.response.base import ResponseModel
from statclosure.closures.response.evaluation import compare
from statclosure.data.statistics import read_statistics
from statclosure.errors import ExtrapolationWarning, InputError
from statclosure.files import PathLike
from statclosure.report.page import Report
from statclosure.report.response import response_report


def evaluate(
    model: ResponseModel,
    reference: xr.Dataset | PathLike,
    *,
    report: PathLike | None = None,
    history: pd.DataFrame | None = None,
    baselines: bool = True,
    members: int | None = None,
    seed: int = 0,
) -> dict[str, Any]:
    """The errors of `model` on response statistics, as they stand in metrics.json.

    Args:
        report: the HTML file to write, if any.
        history: what `fit` returned, for the report's learning curves.
        baselines: whether to score the methods that need no training too.
    """
    if not isinstance(model, ResponseModel):
        raise InputError(f"evaluate needs a response closure, not a {type(model).__name__}.")
    reference = reference if isinstance(reference, xr.Dataset) else read_statistics(reference)
    options: dict[str, Any] = {"baselines": baselines, "members": members, "seed": seed}
    title = f"Response closure of {model.system.name}"
    metrics, page = assess(
        model, reference, history, title=title, source="of the reference", **options
    )
    if report:
        page.write(Path(report))
    return metrics


def assess(
    model: ResponseModel,
    reference: xr.Dataset,
    history: pd.DataFrame | None = None,
    *,
    title: str,
    source: str,
    settings: str = "",
    **options: Any,
) -> tuple[dict[str, Any], Report]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ExtrapolationWarning)
        comparison = compare(model, reference, **options)
    for each in caught:
        warnings.warn(each.message, stacklevel=3)
    metrics, time, count = (
        comparison.metrics(),
        reference["time"].values,
        comparison.truth.sizes["scenario"],
    )
    summary = (
        f"{model.system.name}, predicted from t = {time[0] + model.history_time:g} to {time[-1]:g} "
        f"in {count} scenario{'s' * (count > 1)} {source}."
    )
    if model.history_time:
        summary += " Before that, this model runs Monte Carlo, which is neither shown nor scored."
    notes = tuple(str(each.message) for each in caught if each.category is ExtrapolationWarning)
    page = {"title": title, "summary": summary, "notes": notes, "settings": settings}
    return metrics, response_report(comparison, metrics, history, **page)
