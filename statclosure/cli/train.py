"""`statclosure train`."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

import pandas as pd
import yaml
from lightning import Callback
from lightning.pytorch.loggers import Logger
from omegaconf import DictConfig, OmegaConf

from statclosure.checks import as_count
from statclosure.cli import config
from statclosure.cli.evaluate import publish
from statclosure.cli.outputs import claimed, first_free, require_no_results
from statclosure.cli.tracking import Tracker, check_mode, tracked
from statclosure.cli.usage import config_text
from statclosure.closures.checkpoint import RESUME_FILE
from statclosure.closures.closure import Closure, EvaluationOptions
from statclosure.closures.evaluation import report_on
from statclosure.closures.trainers import make_trainer
from statclosure.closures.training import fit
from statclosure.errors import InputError, PoorClosureWarning
from statclosure.files import write_text
from statclosure.io.netcdf import write_netcdf
from statclosure.workers import Workers, leave

FAILURE_FILE = "FAILED.txt"
_ATTACHED = ("callbacks", "logger")  # A trial Trainer must not set these up.
# Settings that may change between an interrupted run and its continuation.
_INCIDENTAL = ("out", "logger", "save_every", "baselines", "lead", "compile")


def run(settings: DictConfig) -> None:
    workers = Workers()
    workers.agreed(lambda: _require_usable(_folder(settings), settings))
    # Before the folder is made, so that a refusal leaves nothing behind.
    model, data = prepare(settings)
    # Another run may have taken the default meanwhile.
    folder = workers.gather(_folder(settings))[0]
    if workers.rank:
        fit(
            model, data, folder=folder, save_every=settings.save_every, **_trainer_options(settings)
        )
        return
    with job(settings, folder) as tracker:
        train(model, data, settings, folder, tracker)


def prepare(settings: DictConfig) -> tuple[Any, Any]:
    """The untrained model and its data. What can be checked without a simulation comes first."""
    check_mode(config.as_plain(settings.logger))
    for name in ("save_every", "lead"):
        as_count(settings[name], name)
    make_trainer(**{k: x for k, x in _trainer_options(settings).items() if k not in _ATTACHED})
    system = [config.build(settings, "system")] if "system" in settings else []
    data = config.build(settings, "data", *(config.compiled_if_asked(x, settings) for x in system))
    if not isinstance(model := config.build(settings, "model", data), Closure):
        raise InputError(f"model must be a statclosure.Closure, not {type(model).__name__}.")
    config.compiled_if_asked(model, settings).require_savable()
    if model.is_closed_form:
        usual = yaml.safe_load(config_text("trainer/default"))
        for name in ("max_epochs", "max_steps", "gradient_clip_val"):
            if settings.trainer.get(name, usual[name]) != usual[name]:
                warnings.warn(
                    f"trainer.{name} has no effect: a {model.family} fit ends by itself.",
                    stacklevel=1,
                )
    return model, data


def _trainer_options(settings: DictConfig) -> dict[str, Any]:
    """Callbacks and loggers may each be one, a list, or a group of them by name."""

    def listed(given: Any) -> list[Any]:
        given = list(given.values()) if isinstance(given, dict) else given
        return [x for x in (given if isinstance(given, list) else [given]) if x]

    options = config.instantiated(settings, "trainer")
    beside = config.instantiated(settings, "callbacks") if settings.get("callbacks") else None
    options["callbacks"] = listed(options.get("callbacks")) + listed(beside)
    options["logger"] = listed(options.get("logger"))
    if "_target_" in settings.logger:
        options["logger"].append(config.build(settings, "logger"))
    for name, kind in ("callbacks", Callback), ("logger", Logger):
        if not all(isinstance(each, kind) for each in options[name]):
            raise InputError(
                f"Each of trainer.{name} must be a Lightning {kind.__name__}, by its _target_."
            )
    return options


@contextmanager
def job(settings: DictConfig, folder: Path) -> Iterator[Tracker]:
    """Hold a folder and a tracked run, and mark both as failed if anything goes wrong inside."""
    with claimed(folder):
        _require_usable(folder, settings)
        write_text(folder / "config.yaml", config.as_yaml(settings))
        (folder / FAILURE_FILE).unlink(missing_ok=True)
        try:
            with tracked(config.as_plain(settings), folder) as tracker:
                yield tracker
        except Exception as error:
            write_text(folder / FAILURE_FILE, f"{error}\n")
            raise


def train(model: Any, data: Any, settings: DictConfig, folder: Path, tracker: Tracker) -> None:
    """Fit the model, or go on fitting it, and write the results."""
    if (folder / RESUME_FILE).exists():
        print(f"Resuming from {folder / RESUME_FILE}")
    options = _trainer_options(settings)
    options["logger"] = (loggers := [*tracker.loggers, *options["logger"]]) or False
    with warnings.catch_warnings():
        if "memory" in settings:  # It is there to mend a poor manifold.
            warnings.simplefilter("ignore", PoorClosureWarning)
        history = fit(model, data, folder=folder, save_every=settings.save_every, **options)
    leave()  # The first process reports alone.
    if "memory" in settings:
        options = config.as_plain(settings.memory)
        model = import_module("statclosure").MemoryClosure.fitted(model, data.validation, **options)
        config.compiled_if_asked(model, settings)
    model.save(folder / "model.ckpt")

    def refit(other: Any) -> Any:
        fit(twin := config.build(settings, "model", other), other, enable_progress_bar=False)
        return twin

    scored, reference, source = model.held_out(data, refit, settings.lead)
    write_netcdf(reference, folder / "held_out.nc")
    asked = EvaluationOptions(history, settings.baselines, lead=settings.lead, source=source)
    report = report_on(scored, reference, asked)
    losses = history.get("validation_loss", pd.Series()).dropna().replace(float("inf"), None)
    report.scores["validation_loss"] = losses.iloc[-1] if len(losses) else None
    tracker.record(report, folder / "model.ckpt", loggers)
    publish(report, f"{settings.name}: a closure of {model.subject}", settings, folder)
    (folder / RESUME_FILE).unlink(missing_ok=True)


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


def _folder(settings: DictConfig) -> Path:
    def is_taken(folder: Path) -> bool:
        return folder.exists() and (is_finished(folder) or not holds_run_of(folder, settings))

    return Path(settings.out or first_free(Path("runs", str(settings.name)), is_taken)).expanduser()


def _require_usable(folder: Path, settings: DictConfig) -> None:
    if holds_run_of(folder, settings) and not is_finished(folder):
        return
    require_no_results(folder)
    if (folder / RESUME_FILE).exists():
        raise InputError(
            f"{folder} holds an unfinished run with other settings. To continue it, give the "
            "settings in its config.yaml; otherwise choose another out."
        )
    # A run of ours with no checkpoint is worth nothing, but these may be the user's own files.
    earlier = folder / "config.yaml"
    if not (earlier.exists() and b"\nsave_every: " in earlier.read_bytes()):
        for path in (earlier, folder / "log.csv", folder / "held_out.nc"):
            if path.exists():
                raise InputError(f"{path} would be overwritten. Choose another out.")
