"""`statclosure train -m`: one job for each combination, through Hydra's sweeper and launcher."""

import json
import os
import sys
from pathlib import Path
from unittest import mock

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException
from omegaconf import DictConfig

from statclosure.cli import config, train
from statclosure.cli.outputs import first_free, require_no_results
from statclosure.errors import InputError, StatclosureError


def run(settings: DictConfig, overrides: list[str]) -> None:
    root = Path(settings.out or first_free(Path("runs") / f"{settings.name}-sweep")).expanduser()
    require_no_results(root)
    folder = QuotedString(str(root), Quote.single).with_quotes()
    arguments = ["statclosure", "--multirun", *overrides, f"hydra.sweep.dir={folder}"]
    entry = hydra.main(f"pkg://{config.PACKAGE}", "train", version_base="1.3")(_job)
    # Hydra reads its arguments from sys.argv, and prints tracebacks unless told to raise.
    with (
        mock.patch.object(sys, "argv", arguments),
        mock.patch.dict(os.environ, HYDRA_FULL_ERROR="1"),
    ):
        try:
            entry()
        except HydraException as error:
            raise InputError(str(error)) from error


def _job(settings: DictConfig) -> float:
    """Train in the job's own folder, and return the loss for sweepers that optimise."""
    job = HydraConfig.get()
    folder = Path(job.runtime.output_dir)
    if train.is_finished(folder) and train.holds_run_of(folder, settings):
        print(f"{folder} is already finished.")
    else:
        settings.logger.group = settings.logger.group or folder.parent.name
        try:
            train.train(settings, folder)
        except StatclosureError as error:
            if not any(folder.iterdir()):
                train.mark_failed(folder, error)
            raise type(error)(f"Job {job.job.num} failed: {error}") from error
    return json.loads((folder / "metrics.json").read_text())["validation_loss"]
