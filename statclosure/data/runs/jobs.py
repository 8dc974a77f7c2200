"""Jobs that any executor can share, and whose results are kept until the code changes."""

import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor
from contextlib import suppress
from pathlib import Path
from pickle import PicklingError
from typing import Any

import cloudpickle
import numpy as np
import torch
from lightning_utilities import apply_to_collection

from statclosure.archives import read_archive, write_archive
from statclosure.errors import InputError, StatclosureError

Job = Callable[[], dict[str, Any]]


class Store:
    """A folder with a file of arrays and plain values for each finished job."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def names(self) -> list[str]:
        return sorted(path.stem for path in self.folder.glob("*.job"))

    def read(self, name: str) -> dict[str, Any] | None:
        with suppress(InputError, OSError):
            stored = read_archive(self.folder / f"{name}.job")
            return dict(apply_to_collection(stored, torch.Tensor, torch.Tensor.numpy))
        return None

    def write(self, name: str, result: dict[str, Any]) -> None:
        try:
            tensors = apply_to_collection(result, np.ndarray, lambda x: torch.from_numpy(x.copy()))
            write_archive(tensors, self.folder / f"{name}.job")
        except OSError as error:
            warnings.warn(
                f"Finished runs cannot be kept in {self.folder}: {error.strerror}.", stacklevel=2
            )

    def remove(self, prefix: str = "") -> None:
        for path in self.folder.glob(f"{prefix}*.job"):
            with suppress(OSError):
                path.unlink()


def finished(jobs: Mapping[str, Job], executor: Executor | None) -> Iterator[tuple[str, Any]]:
    """Each result as it comes. After a failure, the jobs that have begun still give theirs."""
    if executor is None:
        yield from ((name, job()) for name, job in jobs.items())
        return
    # submitit's jobs are no futures, but can be asked whether they are done.
    waiting = {name: executor.submit(_outcome, _Portable(job)) for name, job in jobs.items()}
    failure = None
    try:
        while waiting:
            time.sleep(0.005)
            for name in [name for name, each in waiting.items() if each.done()]:
                if not isinstance(result := _result(waiting.pop(name)), Exception):
                    yield name, result
                elif failure is None:
                    failure = result
                    waiting = {key: each for key, each in waiting.items() if not each.cancel()}
    finally:
        for each in waiting.values():
            each.cancel()
    if failure:
        raise failure


class _Portable:
    """Travels to another process whole, even if it holds a lambda or a notebook's function."""

    def __init__(self, job: Job) -> None:
        self.job = job

    def __call__(self) -> Any:
        return self.job()

    def __reduce__(self) -> tuple[Any, ...]:
        try:
            return cloudpickle.loads, (cloudpickle.dumps(self.job),)
        except (TypeError, ValueError, PicklingError) as error:
            raise InputError(
                f"The simulator cannot be sent to another process ({error}). Make that object "
                "inside advance, or in a module that the workers can import."
            ) from error


def _outcome(job: Job) -> Any:
    """A refusal comes back as a value, since some executors would wrap it in their own error."""
    try:
        return job()
    except StatclosureError as error:
        return error


def _result(future: Any) -> Any:
    try:
        return future.result()
    except StatclosureError as error:
        return error
    except Exception as error:
        failure = StatclosureError(f"The executor could not run a job: {error!r}.")
        failure.__cause__ = error
        return failure
