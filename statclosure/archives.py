"""Files of tensors and plain values: written whole, and opened without running anything."""

import pickle
import zipfile
from pathlib import Path
from typing import Any

import torch

from statclosure.errors import InputError
from statclosure.files import PathLike, replacing


def write_archive(content: Any, path: PathLike) -> None:
    with replacing(path) as partial, partial.open("wb") as file:
        try:
            torch.save(content, file)
        except RuntimeError as error:  # torch's writer hides a full disk behind its own failure.
            raise (error.__context__ if isinstance(error.__context__, OSError) else error) from None


def require_plain(value: Any, name: str) -> None:
    """Refuse now what `read_archive` would refuse later."""
    if type(value) in (dict, list, tuple):
        for each in [*value, *value.values()] if isinstance(value, dict) else value:
            require_plain(each, name)
    elif type(value) not in (str, int, float, bool, type(None)) and not torch.is_tensor(value):
        raise InputError(
            f"{name} holds a {type(value).__name__}, but a checkpoint holds only tensors, numbers, "
            "text, and lists and dicts of them."
        )


def read_archive(path: Path) -> Any:
    try:
        # torch does not compare the archive's checksums, and would load altered weights.
        with zipfile.ZipFile(path) as archive:
            if altered := archive.testzip():
                raise zipfile.BadZipFile(f"{altered} fails its checksum")
        with path.open("rb") as file:
            return torch.load(file, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError as error:
        raise InputError(
            "refused, because it holds pickled Python objects. A statclosure checkpoint holds "
            "only tensors and plain values. Nothing in it was run."
        ) from error
    except (zipfile.BadZipFile, RuntimeError, EOFError, ValueError) as error:
        raise InputError("not a whole checkpoint: it is truncated, damaged or foreign.") from error
