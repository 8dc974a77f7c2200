"""`statclosure evaluate`."""

from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from statclosure.cli import config
from statclosure.cli.outputs import first_free, require_no_results, write_metrics
from statclosure.closures.loading import load
from statclosure.errors import InputError
from statclosure.report.assessment import assess
from statclosure.report.page import Occasion, Report


def run(settings: DictConfig) -> None:
    if not settings.reference:
        raise InputError(
            "evaluate needs reference=FILE: the statistics, runs or series to compare with."
        )
    folder = Path(settings.out or first_free(Path("runs/evaluation"))).expanduser()
    require_no_results(folder)
    occasion = Occasion(
        f"{settings.checkpoint} against {Path(settings.reference).name}",
        settings=config.as_yaml(settings),
        baselines=settings.baselines,
        members=settings.members,
        lead=settings.lead,
        seed=settings.seed,
        table=settings.table,
    )
    metrics, report = assess(
        load(settings.checkpoint, settings.device), settings.reference, occasion
    )
    publish(metrics, report, folder)


def publish(metrics: dict[str, Any], report: Report, folder: Path) -> None:
    report.write(folder / "report.html")
    write_metrics(metrics, folder)
    announce(report, folder)


def announce(report: Report, folder: Path) -> None:
    for name, value in report.headlines.items():
        print(f"{name}: {value}")
    print(f"Report: {folder / 'report.html'}")
