"""The checkpoint file: an ordinary Lightning checkpoint of tensors and plain values."""

import pickle
import zipfile
from pathlib import Path
from typing import Any

import torch

from statclosure.errors import InputError
from statclosure.files import PathLike, replacing

FORMAT_VERSION = 1


def stamp(checkpoint: dict[str, Any], family: str) -> None:
    checkpoint["statclosure"] = {"format_version": FORMAT_VERSION, "family": family}


def family_of(checkpoint: Any) -> str:
    """The family that wrote a checkpoint, if this release can read it."""
    mark = checkpoint.get("statclosure") if isinstance(checkpoint, dict) else None
    if not isinstance(mark, dict) or not isinstance(mark.get("format_version"), int):
        raise InputError("not a statclosure checkpoint: another program wrote it.")
    if mark["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"written in format version {mark['format_version']}, newer than the "
            f"{FORMAT_VERSION} that this statclosure reads. Upgrade statclosure."
        )
    return str(mark.get("family"))


def write_checkpoint(checkpoint: dict[str, Any], path: PathLike) -> None:
    with replacing(path) as partial, partial.open("wb") as file:
        torch.save(checkpoint, file)


def read_checkpoint(path: Path) -> dict[str, Any]:
    """Open a checkpoint without running anything in it."""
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
