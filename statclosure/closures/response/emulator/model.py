"""The emulator as a LightningModule."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
import xarray as xr
from numpy.typing import ArrayLike
from torch import Tensor

from statclosure.checks import as_count, as_numbers, as_positive, refuse_options
from statclosure.closures.closure import Closure, HeldOut, own_precision, seeded
from statclosure.closures.response.emulator.answers import Answer
from statclosure.closures.response.emulator.descent import StackedDescent
from statclosure.closures.response.emulator.fitting import Fit
from statclosure.closures.response.emulator.inverse import infer_controls
from statclosure.closures.response.emulator.questions import Controls
from statclosure.closures.response.emulator.setting import Setting
from statclosure.closures.response.emulator.surrogate import FOLDS, Surrogate
from statclosure.closures.response.emulator.tables import answer_table
from statclosure.closures.response.trained import rising_and_falling
from statclosure.data.runs.response_runs import ResponseRuns
from statclosure.devices import uncompiled
from statclosure.errors import InputError
from statclosure.solvers.integration import generator_for

# The modes and the weight decay of each kind of network, from ample clean data to scant noisy ones.
CANDIDATES = ((12, 0.03), (12, 0.15), (8, 0.4), (4, 0.03), (4, 1.0), (3, 3.0))
# Fewer scenarios cannot show that a network does better on those that it has not seen.
_FEWEST_SCENARIOS = 6


class ResponseEmulator(Closure):
    """The response of any system to its controls, learned from runs alone.

    A stable linear memory of the controls gives the change of each mean and variance. Recurrent
    networks add to it where that surely helps on scenarios that they have not seen.

    Args:
        setting: the controls, outputs and time step, which `from_data` takes from the runs.
        candidates: the networks to try, each as its number of modes and its weight decay. With
            none, the model is linear.
        learning_rate: the networks' highest.
        seed: of their first weights and their batches.
    """

    family = "response_emulator"
    needs_float64 = True
    training_threads = 1  # The networks are too small to share an operation.

    def __init__(
        self,
        setting: dict[str, Any],
        candidates: Sequence[Sequence[float]] = CANDIDATES,
        learning_rate: float = 0.02,
        seed: int = 0,
    ) -> None:
        super().__init__()
        pairs = as_numbers(candidates, "candidates")
        if pairs.size and (pairs.shape[1:] != (2,) or pairs.min() < 0):
            raise InputError("candidates must be pairs of modes and weight decay, as [[8, 0.1]].")
        options = {
            "candidates": [[as_count(modes, "modes"), decay] for modes, decay in pairs.tolist()],
            "learning_rate": as_positive(learning_rate, "learning_rate"),
            "seed": as_count(seed, "seed", minimum=0),
        }
        self.save_hyperparameters({"setting": setting} | options, logger=False)
        self.setting = Setting.from_description(setting)
        self.has_networks = bool(pairs.size) and len(self.setting.scenarios) >= _FEWEST_SCENARIOS
        self.candidates = self.hparams["candidates"] if self.has_networks else [[1, 0.0]]
        cells = [len(each.grid.area) for each in self.setting.outputs.values()]
        sizes = [int(modes) for modes, _ in self.candidates]
        with seeded(self.hparams["seed"]):
            self.surrogate = Surrogate(cells, len(self.setting.controls), sizes, self.setting.steps)
        self._fit: Fit | None = None

    @classmethod
    def from_data(cls, data: ResponseRuns, **options: Any) -> Self:
        """An emulator to be fitted to some runs.

        Args:
            data: the runs.
            **options: `candidates`, `learning_rate` and `seed`, as the class describes them.

        Returns:
            The model, for `statclosure.fit(model, data)`.
        """
        return cls(Setting.of(_as_runs(data)).describe(), **options)

    @property
    def subject(self) -> str:
        return self.setting.subject

    @property
    def is_linear(self) -> bool:
        """Whether the runs supported no more than the linear memory."""
        return not (self.surrogate.blend.any() or self.surrogate.curvature.weights.any())

    @uncompiled
    def forward(self, time: ArrayLike, controls: Controls | None = None) -> dict[str, Tensor]:
        """`predict` in tensors, with gradients.

        Args:
            time: as for `predict`.
            controls: as for `predict`. Any of them may be a tensor of shape ([scenario,] time).

        Returns:
            For each output `x`: `x_mean` and `x_variance`, of shape ([scenario,] time, ...).
        """
        return Answer(self.surrogate, self.setting, time, controls).tensors()

    def predict(
        self,
        time: ArrayLike,
        controls: Controls | None = None,
        *,
        quantiles: Sequence[float] = (),
        above: Mapping[str, ArrayLike] | None = None,
    ) -> xr.Dataset:
        """Predict how the statistics of each output change under the given controls.

        The system leaves equilibrium at the first time, or earlier if a control's own "time"
        coordinate starts earlier.

        Args:
            time: increasing output times, in the unit of the training runs.
            controls: values by name: a number, an array over time, or a DataArray over any of
                ("scenario", "time"). One that is left out keeps its equilibrium value.
            quantiles: levels between 0 and 1, such as [0.05, 0.95].
            above: a threshold for some of the outputs, such as {"tas": 2.0}.

        Returns:
            For each output `x`, over ([scenario,] time, ...): `x_mean` and `x_variance`, their
            standard errors `x_mean_error` and `x_variance_error`, and if they were asked for,
            `x_quantile`, and the probability `x_above`. The controls stand beside them.

        Example:
            >>> time, push = np.arange(40.0), np.sin(np.arange(40.0) / 3)
            >>> past = pd.DataFrame({"time": time, "push": push, "x": 2 * push})
            >>> runs = statclosure.ResponseRuns({"past": past}, {"push": 0.0})
            >>> model = statclosure.ResponseEmulator.from_data(runs)
            >>> history = statclosure.fit(model, runs, enable_progress_bar=False)
            >>> round(float(model.predict([0, 1, 2], {"push": 0.5})["x_mean"][-1]), 1)
            1.0
        """
        with torch.no_grad():
            shaped = bool(np.size(quantiles)) or above is not None
            answer = Answer(self.surrogate, self.setting, time, controls, shaped)
            return answer.statistics(quantiles, above)

    def simulate(
        self, time: ArrayLike, controls: Controls | None = None, *, members: int = 1, seed: int = 0
    ) -> xr.Dataset:
        """Make runs with the spread, the persistence and the patterns of the real ones.

        Args:
            time: increasing output times, in the unit of the training runs.
            controls: values by name, as for `predict`.
            members: the number of runs in each scenario.
            seed: of their variability.

        Returns:
            Each output over ([scenario,] member, time, ...), and the controls.
        """
        members, seed = as_count(members, "members"), as_count(seed, "seed", minimum=0)
        with torch.no_grad():
            answer = Answer(self.surrogate, self.setting, time, controls, shaped=True)
            return answer.runs(members, seed)

    def infer_forcing(
        self,
        response: xr.Dataset | xr.DataArray,
        controls: Controls | None = None,
        *,
        smoothing: float | None = None,
        iterations: int = 200,
    ) -> xr.Dataset:
        """Find the history of the controls that gives a wanted or observed response.

        Args:
            response: on a "time" coordinate, any output `x` or its `x_mean` or `x_variance`. It
                leaves equilibrium at its first time, and may be NaN where nothing is asked.
            controls: those that are known. The others are found.
            smoothing: the time below which they are held smooth; by default the model's step.
            iterations: the most that L-BFGS may take.

        Returns:
            What `predict` gives for those controls, and its relative `misfit` to the response.
        """
        answer = partial(Answer, self.surrogate, self.setting)
        return infer_controls(answer, self.setting, response, controls, smoothing, iterations)

    def prediction(
        self,
        input: str | None = None,
        controls: Any = None,
        forcing: Any = None,
        damping: Any = None,
        quantiles: Sequence[float] | None = None,
        above: Mapping[str, float] | None = None,
        duration: float | None = None,
        interval: float | None = None,
        members: int | None = None,
        seed: int = 0,
    ) -> xr.Dataset:
        ask: Any = partial(self.predict, quantiles=quantiles or (), above=above)
        if members is not None:
            refuse_options("With members, the result is runs", quantiles=quantiles, above=above)
            ask = partial(self.simulate, members=members, seed=seed)
        if isinstance(steady := controls or {}, dict):
            steady = {"forcing": forcing, "damping": damping} | steady
        return answer_table(ask, self.setting, input, steady, duration, interval)

    def read_reference(self, path: Path) -> Path:
        return path  # Only the evaluation knows where its controls are.

    def prediction_for(self, reference: xr.Dataset) -> xr.Dataset:
        controls = reference[list(self.setting.controls)]
        return answer_table(self.predict, self.setting, controls, {}, None, None)

    def held_out(self, data: ResponseRuns, *_: Any, **__: Any) -> HeldOut:
        if data.test:
            return HeldOut(self, data.split("test"))
        return HeldOut(self, data.split("training"), "that it was trained on")

    def on_fit_start(self) -> None:
        runs = _as_runs(self.data)
        theirs, ours = Setting.of(runs), self.setting
        if (theirs.controls, theirs.clock, theirs.scenarios, list(theirs.outputs)) != (
            ours.controls,
            ours.clock,
            ours.scenarios,
            list(ours.outputs),
        ):
            raise InputError("This emulator was made for other runs. Make one by from_data(runs).")
        with torch.no_grad():
            self._fit = Fit(
                self.surrogate,
                runs,
                np.array(ours.units),
                ours.inputs_of,
                bool(self.hparams["candidates"]),
            )

    @own_precision
    def training_step(self, _: int) -> Tensor:
        assert self._fit
        if not self.has_networks:
            self.trainer.should_stop = True
            self._log("training_loss", self._fit.loss_of(self._fit.closed_form.fitted))
            return 0 * torch.stack([weight.sum() for weight in self.parameters()]).sum()
        generator = generator_for(self.hparams["seed"], self.global_step, self.global_rank)
        losses = self._fit.losses(self._fit.training_batch(generator))
        self._log("training_loss", _least(losses))
        # The logarithm weighs each channel by its own misfit, and keeps the gradient's size steady.
        return ((losses + 1e-20).log() @ self._fit.attention).sum()

    @own_precision
    def validation_step(self, _: int) -> None:
        if self._fit and self.has_networks:
            loss: Any = _least(self._fit.losses(self._fit.validation_batch()))
        elif self._fit:
            loss = self._fit.loss_of(self._fit.closed_form.left_out)
        else:
            loss = self.surrogate.loss
        self._log("validation_loss", loss)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """A checkpoint holds a whole model, unless it is only the one from which `fit` resumes."""
        if self._fit and not checkpoint.get("is_for_resuming"):
            self._finish(self._fit)
            checkpoint["state_dict"] = self.state_dict()
        super().on_save_checkpoint(checkpoint)

    def on_train_end(self) -> None:
        self._end_fit()  # already, while the model is on its device

    def _end_fit(self) -> None:
        if self._fit:
            self._finish(self._fit)
        self._fit = None

    def configure_optimizers(self) -> Any:
        decays = torch.tensor([decay for _, decay in self.candidates]).repeat_interleave(FOLDS)
        optimizer = StackedDescent(self.surrogate.residual, decays, self.hparams["learning_rate"])
        return rising_and_falling(optimizer, self)

    def _finish(self, fit: Fit) -> None:
        if fit.finished_at != self.global_step:
            fit.finish(with_networks=self.has_networks)
            fit.finished_at = self.global_step

    def _log(self, name: str, loss: Any) -> None:
        self.log(name, loss, on_step=False, on_epoch=True, batch_size=1, sync_dist=True)


def _least(losses: Tensor) -> Tensor:
    """The loss of the best kind of network."""
    return losses.detach().sum(dim=-1).reshape(-1, FOLDS).mean(dim=-1).min()


def _as_runs(data: Any) -> ResponseRuns:
    if not isinstance(data, ResponseRuns):
        raise InputError(
            f"An emulator learns from ResponseRuns, not from {type(data).__name__}. For a system "
            "or a simulator, make them by ResponseRuns.simulate."
        )
    return data
