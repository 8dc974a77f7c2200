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
        self.rows.append(place | _metrics(trainer, "training") | self.validation)
        self.validation = {}
        if trainer.is_global_zero:
            write_text(self.path, pd.DataFrame(self.rows).to_csv(index=False))
        if not all(weight.isfinite().all() for weight in module.parameters()):
            raise DivergenceError(
                f"Training diverged in epoch {place['epoch']}. "
                "Lower the model's learning_rate or its step."
            )

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        if module.is_closed_form and self.rows and trainer.is_global_zero:  # It validates last.
            self.rows[-1] |= _metrics(trainer, "validation")
            write_text(self.path, pd.DataFrame(self.rows).to_csv(index=False))

    def state_dict(self) -> dict[str, Any]:
        return {"rows": self.rows}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.rows = list(state["rows"])


class Progress(Callback):
    bar: Bar | None = None

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        self.bar = Bar("Training", 1.0, show=trainer.is_global_zero)
        self.bar.__enter__()

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        losses = _metrics(trainer, "validation")
        if self.bar:
            self.bar.update(module.progress, " ".join(f"{k} {v:.2e}" for k, v in losses.items()))

    def on_train_end(self, trainer: Trainer, module: LightningModule) -> None:
        if self.bar:
            self.bar.__exit__()

    def on_exception(self, trainer: Trainer, module: LightningModule, _: BaseException) -> None:
        self.on_train_end(trainer, module)


def _metrics(trainer: Trainer, stage: str) -> dict[str, float]:
    metrics = trainer.callback_metrics.items()
    return {name: float(value) for name, value in metrics if name.startswith(stage)}
