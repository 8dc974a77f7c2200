"""What every closure family has in common."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, ClassVar, Self

import lightning
import torch

from statclosure.archives import write_archive
from statclosure.closures.callbacks import Progress
from statclosure.closures.checkpoint import family_of, stamp
from statclosure.devices import as_device
from statclosure.errors import InputError
from statclosure.files import PathLike


class Closure(lightning.LightningModule):
    """A model that its hyperparameters, all plain values, and its weights describe completely."""

    family: ClassVar[str]
    # Whether `passes` over the data or fewer, with no gradient descent, fit it.
    is_closed_form: ClassVar[bool] = False
    passes: ClassVar[int] = 1
    training_threads: ClassVar[int | None] = None

    @property
    def subject(self) -> str:
        """What this is a closure of."""
        return str(self.system.name)  # type: ignore[union-attr]

    @property
    def shows_progress(self) -> bool:
        callbacks = self.trainer.callbacks  # type: ignore[attr-defined]
        return not self.global_rank and any(isinstance(each, Progress) for each in callbacks)

    def on(self, device: Any) -> Self:
        """This model if it is on `device` already, or else a copy that is."""
        if device is None or (device := as_device(device)) == self.device:
            return self
        return copy.deepcopy(self).to(device)

    def configure_optimizers(self) -> Any:
        return None

    def save(self, path: PathLike) -> None:
        """Write a checkpoint for `statclosure.load`."""
        checkpoint = {
            "pytorch-lightning_version": lightning.__version__,
            "state_dict": {name: value.cpu() for name, value in self.state_dict().items()},
            "hyper_parameters": dict(self.hparams),
        }
        self.on_save_checkpoint(checkpoint)
        write_archive(checkpoint, path)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        stamp(checkpoint, self.family)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if (family := family_of(checkpoint)) != self.family:
            raise InputError(f"This checkpoint holds a {family} model, not a {self.family} model.")


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Draw first weights from `seed`, and leave the user's random stream as it was."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield
