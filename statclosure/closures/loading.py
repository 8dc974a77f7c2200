"""Opening a checkpoint of any family."""

from pathlib import Path
from typing import Any

from statclosure.archives import read_archive
from statclosure.checks import suggest
from statclosure.closures.checkpoint import family_of
from statclosure.closures.closure import Closure
from statclosure.closures.manifold.model import ManifoldClosure
from statclosure.closures.manifold.stochastic_model import StochasticManifoldClosure
from statclosure.closures.memory import MemoryClosure
from statclosure.closures.multilayer.model import MultilayerClosure
from statclosure.closures.response.base import ResponseModel
from statclosure.closures.response.emulator.model import ResponseEmulator
from statclosure.closures.response.history import HistoryClosure
from statclosure.closures.response.model import ResponseClosure
from statclosure.closures.slow_fast.model import SlowFastClosure
from statclosure.devices import as_device
from statclosure.errors import InputError
from statclosure.files import PathLike, existing_file, naming

# A checkpoint only picks from this table. It never names something to import or call.
_FAMILIES: dict[str, type[Closure]] = {
    each.family: each
    for each in (
        ResponseClosure,
        HistoryClosure,
        ResponseEmulator,
        ManifoldClosure,
        MultilayerClosure,
        MemoryClosure,
        SlowFastClosure,
        StochasticManifoldClosure,
    )
}
_BUNDLED = Path(__file__).parents[1] / "bundled"


def load(checkpoint: PathLike, device: Any = None) -> Any:
    """The model in a checkpoint file or a run's folder, or a bundled model by its name."""
    path, device = locate_checkpoint(checkpoint), as_device(device)
    with naming(path):
        content = read_archive(path)
        if (family := family_of(content)) not in _FAMILIES:
            raise InputError(f"the family '{family}' is unknown to this release of statclosure.")
        try:
            model = _FAMILIES[family](**content["hyper_parameters"])
            model.load_state_dict(content["state_dict"])
        except (KeyError, TypeError, RuntimeError, IndexError) as error:
            cause = " ".join(str(error).split())
            raise InputError(f"not a complete {family} model ({cause}).") from error
    return model.to(device).eval()


def load_response(checkpoint: PathLike) -> ResponseModel:
    if not isinstance(model := load(checkpoint), ResponseModel):
        raise InputError(
            f"{checkpoint} holds a {model.family} closure, but this needs a response closure."
        )
    return model


def locate_checkpoint(checkpoint: PathLike) -> Path:
    bundled = {path.stem: path for path in _BUNDLED.glob("*.ckpt")}
    if not checkpoint:
        raise InputError(f"A checkpoint is needed: a file, or one of {', '.join(bundled)}.")
    path = Path(checkpoint).expanduser()
    if isinstance(checkpoint, str) and checkpoint in bundled and not path.is_file():
        return bundled[checkpoint]
    if not path.exists() and str(checkpoint) == path.stem:
        raise InputError(f"{path}: no such file or bundled model. {suggest(path.stem, bundled)}")
    return existing_file(path / "model.ckpt" if path.is_dir() else path)
