"""A wandb run for each training job."""

import io
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hydra.core.utils import env_override
from lightning.pytorch.loggers import Logger, WandbLogger

from statclosure.checks import require_choice
from statclosure.closures.checkpoint import RESUME_FILE
from statclosure.errors import InputError
from statclosure.files import write_text
from statclosure.report.page import Picture, Report

_RUN_ID = "wandb/run-id"


class Tracker:
    """Sends a job's results to its wandb run, if it has one."""

    def __init__(self, run: Any = None) -> None:
        self.run = run
        self.loggers = [WandbLogger(experiment=run)] if run else []
        if run:
            run.define_metric("*", step_metric="trainer/global_step")

    def record(self, report: Report, checkpoint: Path, loggers: list[Logger]) -> None:
        values = {
            name if name.startswith(("baselines/", "validation_loss")) else f"held_out/{name}": x
            for name, x in report.flat_scores().items()
        }
        for logger in loggers[len(self.loggers) :]:
            logger.log_metrics(values)
            logger.save()
        if not self.run:
            return
        import wandb
        from PIL import Image

        if "validation_loss" in values:  # Its history is there already.
            self.run.summary["validation_loss"] = values.pop("validation_loss")
        pictures = {
            f"figures/{each.title}": wandb.Image(
                Image.open(io.BytesIO(each.png)), caption=each.caption
            )
            for each in report.sections
            if isinstance(each, Picture)
        }
        self.run.log(values | pictures)
        overall = {name: x for name, x in values.items() if name.count("/") == 1}
        artifact = wandb.Artifact(f"model-{self.run.id}", type="model", metadata=overall)
        # Left in place, so that the folder holds all that `wandb sync` needs.
        artifact.add_file(str(checkpoint.resolve()), policy="immutable", skip_cache=True)
        self.run.log_artifact(artifact)


def check_mode(options: dict[str, Any]) -> None:
    if "_target_" not in options:
        require_choice(_mode(options), ("offline", "online", "disabled"), "logger.mode")


def _mode(options: dict[str, Any]) -> str:
    """A sweep's agent waits for the run on its server."""
    given = options.get("mode") or ("online" if "WANDB_SWEEP_ID" in os.environ else "offline")
    return {"dryrun": "offline", "run": "online"}.get(given, given)


@contextmanager
def tracked(settings: dict[str, Any], folder: Path) -> Iterator[Tracker]:
    """Open a run, and close it as failed if anything goes wrong inside."""
    options = dict(settings["logger"])
    check_mode(options)
    options["mode"] = _mode(options)
    if options["mode"] == "disabled" or "_target_" in options:
        yield Tracker()
        return
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        environment = {}
        if options["mode"] == "offline":
            # No crash reports over the network, and nothing written to the home folder.
            environment = dict.fromkeys(
                ("WANDB_CACHE_DIR", "WANDB_CONFIG_DIR", "WANDB_DATA_DIR"), scratch
            )
            environment |= {"WANDB_ERROR_REPORTING": "false", "WANDB_MODE": "offline"}
            environment["WANDB_SILENT"] = "true"
        with env_override(environment), _wandb_run(options, settings, folder) as run:
            yield Tracker(run)


@contextmanager
def _wandb_run(options: dict[str, Any], settings: dict[str, Any], folder: Path) -> Iterator[Any]:
    import wandb

    quiet = wandb.Settings(console="off")
    options["name"] = str(options.get("name") or folder.resolve().name)
    options = {name: x for name, x in options.items() if x not in (None, [])}
    record = folder / _RUN_ID
    is_resumed = record.exists() and (folder / RESUME_FILE).exists()
    if is_resumed and options["mode"] == "online" and "WANDB_RUN_ID" not in os.environ:
        options = {"id": record.read_text().strip(), "resume": "allow"} | options
    options.setdefault("dir", os.environ.get("WANDB_DIR") or folder)
    try:
        run = wandb.init(**options, config=settings, settings=quiet)
    except (wandb.errors.Error, TypeError, ValueError) as error:
        raise InputError(f"wandb could not start: {error}") from error
    write_text(record, run.id)
    exit_code = 1
    try:
        yield run
        exit_code = 0
    finally:
        run.finish(exit_code=exit_code)
        wandb.teardown()
