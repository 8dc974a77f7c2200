"""Scoring a response closure for its report."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import xarray as xr

from statclosure.closures.response.base import ResponseModel
from statclosure.closures.response.evaluation import compare
from statclosure.errors import ExtrapolationWarning
from statclosure.report.page import Assessment, Occasion
from statclosure.report.response import response_report


def assess_response(model: ResponseModel, reference: xr.Dataset, occasion: Occasion) -> Assessment:
    with noting_extrapolation() as notes:
        comparison = compare(
            model,
            reference,
            baselines=occasion.baselines,
            members=occasion.members,
            seed=occasion.seed,
        )
    metrics, time = comparison.metrics(), reference["time"].values
    count = comparison.truth.sizes["scenario"]
    summary = (
        f"{model.system.name}, predicted from t = {time[0] + model.history_time:g} to {time[-1]:g} "
        f"in {count} scenario{'s' * (count > 1)} {occasion.source}."
    )
    if model.history_time:
        summary += " Before that, this model runs Monte Carlo, which is neither shown nor scored."
    page = {
        "title": occasion.title,
        "summary": summary,
        "notes": tuple(notes),
        "settings": occasion.settings,
    }
    return metrics, response_report(comparison, metrics, occasion.history, **page)


@contextmanager
def noting_extrapolation() -> Iterator[list[str]]:
    """Collect the warnings of extrapolation for a report, and give every warning as usual."""
    notes: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ExtrapolationWarning)
        yield notes
    for each in caught:
        warnings.warn(each.message, stacklevel=6)
    notes += dict.fromkeys(str(x.message) for x in caught if x.category is ExtrapolationWarning)
