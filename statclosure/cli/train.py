"""`statclosure train`."""

from pathlib import Path
from typing import Any

import pandas as pd
from omegaconf import DictConfig, OmegaConf

from statclosure.cli import config
from statclosure.cli.evaluate import announce, assess
from statclosure.cli.outputs import claimed, first_free, require_no_results, write_metrics
from statclosure.cli.tracking import tracked
from statclosure.closures.training import RESUME_FILE, fit, make_trainer
from statclosure.data.netcdf import write_netcdf
from statclosure.errors import InputError
from statclosure.files import write_text

FAILURE_FILE = "FAILED.txt"
# Settings that may change between an interrupted run and its continuation.
_INCIDENTAL = ("out", "logger", "save_every")


def run(settings: DictConfig) -> None:
    if settings.out:
        train(settings, Path(settings.out).expanduser())
        return

    def is_taken(folder: Path) -> bool:
        return folder.exists() and (is_finished(folder) or not holds_run_of(folder, settings))

    train(settings, first_free(Path("runs") / settings.name, is_taken))


def train(settings: DictConfig, folder: Path) -> None:
    """Run one job in `folder`, or continue it there."""
    _require_usable(folder, settings)
    data = config.build(settings, "data", config.build(settings, "system"))
    make_trainer(
        **config.as_plain(settings.trainer)
    )  # A wrong option should not cost a simulation.
    with claimed(folder):
        write_text(folder / "config.yaml", config.as_yaml(settings))
        (folder / FAILURE_FILE).unlink(missing_ok=True)
        try:
            _train(settings, data, folder)
        except Exception as error:
            mark_failed(folder, error)
            raise


def mark_failed(folder: Path, error: Exception) -> None:
    write_text(folder / FAILURE_FILE, f"{error}\n")


def is_finished(folder: Path) -> bool:
    return (folder / "metrics.json").exists()


def holds_run_of(folder: Path, settings: DictConfig) -> bool:
    try:
        earlier = OmegaConf.load(folder / "config.yaml")
    except Exception:  # Whatever it is, it is not this run's.
        return False
    first, second = (
        {key: value for key, value in config.as_plain(each).items() if key not in _INCIDENTAL}
        for each in (earlier if isinstance(earlier, DictConfig) else DictConfig({}), settings)
    )
    return first == second


def _require_usable(folder: Path, settings: DictConfig) -> None:
    if holds_run_of(folder, settings) and not is_finished(folder):
        return
    require_no_results(folder)
    if (folder / RESUME_FILE).exists():
        raise InputError(
            f"{folder} holds an unfinished run with other settings. To continue it, give the "
            "settings in its config.yaml; otherwise choose another out."
        )
    # A config of ours with no checkpoint is worth nothing, but this one may be the user's own.
    earlier = folder / "config.yaml"
    if earlier.exists() and b"_target_: statclosure." not in earlier.read_bytes():
        raise InputError(f"{earlier} would be overwritten. Choose another out.")


def _train(settings: DictConfig, data: Any, folder: Path) -> None:
    with tracked(config.as_plain(settings), folder) as tracker:
        model = config.build(settings, "model", data)
        if (folder / RESUME_FILE).exists():
            print(f"Resuming from {folder / RESUME_FILE}")
        options = config.as_plain(settings.trainer) | {"logger": tracker.logger}
        history = fit(model, data, folder=folder, save_every=settings.save_every, **options)
        model.save(folder / "model.ckpt")
        held_out = data.split("test")
        write_netcdf(held_out, folder / "held_out.nc")
        metrics, report = assess(
            model,
            held_out,
            history,
            title=f"{settings.name}: response closure",
            source="that were kept out of training",
            settings=config.as_yaml(settings),
        )
        losses = history.get("validation_loss", pd.Series()).dropna()
        metrics["validation_loss"] = losses.iloc[-1] if len(losses) else None
        report.write(folder / "report.html")
        tracker.record(metrics, report, folder / "model.ckpt")
    write_metrics(metrics, folder)
    (folder / RESUME_FILE).unlink(missing_ok=True)
    announce(report, folder)
