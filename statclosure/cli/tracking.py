"""A wandb run for each training job."""

import io
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hydra.core.utils import env_override
from lightning.pytorch.loggers import WandbLogger

from statclosure.checks import require_choice
from statclosure.errors import InputError
from statclosure.report.page import Picture, Report


class Tracker:
    """Sends a job's results to its wandb run, if it has one."""

    def __init__(self, run: Any = None) -> None:
        self.run = run
        self.logger = WandbLogger(experiment=run) if run else False
        if run:
            run.define_metric("*", step_metric="trainer/global_step")

    def record(self, report: Report, checkpoint: Path) -> None:
        if not self.run:
            return
        import wandb
        from PIL import Image

        values = {
            f"held_out/{name}": value
            for name, value in report.scores.items()
            if name.endswith(("_error", "_noise"))
        }
        pictures = {
            f"figures/{each.title}": wandb.Image(
                Image.open(io.BytesIO(each.png)), caption=each.caption
            )
            for each in report.sections
            if isinstance(each, Picture)
        }
        self.run.log(values | pictures)
        artifact = wandb.Artifact(f"model-{self.run.id}", type="model", metadata=values)
        # Left in place, so that the folder holds all that `wandb sync` needs.
        artifact.add_file(str(checkpoint.resolve()), policy="immutable", skip_cache=True)
        self.run.log_artifact(artifact)


def check_mode(options: dict[str, Any]) -> None:
    require_choice(options.get("mode"), ("offline", "online", "disabled"), "logger.mode")


@contextmanager
def tracked(settings: dict[str, Any], folder: Path) -> Iterator[Tracker]:
    """Open a run, and close it as failed if anything goes wrong inside."""
    options = dict(settings["logger"])
    check_mode(options)
    if options["mode"] == "disabled":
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
    try:
        run = wandb.init(**options, dir=folder, config=settings, settings=quiet)
    except (wandb.errors.Error, TypeError, ValueError) as error:
        raise InputError(f"wandb could not start: {error}") from error
    exit_code = 1
    try:
        yield run
        exit_code = 0
    finally:
        run.finish(exit_code=exit_code)
        wandb.teardown()
