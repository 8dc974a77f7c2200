"""The checkpoint file: an ordinary Lightning checkpoint of tensors and plain values."""

from typing import Any

from statclosure.errors import InputError

FORMAT_VERSION = 1
RESUME_FILE = "resume.ckpt"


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
