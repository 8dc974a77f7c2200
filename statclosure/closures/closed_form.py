"""Families that are fitted by sums and searches, with no gradient descent."""

from typing import Any

from statclosure.closures.closure import Closure, own_precision
from statclosure.errors import DivergenceError, InputError


class ClosedFormClosure(Closure):
    """The fit is one epoch, whatever the Trainer allows."""

    is_closed_form = True
    needs_float64 = True

    def __init__(self) -> None:
        super().__init__()
        self.automatic_optimization = False

    def take(self, batch: Any, index: int) -> None:
        """Learn from one batch."""
        raise InputError(f"A {type(self).__name__} is not fitted by a Trainer.")

    def conclude(self) -> None:
        """Finish the fit, once every batch is taken."""

    def validation_loss(self, data: Any) -> float:
        """A misfit on data that are neither fitted nor kept for the test."""
        raise NotImplementedError

    @own_precision
    def training_step(self, batch: Any, index: int) -> None:
        self.take(batch, index)
        # It changes nothing, but checkpoints and loggers count steps by it.
        self.optimizers().step()  # type: ignore[union-attr]

    @own_precision
    def on_train_epoch_end(self) -> None:
        self.conclude()
        self.trainer.should_stop = True
        self._log_validation()

    @own_precision
    def validation_step(self, _: Any) -> None:
        if self.trainer.state.fn != "fit":  # In a fit there is no model until its end.
            self._log_validation()

    def _log_validation(self) -> None:
        try:
            loss = self.validation_loss(self.data)
        except DivergenceError:
            loss = float("inf")
        self.log("validation_loss", loss, batch_size=1)
