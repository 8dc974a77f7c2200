"""Finding and writing files so that nothing is lost."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from statclosure.errors import InputError

PathLike = str | os.PathLike[str]


def existing_file(path: PathLike) -> Path:
    path = Path(path).expanduser()
    if not path.is_file():
        raise InputError(f"{path}: {'a folder, not a file' if path.is_dir() else 'no such file'}.")
    return path


def cache_folder(chosen: PathLike | None = None) -> Path:
    usual = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "statclosure"
    return Path(chosen or os.environ.get("STATCLOSURE_CACHE") or usual).expanduser()


@contextmanager
def naming(path: PathLike) -> Iterator[None]:
    """Put the file's name in front of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


@contextmanager
def replacing(target: PathLike) -> Iterator[Path]:
    """Yield a path beside `target`, which takes its place only once it is written whole."""
    target = Path(target).expanduser()
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        yield partial
        with partial.open("rb+") as written:
            os.fsync(written.fileno())
        partial.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(target)) from error
    finally:
        partial.unlink(missing_ok=True)


def write_text(target: PathLike, text: str) -> None:
    with replacing(target) as partial:
        partial.write_text(text, encoding="utf-8")
