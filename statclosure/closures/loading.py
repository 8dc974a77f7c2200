"""Opening a checkpoint of any family."""

from pathlib import Path
from typing import Any

from statclosure.archives import read_archive
from statclosure.checks import suggest
from statclosure.closures.checkpoint import RESUME_FILE, family_of
from statclosure.closures.registry import class_of
from statclosure.devices import Device, as_device
from statclosure.errors import InputError
from statclosure.files import PathLike, existing_file, naming

_BUNDLED = Path(__file__).parents[1] / "bundled"


def load(checkpoint: PathLike, device: Device = None) -> Any:
    """Open a fitted model. Nothing that the file names is imported or run.

    Args:
        checkpoint: a file, a run's folder, or the name of a bundled model.
        device: where to put the model; by default the CPU.

    Returns:
        A `Closure` of the family that was saved. Import a family of your own first.

    Example:
        >>> statclosure.load("l96_homogeneous").family
        'response'
    """
    path, device = locate_checkpoint(checkpoint), as_device(device)
    with naming(path):
        content = read_archive(path)
        kind = class_of(family := family_of(content))
        try:
            model = kind(**content["hyper_parameters"])
            model.load_state_dict(content["state_dict"])
        except (KeyError, TypeError, RuntimeError, IndexError) as error:
            cause = " ".join(str(error).split())
            raise InputError(f"not a complete {family} model ({cause}).") from error
    return model.to(device).eval()


def locate_checkpoint(checkpoint: PathLike) -> Path:
    bundled = {path.stem: path for path in _BUNDLED.glob("*.ckpt")}
    if not checkpoint:
        raise InputError(f"A checkpoint is needed: a file, or one of {', '.join(bundled)}.")
    path = Path(checkpoint).expanduser()
    if isinstance(checkpoint, str) and checkpoint in bundled and not path.is_file():
        return bundled[checkpoint]
    if not path.exists() and str(checkpoint) == path.stem:
        raise InputError(f"{path}: no such file or bundled model. {suggest(path.stem, bundled)}")
    if not path.is_dir():
        return existing_file(path)
    # A downloaded artifact, or a ModelCheckpoint's folder, may name its one file otherwise.
    found = [each for each in path.glob("*.ckpt") if each.name != RESUME_FILE]
    return found[0] if len(found) == 1 else existing_file(path / "model.ckpt")
