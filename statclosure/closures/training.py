"""The one way to train a closure."""

import os
import re
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd
import torch
from lightning import Callback, LightningDataModule, Trainer
from lightning.pytorch.callbacks import Checkpoint, ModelCheckpoint, ProgressBar
from lightning.pytorch.utilities.exceptions import SIGTERMException
from torch.multiprocessing import ProcessRaisedException

from statclosure import errors
from statclosure.archives import read_archive
from statclosure.checks import as_count
from statclosure.closures.callbacks import History, Progress
from statclosure.closures.checkpoint import RESUME_FILE, family_of
from statclosure.closures.closure import Closure
from statclosure.closures.trainers import QuietWorkers, make_trainer, without_advice
from statclosure.data.module import ClosureData
from statclosure.errors import InputError
from statclosure.files import PathLike, naming
from statclosure.systems.fingerprint import fingerprint


def fit(
    model: Closure,
    data: LightningDataModule,
    *,
    folder: PathLike | None = None,
    save_every: int = 5,
    **options: Any,
) -> pd.DataFrame:
    """Train a model in place.

    Args:
        model: any closure.
        data: the LightningDataModule that it was made from.
        folder: where to keep `log.csv`, and a checkpoint from which a second call resumes.
        save_every: the number of epochs between those checkpoints.
        **options: any argument of Lightning's Trainer, such as `max_epochs` or `callbacks`.

    Returns:
        A DataFrame of the losses by epoch, for the learning curves of `evaluate`.

    Example:
        >>> record = np.random.default_rng(0).normal(size=(400, 1))
        >>> data = statclosure.SeriesData(record)
        >>> model = statclosure.MultilayerClosure.from_data(data)
        >>> history = statclosure.fit(model, data, enable_progress_bar=False)
        >>> dict(model.forecast(record, lead=3, members=50).sizes)
        {'member': 50, 'lead': 3}
    """
    if model.is_closed_form:
        options |= {"max_epochs": 1, "max_steps": -1, "gradient_clip_val": None}
    given = options.pop("callbacks", None) or []
    callbacks = [given] if isinstance(given, Callback) else list(given)
    # The user's own checkpoints and logs go where Lightning would put them.
    options.setdefault("default_root_dir", folder and Path(folder).expanduser())
    with TemporaryDirectory() as scratch, without_advice():
        folder = Path(folder or scratch).expanduser()
        log, resume = folder / "log.csv", folder / RESUME_FILE
        saver = _Resumption(resume, as_count(save_every, "save_every"), data)
        # A closed-form fit is quick, and its sums are in no checkpoint, so it starts again.
        resumes = not model.is_closed_form and options.get("enable_checkpointing") is not False
        callbacks += [saver] * resumes
        options.setdefault(
            "enable_checkpointing", any(isinstance(x, Checkpoint) for x in callbacks)
        )
        callbacks = [History(log), QuietWorkers(), *callbacks]
        callbacks += [_AwaitRequeue()] if "SUBMITIT_FOLDER" in os.environ else []
        wants_progress = options.pop("enable_progress_bar", True)
        if any(isinstance(each, ProgressBar) for each in callbacks):
            options["enable_progress_bar"] = True
        elif wants_progress:
            callbacks.append(Progress())
        trainer = make_trainer(closed_form=model.is_closed_form, callbacks=callbacks, **options)
        if resumes := resumes and resume.exists():
            saver.require_run_of(model)
        with _plain_exceptions(), _threads(model.training_threads):
            trainer.fit(model, datamodule=data, ckpt_path=resume if resumes else None)
        model.eval()
        return pd.read_csv(log) if log.exists() else pd.DataFrame()


class _Resumption(ModelCheckpoint):
    """Keeps the checkpoint from which a fit resumes, and knows whose it is."""

    def __init__(self, path: Path, epochs: int, data: LightningDataModule) -> None:
        super().__init__(
            path.parent,
            path.stem,
            every_n_epochs=epochs,
            save_on_train_epoch_end=True,
            enable_version_counter=False,
        )
        self.path, self.is_saving = path, False
        self.data_digest = data.digest() if isinstance(data, ClosureData) else None

    def on_save_checkpoint(self, _: Any, __: Any, checkpoint: dict[str, Any]) -> None:
        if self.is_saving:
            checkpoint |= {"data_digest": self.data_digest, "is_for_resuming": True}

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        self.is_saving = True  # The user's own checkpoints pass through the hook above too.
        super().on_train_epoch_end(trainer, module)
        self.is_saving = False

    def require_run_of(self, model: Closure) -> None:
        with naming(self.path):
            family = family_of(stored := read_archive(self.path))
        theirs, ours = stored.get("hyper_parameters", {}), dict(model.hparams)
        differences = ["family"] * (family != model.family)
        differences += [
            k for k, x in ours.items() if fingerprint(theirs.get(k, x)) != fingerprint(x)
        ]
        differences += ["data"] * (stored.get("data_digest", self.data_digest) != self.data_digest)
        if differences:
            what = "system or data" if differences[0] == "setting" else differences[0]
            raise InputError(
                f"{self.path} is from a fit with another {what}, and is left as it is. Choose "
                "another folder, or remove that file to start afresh."
            )


class _AwaitRequeue(Callback):
    """submitit outlives SIGTERM to requeue a preempted job, but Lightning would stop at it."""

    def on_train_start(self, *_: Any) -> None:
        signal.signal(signal.SIGTERM, lambda *_: None)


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
