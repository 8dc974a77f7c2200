"""The one way to train a closure."""

import logging
import os
import re
import signal
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd
import torch
from lightning import Callback, LightningDataModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException
from torch.multiprocessing import ProcessRaisedException

from statclosure import errors
from statclosure.archives import read_archive, write_archive
from statclosure.checks import as_count
from statclosure.closures.callbacks import History, Progress
from statclosure.closures.checkpoint import family_of
from statclosure.closures.closure import Closure
from statclosure.errors import InputError
from statclosure.files import PathLike, naming
from statclosure.workers import Workers

RESUME_FILE = "resume.ckpt"
_LOGGERS = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]


def fit(
    model: Closure,
    data: LightningDataModule,
    *,
    folder: PathLike | None = None,
    save_every: int = 5,
    **options: Any,
) -> pd.DataFrame:
    """Train `model` in place, and return its losses by epoch.

    Args:
        folder: where to keep `log.csv`, and a checkpoint from which a second call resumes.
        save_every: the number of epochs between those checkpoints.
        options: any argument of Lightning's Trainer, such as `max_epochs` or `devices`.
    """
    if model.is_closed_form:
        options |= {"max_epochs": model.passes, "max_steps": -1, "gradient_clip_val": None}
    with TemporaryDirectory() as scratch, _without_advice():
        folder = Path(folder or scratch).expanduser()
        log, resume = folder / "log.csv", folder / RESUME_FILE
        saver = ModelCheckpoint(
            folder,
            resume.stem,
            every_n_epochs=as_count(save_every, "save_every"),
            save_on_train_epoch_end=True,
            enable_version_counter=False,
        )
        callbacks = [History(log), _QuietWorkers(), *options.pop("callbacks", ())]
        callbacks += [_AwaitRequeue()] if "SUBMITIT_FOLDER" in os.environ else []
        # A closed-form fit is quick, and its sums are in no checkpoint, so it starts again.
        options["enable_checkpointing"] = not model.is_closed_form
        callbacks += [] if model.is_closed_form else [saver]
        if options.pop("enable_progress_bar", True):
            callbacks.append(Progress())
        trainer = make_trainer(
            closed_form=model.is_closed_form,
            callbacks=callbacks,
            default_root_dir=folder,
            **options,
        )
        if resume.exists():
            with naming(resume):
                family_of(read_archive(resume))
        with _plain_exceptions(), _threads(model.training_threads):
            trainer.fit(model, datamodule=data, ckpt_path=resume if resume.exists() else None)
        model.eval()
        return pd.read_csv(log) if log.exists() else pd.DataFrame()


def make_trainer(closed_form: bool = False, **options: Any) -> Trainer:
    defaults: dict[str, Any] = {
        "max_epochs": 100,
        "accelerator": "cpu",
        "devices": 1,
        "gradient_clip_val": 0.1,
        "logger": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
        "num_sanity_val_steps": 0,
        "log_every_n_steps": 1,
        "plugins": [_WholeFiles()],
    }
    if "TORCHELASTIC_RUN_ID" not in os.environ:  # Lightning would take ranks from Slurm's tasks.
        defaults["plugins"].append(LightningEnvironment())
    options = defaults | options
    # -1 means no limit to Lightning, but the schedule of the learning rate needs an end.
    limits = [name for name in ("max_epochs", "max_steps") if options.get(name) not in (None, -1)]
    if not limits:
        raise InputError("Training needs an end: set the trainer's max_epochs or max_steps.")
    for name in (*limits, "check_val_every_n_epoch"):
        if options.get(name) is not None:
            options[name] = as_count(options[name], name)
    if is_launched := (processes := Workers().size) > 1:
        local = int(os.environ.get("LOCAL_WORLD_SIZE", processes))
        options |= {"devices": local, "num_nodes": processes // local}
    if (is_launched or options["devices"] != 1) and options.get("strategy", "auto") in (
        "auto",
        "ddp",
    ):
        # Lightning's usual DDP starts the whole command again, which in a sweep means every job.
        kind = _SharedSums if closed_form else DDPStrategy
        options["strategy"] = kind(start_method="popen" if is_launched else "spawn")
        options["use_distributed_sampler"] = False  # Our loaders and closed-form fits share out.
    try:
        with _without_advice():
            return Trainer(**options)
    except (MisconfigurationException, TypeError, ValueError) as error:
        raise InputError(f"The trainer's options cannot be used: {error}") from error


class _SharedSums(DDPStrategy):
    """A closed-form fit has no gradient to average. It gathers what it needs by itself."""

    def configure_ddp(self) -> None:
        return None


class _AwaitRequeue(Callback):
    """submitit outlives SIGTERM to requeue a preempted job, but Lightning would stop at it."""

    def on_train_start(self, *_: Any) -> None:
        signal.signal(signal.SIGTERM, lambda *_: None)


class _WholeFiles(TorchCheckpointIO):
    """Lightning's own writer may copy across file systems, and so leave half a file."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, *_: Any, **__: Any) -> None:
        write_archive(checkpoint, path)

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        with naming(path):
            return read_archive(Path(path))


@contextmanager
def _threads(count: int | None) -> Iterator[None]:
    usual = torch.get_num_threads()
    torch.set_num_threads(count or usual)
    try:
        yield
    finally:
        torch.set_num_threads(usual)


@contextmanager
def _plain_exceptions() -> Iterator[None]:
    """Undo the disguises that Lightning and torch put on interruptions and errors."""
    try:
        yield
    except SIGTERMException:  # which would otherwise end the program as a success
        raise SystemExit(128 + signal.SIGTERM) from None
    except SystemExit as stop:
        if isinstance(stop.__context__, KeyboardInterrupt):
            raise stop.__context__ from None
        raise
    except ProcessRaisedException as error:  # Another process sends only its traceback, as text.
        if found := re.search(r"^statclosure\.errors\.(\w+): (.*)\s*\Z", error.msg, re.MULTILINE):
            raise getattr(errors, found[1])(found[2]) from error
        raise


@contextmanager
def _without_advice() -> Iterator[None]:
    levels = [logger.level for logger in _LOGGERS]
    try:
        with warnings.catch_warnings():
            _silence_advice()
            yield
    finally:
        for logger, level in zip(_LOGGERS, levels, strict=True):
            logger.setLevel(level)


class _QuietWorkers(Callback):
    """Unpickling is the only hook that runs in a spawned process before Lightning speaks."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _quiet_worker, ()


def _quiet_worker() -> Callback:
    _silence_advice()
    return Callback()


def _silence_advice() -> None:
    """Lightning's tips are meant for far larger models."""
    for logger in _LOGGERS:
        logger.setLevel(logging.WARNING)
    for tip in (
        "many workers",
        "exists and is not empty",
        "LeafSpec",
        "persistent_workers",
        "run with no optimizer",
    ):
        warnings.filterwarnings("ignore", f".*{tip}")
