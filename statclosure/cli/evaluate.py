"""`statclosure evaluate`."""

import warnings
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr
from omegaconf import DictConfig

from statclosure.cli import config
from statclosure.cli.outputs import first_free, require_no_results, write_metrics
from statclosure.closures.loading import load
from statclosure.closures.response.evaluation import compare
from statclosure.data.statistics import read_statistics
from statclosure.errors import ExtrapolationWarning, InputError
from statclosure.report.page import Report
from statclosure.report.response import response_report


def run(settings: DictConfig) -> None:
    if not settings.reference:
        raise InputError("evaluate needs reference=FILE: the statistics to compare with.")
    folder = Path(settings.out or first_free(Path("runs/evaluation"))).expanduser()
    require_no_results(folder)
    metrics, report = assess(
        load(settings.checkpoint),
        read_statistics(settings.reference),
        title=f"{settings.checkpoint} against {Path(settings.reference).name}",
        source="of the reference",
        settings=config.as_yaml(settings),
        members=settings.members,
        seed=settings.seed,
    )
    report.write(folder / "report.html")
    write_metrics(metrics, folder)
    announce(report, folder)


def assess(
    model: Any,
    reference: xr.Dataset,
    history: pd.DataFrame | None = None,
    *,
    title: str,
    source: str,
    settings: str,
    **options: Any,
) -> tuple[dict[str, Any], Report]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ExtrapolationWarning)
        comparison = compare(model, reference, **options)
    for each in caught:
        warnings.warn(each.message, stacklevel=2)
    metrics, time = comparison.metrics(), reference["time"].values
    summary = (
        f"{model.system.name}, predicted from t = {time[0]:g} to {time[-1]:g} in "
        f"{reference.sizes['scenario']} scenario(s) {source}."
    )
    notes = tuple(str(each.message) for each in caught if each.category is ExtrapolationWarning)
    page = {"title": title, "summary": summary, "notes": notes, "settings": settings}
    return metrics, response_report(
        comparison.truth, comparison.prediction, metrics, history, **page
    )


def announce(report: Report, folder: Path) -> None:
    for name, value in report.headlines.items():
        print(f"{name}: {value}")
    print(f"Report: {folder / 'report.html'}")
