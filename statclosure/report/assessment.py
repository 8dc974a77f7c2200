"""Scoring a model of any family and reporting on it, in one call."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from statclosure.closures.closure import Closure
from statclosure.closures.manifold.model import ManifoldClosure
from statclosure.closures.response.base import ResponseModel
from statclosure.data.statistics import read_statistics
from statclosure.data.trajectories import read_runs
from statclosure.errors import InputError
from statclosure.files import PathLike
from statclosure.report.manifold import assess_manifold
from statclosure.report.page import Assessment, Occasion
from statclosure.report.response_assessment import assess_response


class _Family(NamedTuple):
    read: Callable[[PathLike], xr.Dataset]
    assess: Callable[[Any, xr.Dataset, Occasion], Assessment]


_FAMILIES: dict[type[Closure], _Family] = {
    ResponseModel: _Family(read_statistics, assess_response),
    ManifoldClosure: _Family(read_runs, assess_manifold),
}


def evaluate(
    model: Closure,
    reference: xr.Dataset | PathLike,
    *,
    report: PathLike | None = None,
    history: pd.DataFrame | None = None,
    baselines: bool = True,
    members: int | None = None,
    seed: int = 0,
) -> dict[str, Any]:
    """The errors of `model`, as they stand in metrics.json.

    Args:
        reference: response statistics for a response closure, and true runs for the others.
        report: the HTML file to write, if any.
        history: what `fit` returned, for the report's learning curves.
        baselines: whether to score the simpler methods too.
    """
    occasion = Occasion(
        "A closure against its reference",
        history=history,
        baselines=baselines,
        members=members,
        seed=seed,
    )
    metrics, page = assess(model, reference, occasion)
    if report:
        page.write(Path(report))
    return metrics


def assess(model: Closure, reference: xr.Dataset | PathLike, occasion: Occasion) -> Assessment:
    for kind, family in _FAMILIES.items():
        if isinstance(model, kind):
            truth = reference if isinstance(reference, xr.Dataset) else family.read(reference)
            return family.assess(model, truth, occasion)
    raise InputError(f"evaluate needs a closure, not a {type(model).__name__}.")
