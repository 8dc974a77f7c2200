"""Where results go, so that no earlier one is lost."""

import json
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import Any

import filelock

from statclosure.errors import InputError
from statclosure.files import write_text
from statclosure.io.results import check_result_path

# metrics.json is written last, so it marks a finished run.
RESULTS = ("metrics.json", "report.html", "model.ckpt")


def first_free(path: Path, is_taken: Callable[[Path], bool] = Path.exists) -> Path:
    """`path`, or failing that the same name with -2, -3 and so on."""
    numbered = (path.with_stem(f"{path.stem}-{n}") if n > 1 else path for n in count(1))
    return next(each for each in numbered if not is_taken(each))


def result_file(out: str | None, default: str, *sources: Any) -> Path:
    path = Path(out).expanduser() if out else first_free(Path(default))
    check_result_path(path)
    _require_writable(path.parent)
    for source in (Path(each).expanduser() for each in sources if each):
        if path.exists() and source.exists() and path.samefile(source):
            raise InputError(f"{path} is an input, and would be overwritten. Choose another out.")
    return path


def require_no_results(folder: Path) -> None:
    if folder.is_file():
        raise InputError(f"{folder} is a file, but out must be a folder.")
    _require_writable(folder)
    if found := [name for name in RESULTS if (folder / name).exists()]:
        raise InputError(
            f"{folder} already holds a finished run ({', '.join(found)}), which is left as it is. "
            "Choose another out, or remove that folder."
        )


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Keep other runs out of a folder. The system frees the lock if this process is killed."""
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = filelock.FileLock(folder / ".lock").acquire(blocking=False)
    except filelock.Timeout as error:
        raise InputError(f"{folder} is in use by another run. Choose another out.") from error
    with lock:
        yield
    (folder / ".lock").unlink(missing_ok=True)


def write_metrics(metrics: dict[str, Any], folder: Path) -> None:
    text = json.dumps(metrics, indent=2, allow_nan=False, default=lambda x: x.tolist())
    write_text(folder / "metrics.json", text + "\n")


def _require_writable(folder: Path) -> None:
    """Refuse now what would otherwise fail only after the work is done."""
    nearest = next(each for each in (folder, *folder.absolute().parents) if each.exists())
    if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
        raise InputError(f"{nearest} is not a folder that you can write in. Choose another out.")
