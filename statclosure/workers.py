"""Sharing a list of jobs among threads, and among the processes of `torch.distributed`."""

import hashlib
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, suppress
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import distributed

from statclosure.archives import read_archive, write_archive
from statclosure.errors import InputError, StatclosureError
from statclosure.files import PathLike
from statclosure.progress import track

# A dead process closes its sockets, which ends the wait at once. This limits only a slow one.
_PATIENCE = timedelta(days=2)


class Workers(AbstractContextManager):
    """The threads and processes that share a job. Every process must make the same calls.

    No result depends on how many there are.

    Args:
        folder: where finished jobs are kept until all the work is done, so that it can resume.
        alone: whether to leave the other processes out.
    """

    def __init__(self, folder: PathLike | None = None, *, alone: bool = False) -> None:
        is_shared = not alone and distributed.is_available() and distributed.is_initialized()
        self.rank = distributed.get_rank() if is_shared else 0
        self.size = distributed.get_world_size() if is_shared else 1
        self.folder = None if folder is None else Path(folder).expanduser()
        self._kept: list[Path] = []

    def __exit__(self, failure: Any, *_: Any) -> None:
        if self.folder and not failure:
            for path in self._kept:
                with suppress(OSError):
                    path.unlink()
            self.gather(None)
            with suppress(OSError):  # Only if it is empty.
                self.folder.rmdir()

    def gather(self, own: Any) -> list[Any]:
        """What each process gives, in the order of their ranks."""
        if self.size == 1:
            return [own]
        every: list[Any] = [None] * self.size
        try:
            distributed.all_gather_object(every, own)
        except RuntimeError as error:
            kept = f" Finished shards are kept in {self.folder}." if self.folder else ""
            raise StatclosureError(f"Another process of this job has died.{kept}") from error
        return every

    def map(
        self,
        function: Callable[[Any], Any],
        jobs: Sequence[Any],
        *,
        key: Sequence[Any] = (),
        title: str | None = None,
    ) -> list[Any]:
        """The result of each job. `key` is all that they depend on, if they are to be kept."""
        own = range(self.rank, len(jobs), self.size)
        prefix = self.folder / _digest(key) if self.folder and key else None
        with_gradients = torch.is_grad_enabled()  # Each thread has its own setting.

        def run(index: int) -> Any:
            with torch.set_grad_enabled(with_gradients):
                return find(index)

        def find(index: int) -> Any:
            if prefix is None:
                return function(jobs[index])
            self._kept.append(path := prefix.with_suffix(f".{index}.shard"))
            with suppress(InputError, OSError):
                return read_archive(path)
            result = function(jobs[index])
            with suppress(OSError):  # The work goes on, though it could not resume.
                write_archive(result, path)
            return result

        with thread_pool(len(own)) as pool:
            found, weights = (pool.map if pool else map)(run, own), [1] * len(own)
            show = bool(title) and not self.rank
            results = self.agreed(
                lambda: list(track(found, title or "", weights=weights, show=show))
            )
        return [results[index % self.size][index // self.size] for index in range(len(jobs))]

    def agreed(self, work: Callable[[], Any]) -> list[Any]:
        """What `work` gives in each process. A refusal in any of them is raised in all."""
        if self.size == 1:
            return [work()]
        try:
            own = work()
        except (StatclosureError, OSError) as error:
            own = error
        every = self.gather(own)
        for each in every:
            if isinstance(each, Exception):
                raise each
        return every


ALONE = Workers(alone=True)


@contextmanager
def joined() -> Iterator[None]:
    """Join the other processes, if `torchrun` started any."""
    if int(os.environ.get("WORLD_SIZE", 1)) > 1 and "TORCHELASTIC_RUN_ID" in os.environ:
        backend = "cpu:gloo,cuda:nccl" if torch.cuda.is_available() else "gloo"
        distributed.init_process_group(backend, timeout=_PATIENCE)
    try:
        yield
    finally:
        leave()


def leave() -> None:
    """From here on each process works alone."""
    if distributed.is_available() and distributed.is_initialized():
        distributed.destroy_process_group()


def _digest(parts: Sequence[Any]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        part = part.detach().cpu().numpy() if isinstance(part, torch.Tensor) else part
        is_array = isinstance(part, np.ndarray)
        digest.update(
            repr(part.shape).encode() + part.tobytes() if is_array else repr(part).encode()
        )
    return digest.hexdigest()[:20]


@contextmanager
def thread_pool(jobs: int | None = None) -> Iterator[ThreadPoolExecutor | None]:
    """Torch's threads, each for whole jobs, which is faster than sharing each operation."""
    usual = torch.get_num_threads()
    if (count := usual if jobs is None else min(usual, jobs)) <= 1:
        yield None
        return
    pool = ThreadPoolExecutor(count, initializer=torch.set_num_threads, initargs=(1,))
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(usual)
