"""The CSV log and the progress bar of a training run."""

from pathlib import Path
from typing import Any

import pandas as pd
from lightning import Callback, LightningModule, Trainer

from statclosure.errors import DivergenceError
from statclosure.files import write_text
from statclosure.progress import Bar


class History(Callback):
    """Losses by epoch. They travel in the checkpoint, so a resumed run has one whole log."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.rows: list[dict[str, float]] = []
        self.validation: dict[str, float] = {}

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        self.validation = _metrics(trainer, "validation")

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        place = {"epoch": trainer.current_epoch + 1, "step": trainer.global_step}
        if module.automatic_optimization is False:  # A closed-form fit validates as it goes.
            self.validation = _metrics(trainer, "validation")
        self.rows.append(place | _metrics(trainer, "training") | self.validation)
        self.validation = {}
        if trainer.is_global_zero:
            write_text(self.path, pd.DataFrame(self.rows).to_csv(index=False))
        if not all(weight.isfinite().all() for weight in module.parameters()):
            raise DivergenceError(
                f"Training diverged in epoch {place['epoch']}. "
                "Lower the model's learning_rate or its step."
            )

    def state_dict(self) -> dict[str, Any]:
        return {"rows": self.rows}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.rows = list(state["rows"])


class Progress(Callback):
    bar: Bar | None = None
    batches = 0  # A closed-form fit takes no optimiser step to count.

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        # How many passes a closed-form fit will take is not known, so its bar shows the first.
        is_closed_form = module.automatic_optimization is False
        total = (
            trainer.num_training_batches if is_closed_form else trainer.estimated_stepping_batches
        )
        self.bar = Bar("Training", total, show=trainer.is_global_zero)
        self.bar.__enter__()

    def on_train_batch_end(self, trainer: Trainer, module: LightningModule, *_: Any) -> None:
        losses = _metrics(trainer, "validation")
        self.batches += 1
        if self.bar:
            self.bar.update(
                min(max(trainer.global_step, self.batches), self.bar.total),
                " ".join(f"{k} {v:.2e}" for k, v in losses.items()),
            )

    def on_train_end(self, trainer: Trainer, module: LightningModule) -> None:
        if self.bar:
            self.bar.__exit__()

    def on_exception(self, trainer: Trainer, module: LightningModule, _: BaseException) -> None:
        self.on_train_end(trainer, module)


def _metrics(trainer: Trainer, stage: str) -> dict[str, float]:
    metrics = trainer.callback_metrics.items()
    return {name: float(value) for name, value in metrics if name.startswith(stage)}
