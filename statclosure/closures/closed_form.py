"""Families that are fitted by sums and searches, with no gradient descent."""

from typing import Any, ClassVar

from statclosure.closures.closure import Closure, own_precision


class ClosedFormClosure(Closure):
    """An epoch is one pass over the data, and the fit ends by itself."""

    is_closed_form = True
    passes: ClassVar[int] = 1  # at most

    def __init__(self) -> None:
        super().__init__()
        self.automatic_optimization = False

    def take(self, batch: Any, index: int) -> None:
        """Learn from one batch."""
        raise NotImplementedError

    def end_pass(self) -> bool:
        """Whether the fit is done."""
        return True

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
        if self.end_pass():
            self.trainer.should_stop = True
            self.log("validation_loss", self.validation_loss(self.data))

    @own_precision
    def validation_step(self, _: Any) -> None:
        if self.trainer.state.fn != "fit":  # In a fit there is no model until its end.
            self.log("validation_loss", self.validation_loss(self.data), batch_size=1)
