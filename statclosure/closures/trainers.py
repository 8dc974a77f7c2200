"""A Lightning Trainer with the defaults that suit small models."""

import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from statclosure.archives import read_archive, write_archive
from statclosure.checks import as_count
from statclosure.errors import InputError
from statclosure.files import naming
from statclosure.workers import Workers

_LOGGERS = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]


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
    if isinstance(options.get("devices"), list) and options.get("accelerator", "cpu") == "cpu":
        # These name GPUs. Without any, there is the one CPU.
        has_gpu = torch.accelerator.is_available() or options["devices"] != [0]
        options |= {"accelerator": "auto"} if has_gpu else {"devices": 1}
    options = defaults | options
    # -1 means no limit to Lightning, but the schedule of the learning rate needs an end.
    limits = [name for name in ("max_epochs", "max_steps") if options.get(name) not in (None, -1)]
    if not limits and options.get("max_time") is None:
        raise InputError(
            "Training needs an end: set the trainer's max_epochs, max_steps or max_time."
        )
    for name in (*limits, "check_val_every_n_epoch"):
        if options.get(name) is not None:
            options[name] = as_count(options[name], name)
    if is_launched := (processes := Workers().size) > 1:
        local = int(os.environ.get("LOCAL_WORLD_SIZE", processes))
        options |= {"devices": local, "num_nodes": processes // local}
    try:
        with without_advice():
            if options.get("strategy", "auto") in ("auto", "ddp") and (
                is_launched or _count_devices(options) > 1
            ):
                # Lightning's usual DDP starts the whole command again: in a sweep, every job.
                kind = _SharedSums if closed_form else DDPStrategy
                options["strategy"] = kind(start_method="popen" if is_launched else "spawn")
                options["use_distributed_sampler"] = False  # Our loaders share out by themselves.
            return Trainer(**options)
    except (MisconfigurationException, TypeError, ValueError) as error:
        raise InputError(f"The trainer's options cannot be used: {error}") from error


def _count_devices(options: dict[str, Any]) -> int:
    """As Lightning chooses them."""
    if options["devices"] == 1:
        return 1
    chosen = {name: options[name] for name in ("accelerator", "devices")}
    return Trainer(**chosen, logger=False, plugins=[LightningEnvironment()]).num_devices


class _SharedSums(DDPStrategy):
    """A closed-form fit has no gradient to average. It gathers what it needs by itself."""

    def configure_ddp(self) -> None:
        return None


class _WholeFiles(TorchCheckpointIO):
    """Lightning's own writer may copy across file systems, and so leave half a file."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, *_: Any, **__: Any) -> None:
        write_archive(checkpoint, path)

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        with naming(path):
            return read_archive(Path(path))


@contextmanager
def without_advice() -> Iterator[None]:
    levels = [logger.level for logger in _LOGGERS]
    try:
        with warnings.catch_warnings():
            _silence_advice()
            yield
    finally:
        for logger, level in zip(_LOGGERS, levels, strict=True):
            logger.setLevel(level)


class QuietWorkers(Callback):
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
        "callbacks used to create the checkpoint",
    ):
        warnings.filterwarnings("ignore", f".*{tip}")
