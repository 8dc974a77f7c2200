"""Scoring a model of any family and reporting on it, in one call."""

import os
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd
import xarray as xr
from lightning import LightningDataModule

from statclosure.closures.closure import Closure, EvaluationOptions
from statclosure.errors import DivergenceError, InputError, PoorClosureWarning
from statclosure.files import PathLike
from statclosure.report.page import Report
from statclosure.report.verdict import blown_up

Reference: TypeAlias = (
    xr.Dataset | xr.DataArray | pd.DataFrame | PathLike | LightningDataModule | dict
)


def evaluate(
    model: Closure,
    reference: Reference,
    *,
    report: PathLike | None = None,
    history: pd.DataFrame | None = None,
    baselines: bool = True,
    members: int | None = None,
    lead: int = 12,
    seed: int = 0,
    table: PathLike | pd.DataFrame | None = None,
) -> dict[str, Any]:
    """Score a model against the truth.

    Args:
        model: any fitted closure.
        reference: a Dataset or a file: response statistics for a response closure, series for a
            multilayer model, and true runs for the others. An emulator takes `ResponseRuns`, their
            `split`, or scenarios in any form that they do.
        report: the HTML file to write, if any.
        history: what `fit` returned, for the report's learning curves.
        baselines: whether to score the simpler methods too.
        members: the size of the model's ensemble; by default the family's own.
        lead: the steps that a multilayer model's forecasts look ahead.
        seed: the source of the model's noise.
        table: the controls of an emulator's scenarios, if these do not hold them.

    Returns:
        The scores, as they stand in metrics.json. A closure that diverges has none but
        `diverged`, and a warning says so.
    """
    if not isinstance(model, Closure):
        raise InputError(f"evaluate needs a closure, not a {type(model).__name__}.")
    options = EvaluationOptions(history, baselines, members, lead, seed, table)
    page = report_on(model, reference, options)
    if page.scores.get("diverged") is True:  # The caller may never open the page.
        warnings.warn(page.verdict, PoorClosureWarning, stacklevel=2)
    if report:
        title = page.title or f"A closure of {model.subject} against its reference"
        replace(page, title=title).write(Path(report))
    return page.scores


def report_on(model: Closure, reference: Reference, options: EvaluationOptions) -> Report:
    if isinstance(reference, str | os.PathLike):
        reference = model.read_reference(Path(reference))
    try:
        report = model.evaluate(reference, options)
    except DivergenceError as error:  # That is a finding about the closure, in any family.
        said = blown_up(error, f"runs {options.source}", getattr(model, "advice_if_poor", ""))
        return Report({"diverged": True}, "There are no statistics to score.", verdict=said.text)
    if not isinstance(report, Report):
        raise InputError(f"{type(model).__name__}.evaluate must return a statclosure.Report.")
    return report
