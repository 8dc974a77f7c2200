"""Scoring a model of any family and reporting on it, in one call."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from statclosure.closures.closure import Closure
from statclosure.closures.manifold.model import ManifoldClosure
from statclosure.closures.manifold.stochastic_model import StochasticManifoldClosure
from statclosure.closures.memory import MemoryClosure
from statclosure.closures.multilayer.model import MultilayerClosure
from statclosure.closures.response.base import ResponseModel
from statclosure.closures.response.emulator.model import ResponseEmulator
from statclosure.closures.slow_fast.model import SlowFastClosure
from statclosure.data.series.reading import read_series
from statclosure.data.statistics import read_statistics
from statclosure.data.trajectories import read_runs
from statclosure.errors import InputError
from statclosure.files import PathLike
from statclosure.report.emulator import assess_emulator
from statclosure.report.manifold import assess_manifold
from statclosure.report.memory import assess_memory
from statclosure.report.multilayer import assess_multilayer
from statclosure.report.page import Assessment, Occasion
from statclosure.report.response_assessment import assess_response
from statclosure.report.slow_fast import assess_slow_fast
from statclosure.report.stochastic_manifold import assess_stochastic_manifold


class _Family(NamedTuple):
    read: Callable[[PathLike], Any]
    assess: Callable[[Any, xr.Dataset, Occasion], Assessment]


_FAMILIES: dict[type[Closure], _Family] = {
    ResponseModel: _Family(read_statistics, assess_response),
    ResponseEmulator: _Family(Path, assess_emulator),  # Only the model knows what is a control.
    ManifoldClosure: _Family(read_runs, assess_manifold),
    StochasticManifoldClosure: _Family(read_runs, assess_stochastic_manifold),
    MemoryClosure: _Family(read_runs, assess_memory),
    SlowFastClosure: _Family(read_runs, assess_slow_fast),
    MultilayerClosure: _Family(partial(read_series, gaps="split"), assess_multilayer),
}


def evaluate(
    model: Closure,
    reference: Any,
    *,
    report: PathLike | None = None,
    history: pd.DataFrame | None = None,
    baselines: bool = True,
    members: int | None = None,
    lead: int = 12,
    seed: int = 0,
    table: PathLike | pd.DataFrame | None = None,
) -> dict[str, Any]:
    """The errors of `model`, as they stand in metrics.json.

    Args:
        reference: a Dataset or a file: response statistics for a response closure, series for a
            multilayer model, and true runs for the others. An emulator takes `ResponseRuns`, their
            `split`, or scenarios in any form that they do.
        report: the HTML file to write, if any.
        history: what `fit` returned, for the report's learning curves.
        baselines: whether to score the simpler methods too.
        lead: the steps that a multilayer model's hindcasts look ahead.
        table: the controls of an emulator's scenarios, if these do not hold them.
    """
    occasion = Occasion(
        f"A closure of {model.subject} against its reference" if isinstance(model, Closure) else "",
        history=history,
        baselines=baselines,
        members=members,
        lead=lead,
        seed=seed,
        table=table,
    )
    metrics, page = assess(model, reference, occasion)
    if report:
        page.write(Path(report))
    return metrics


def assess(model: Closure, reference: Any, occasion: Occasion) -> Assessment:
    for kind, family in _FAMILIES.items():
        if isinstance(model, kind):
            truth = (
                family.read(reference) if isinstance(reference, str | os.PathLike) else reference
            )
            return family.assess(model, truth, occasion)
    raise InputError(f"evaluate needs a closure, not a {type(model).__name__}.")
