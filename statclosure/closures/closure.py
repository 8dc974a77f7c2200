"""What every closure family has in common."""

import copy
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import singledispatch, wraps
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self, TypeVar, cast

import lightning
import pandas as pd
import torch
import xarray as xr
from lightning.pytorch.callbacks import Timer
from lightning_utilities import apply_to_collection

from statclosure.archives import require_plain, write_archive
from statclosure.closures import registry
from statclosure.closures.callbacks import Progress
from statclosure.closures.checkpoint import family_of, stamp
from statclosure.closures.one_step import OneStep, built_in_step
from statclosure.devices import HOST, Device, as_device, has_float64, is_wide, sent
from statclosure.errors import InputError
from statclosure.files import PathLike
from statclosure.graphs import Compilable
from statclosure.io.netcdf import read_netcdf
from statclosure.report.page import Report

Step = TypeVar("Step", bound=Callable[..., Any])


@dataclass(frozen=True)
class EvaluationOptions:
    """What `statclosure.evaluate` was asked for. A family uses those that apply to it.

    Args:
        history: the losses by epoch, if they are known.
        baselines: whether to score simpler methods too.
        members: the size of an ensemble, if one was given.
        lead: the steps that forecasts look ahead.
        seed: the source of any randomness.
        table: the controls of a reference that does not hold them.
        source: where the reference is from, to end a sentence such as "Scored on 4 runs ...".
    """

    history: pd.DataFrame | None = None
    baselines: bool = True
    members: int | None = None
    lead: int = 12
    seed: int = 0
    table: PathLike | pd.DataFrame | None = None
    source: str = "of the reference"


class HeldOut(NamedTuple):
    """What the report of a training run scores, and on what."""

    model: "Closure"
    reference: xr.Dataset
    source: str = "that were kept out of training"


def own_precision(step: Step) -> Step:
    """For a step that keeps its float type under mixed precision, and may take gradients.

    A response is a small change of a large statistic, which sixteen bits would lose.
    """

    @wraps(step)
    def kept(self: lightning.LightningModule, *arguments: Any) -> Any:
        has_gradients = torch.is_grad_enabled()
        with (
            torch.autocast(self.device.type, enabled=False),
            torch.inference_mode(False),
            torch.set_grad_enabled(has_gradients),
        ):
            return step(self, *arguments)

    kept.keeps_precision = True  # type: ignore[attr-defined]
    return cast(Step, kept)


class Closure(Compilable, lightning.LightningModule):
    """The base of every family: a model that its hyperparameters and weights describe completely.

    A subclass that sets `family` to a name of its own is registered, so that `statclosure.load`
    opens its checkpoints. Its `__init__` takes plain values and calls `save_hyperparameters()`.
    It trains as any LightningModule does, and logs `training_loss` and `validation_loss`.
    """

    family: ClassVar[str]
    is_closed_form: ClassVar[bool] = False
    needs_float64: ClassVar[bool] = False  # whatever the float type of its weights
    training_threads: ClassVar[int | None] = None

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if (family := vars(cls).get("family")) not in (
            None,
            getattr(super(cls, cls), "family", None),
        ):
            registry.register(str(family), cls)

    @classmethod
    def from_data(cls, data: Any, **options: Any) -> Self:
        """An unfitted model. Override this to take sizes or scales from the data.

        Args:
            data: the LightningDataModule that it will be fitted to.
            **options: the arguments of the class.

        Returns:
            The model, for `statclosure.fit(model, data)`.
        """
        return cls(**options)

    def evaluate(self, reference: Any, options: EvaluationOptions) -> Report:
        """Score the model. A family defines this, and `statclosure.evaluate` calls it.

        Args:
            reference: the truth, as `data.split("test")` gives it, or as its netCDF file holds it.
            options: what was asked for.

        Returns:
            The scores, and what the page shows.
        """
        registry.import_built_in()
        return built_in_evaluation(self, reference, options)

    def prediction(self) -> xr.Dataset:
        """What `statclosure predict` writes. A family defines this, with keyword arguments.

        Each option on the command line, such as `input`, `duration` or `+mine=3`, is passed to the
        argument of its name. An option that has none is refused.

        Returns:
            The result.
        """
        raise InputError(f"{type(self).__name__} defines no prediction() for the command line.")

    def one_step(self) -> OneStep:
        """What `statclosure.export` writes. A family defines this.

        It is called on a copy of the model, in float32 on the CPU.

        Returns:
            The step, with its starting state.
        """
        registry.import_built_in(("*step.py",))
        return built_in_step(self)

    def compile(self, **options: Any) -> None:
        """Run each step of a rollout in torch as one graph, with its noise and its gradients.

        A rollout that has a faster kernel on the CPU keeps it. In a family of your own, `forward`
        is compiled, as in any module.

        Args:
            **options: those of `torch.compile`, such as `backend` or `mode`.
        """
        super().compile(**options)
        if not self.forward.__module__.startswith("statclosure."):
            torch.nn.Module.compile(self, **options)

    def inversion(self, path: Path, **options: Any) -> tuple[xr.Dataset, Report]:
        """For `analysis=inverse`: the forcing behind the response in a file."""
        raise InputError(f"This is a {self.family} closure, but that needs a response closure.")

    def read_reference(self, path: Path) -> Any:
        return read_netcdf(path)

    def held_out(self, data: Any, refit: Callable[[Any], Self] | None, lead: int) -> HeldOut:
        """`refit` gives a model with the same options, fitted to other data."""
        return HeldOut(self, data.split("test"))

    @property
    def subject(self) -> str:
        """What this is a closure of."""
        return str(getattr(getattr(self, "system", None), "name", "its data"))

    @property
    def shows_progress(self) -> bool:
        callbacks = self.trainer.callbacks  # type: ignore[attr-defined]
        return not self.global_rank and any(isinstance(each, Progress) for each in callbacks)

    def to(self, *arguments: Any, **options: Any) -> Self:
        """As torch's, but a model that needs float64 stays on the CPU if the device has none."""
        device, dtype = torch._C._nn._parse_to(*arguments, **options)[:2]
        if device is not None and not has_float64(device):
            super().to(HOST, dtype)
            if self.needs_float64 or any(map(is_wide, [*self.parameters(), *self.buffers()])):
                return self
        return super().to(*arguments, **options)

    # Beside a DataModule, Lightning warns of any override of the public `transfer_batch_to_device`.
    def _apply_batch_transfer_handler(
        self, batch: Any, device: torch.device | None = None, dataloader_idx: int = 0
    ) -> Any:
        if not has_float64(device or self.device):  # The model may have stayed on the CPU.
            batch = apply_to_collection(batch, torch.Tensor, sent, device := self.device)
        return super()._apply_batch_transfer_handler(batch, device, dataloader_idx)

    def on(self, device: Device) -> Self:
        """This model if it is on `device` already, or else a copy that is."""
        if device is None or (device := as_device(device)) == self.device:
            return self
        return copy.deepcopy(self).to(device)

    @property
    def data(self) -> Any:
        """The DataModule that the Trainer was given."""
        if (data := self.trainer.datamodule) is None:  # type: ignore[attr-defined]
            raise InputError(f"{type(self).__name__} needs its data whole: pass datamodule=data.")
        return data

    @property
    def progress(self) -> float:
        """The share of the training that is done, by the Trainer's steps or by its time."""
        shares = [self.global_step / self.trainer.estimated_stepping_batches]
        for timer in self.trainer.callbacks:  # type: ignore[attr-defined]
            if isinstance(timer, Timer) and (left := timer.time_remaining()) is not None:
                shares.append(1 - left / (left + timer.time_elapsed()))
        return min(1.0, max(shares))

    def configure_optimizers(self) -> Any:
        return None

    def setup(self, stage: str) -> None:
        if stage == "fit" and not self.training:  # as a loaded or fitted model is
            self.train()
        is_built_in = hasattr(self.training_step, "keeps_precision")
        if is_built_in and (precision := str(self.trainer.precision)) in ("16-true", "bf16-true"):
            raise InputError(
                f"precision={precision} would round the model's equations to three digits. "
                "Use 32, 64 or a mixed precision."
            )

    def on_fit_end(self) -> None:
        # Unlike `on_train_end`, this runs also in a resumed fit that has no epoch left.
        self._end_fit()

    def _end_fit(self) -> None:
        """What a family must do once its last update is made."""

    @own_precision
    def test_step(self, *_: Any) -> None:
        report = self.evaluate(self._test_reference(), EvaluationOptions())
        self.log_dict(report.flat_scores(), batch_size=1)

    @own_precision
    def predict_step(self, *_: Any) -> xr.Dataset:
        return self.prediction_for(self._test_reference())

    def prediction_for(self, reference: xr.Dataset) -> xr.Dataset:
        """For `Trainer.predict`: what the model gives where the reference has the truth."""
        return self.prediction()

    def _test_reference(self) -> xr.Dataset:
        held_out = self.held_out(self.data, None, EvaluationOptions.lead)
        if held_out.source != HeldOut._field_defaults["source"]:
            warnings.warn(f"The model is tested on data {held_out.source}.", stacklevel=2)
        return held_out.reference

    def save(self, path: PathLike) -> None:
        """Write a checkpoint for `statclosure.load`.

        Args:
            path: the file, which is replaced if it exists.
        """
        checkpoint = {
            "pytorch-lightning_version": lightning.__version__,
            "state_dict": {name: value.cpu() for name, value in self.state_dict().items()},
            "hyper_parameters": dict(self.hparams),
        }
        self.on_save_checkpoint(checkpoint)
        write_archive(checkpoint, path)

    def require_savable(self) -> None:
        name = type(self).__name__
        if not hasattr(self, "family"):
            raise InputError(f'{name} needs a name for its checkpoints, as family = "mine".')
        for key, value in self.hparams.items():
            require_plain(value, f"The hyperparameter {key} of {name}")

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.require_savable()
        stamp(checkpoint, self.family)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if (family := family_of(checkpoint)) != self.family:
            raise InputError(f"This checkpoint holds a {family} model, not a {self.family} model.")


@singledispatch
def built_in_evaluation(model: Closure, reference: Any, options: EvaluationOptions) -> Report:
    """A family's `report.py` registers its own here, so that its model need not import it."""
    raise InputError(f"{type(model).__name__} defines no evaluate(reference, options).")


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Draw first weights from `seed`, and leave the user's random stream as it was."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield
