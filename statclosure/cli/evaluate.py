"""`statclosure evaluate`."""

from dataclasses import replace
from pathlib import Path

from omegaconf import DictConfig

from statclosure.cli import config
from statclosure.cli.outputs import first_free, require_no_results, write_metrics
from statclosure.closures.closure import EvaluationOptions
from statclosure.closures.evaluation import report_on
from statclosure.closures.loading import load
from statclosure.errors import InputError
from statclosure.report.page import Report


def run(settings: DictConfig) -> None:
    if not settings.reference:
        raise InputError(
            "evaluate needs reference=FILE: the statistics, runs or series to compare with."
        )
    folder = Path(settings.out or first_free(Path("runs/evaluation"))).expanduser()
    require_no_results(folder)
    asked = EvaluationOptions(
        **{x: settings[x] for x in ("baselines", "members", "lead", "seed", "table")}
    )
    model = config.compiled_if_asked(load(settings.checkpoint, settings.device), settings)
    report = report_on(model, settings.reference, asked)
    publish(
        report, f"{settings.checkpoint} against {Path(settings.reference).name}", settings, folder
    )


def publish(report: Report, title: str, settings: DictConfig, folder: Path) -> None:
    """metrics.json comes last, since it marks the work as finished."""
    replace(report, title=title, settings=config.as_yaml(settings)).write(folder / "report.html")
    write_metrics(report.scores, folder)
    if report.verdict:
        print(report.verdict)
    for name, value in report.headlines.items():
        print(f"{name}: {value}")
    print(f"Report: {folder / 'report.html'}")
