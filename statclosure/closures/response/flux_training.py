"""How a response closure learns its flux, and then its error bars."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
import xarray as xr
from numpy.typing import NDArray
from torch import Tensor

from statclosure.closures.closure import own_precision
from statclosure.closures.response.base import Setting
from statclosure.closures.response.error_bars import ErrorBars, misses_of
from statclosure.closures.response.objective import emphasis_on, objective
from statclosure.closures.response.rollout import Sampler
from statclosure.closures.response.stopping import BestWeights
from statclosure.closures.response.symmetry import shifted, shifts_of
from statclosure.closures.response.trained import TrainedResponse, rising_and_falling, scenarios_in
from statclosure.closures.response.verdict import CLOSURE_ADVICE, verdict
from statclosure.data.response.response_module import ResponseModule, as_tensors
from statclosure.data.response.scenarios import Scenarios, scenarios_of
from statclosure.devices import sent
from statclosure.errors import DivergenceError, ExtrapolationWarning
from statclosure.report.verdict import Verdict

# Training rollouts grow from this share of a run to all of it, over this share of the updates.
_FIRST_HORIZON, _GROWTH_PERIOD = 1 / 6, 0.8


class FluxTraining(TrainedResponse):
    """Lightning's hooks, for a model whose `trace` runs a network, its `flux`."""

    flux: Any
    emphasis: Tensor
    shifts: Tensor

    def __init__(
        self, setting: Setting, modes: Sequence[int], mean_modes: Sequence[int], step: float
    ) -> None:
        super().__init__(setting, modes, mean_modes, step)
        self.error_bars, self._best = ErrorBars(), BestWeights()
        patterns = self.equations.mean_patterns[:, self.important or slice(None)]
        terms = self.equations.mean_energy_size + len(self.modes)
        emphasis = emphasis_on(patterns, bool(self.important), terms)
        self.register_buffer("emphasis", emphasis, persistent=False)
        self.register_buffer("shifts", shifts_of(self.system, self.important), persistent=False)

    @own_precision
    def training_step(self, batch: dict[str, Tensor]) -> Tensor:
        progress = self.progress / _GROWTH_PERIOD
        horizon = min(1.0, _FIRST_HORIZON + (1 - _FIRST_HORIZON) * progress)
        is_moved = None
        if len(self.shifts) > 1:
            batch, is_moved = shifted(batch, self.shifts, self._noise_seed())
        # A rollout that overflows has no gradient.
        while not (misses := self._misses(batch, horizon)).abs().max() < 1e6 and horizon > 0.01:
            horizon /= 2
        self._logged(misses.detach().square().sum(dim=-1).mean(dim=-1))
        terms: Any = misses.shape[-1]
        if is_moved is not None:
            is_mean = torch.arange(terms, device=self.device) < terms - len(self.modes)
            is_known = is_mean | ~is_moved[:, None]
            misses, terms = misses * is_known[:, None], is_known.sum(dim=-1)
        noise = terms / 2 / batch["members"] if "members" in batch else None
        emphasis = self.emphasis[: misses.shape[-1], : misses.shape[-1]]
        return objective(misses, emphasis, noise, self.trainer.strategy.reduce)

    @own_precision
    def validation_step(self, batch: dict[str, Tensor]) -> Tensor:
        return self._logged(self._losses(batch, 1.0))

    def configure_optimizers(self) -> Any:
        # In the same number of updates, Muon leaves a quarter of the excess loss that Adam does.
        optimizer = torch.optim.Muon(
            self.parameters(),
            self.hparams["learning_rate"],
            weight_decay=self.hparams["weight_decay"],
            momentum=0.9,
            adjust_lr_fn="match_rms_adamw",
        )
        return rising_and_falling(optimizer, self)

    def on_train_start(self) -> None:
        self.error_bars = ErrorBars().to(self.device)

    def on_validation_end(self) -> None:
        if self.trainer.state.fn == "fit" and not self.trainer.sanity_checking:
            self._best.offer(self.flux, float(self.trainer.callback_metrics["validation_loss"]))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        if self._best.weights and "optimizer_states" in checkpoint:
            checkpoint["best_weights"] = vars(self._best).copy()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        if self._trainer:  # A fit resumes.
            self._best = BestWeights(**checkpoint.get("best_weights", {}))

    @own_precision
    def _end_fit(self) -> None:
        """On the validation scenarios: choose the epoch, learn the error bars, give the verdict."""
        best, self._best = self._best, BestWeights()
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        if not isinstance(data, ResponseModule) or not len(data.split("validation")["scenario"]):
            return
        time = (truth := data.split("validation"))["time"].values
        batch = {name: sent(x, self.device) for name, x in as_tensors(truth).items()}
        batch["time"] = torch.tensor(time - time[0])[None]
        best.settle(self.flux, lambda: self._losses(batch, 1.0))
        said = self._judged(truth, data.split("training").sizes["scenario"])
        if not self.global_rank:
            said.warn()

    def _judged(self, truth: xr.Dataset, trained_on: int) -> Verdict:
        """The misses that give the verdict also give the error bars."""
        scenarios, time = scenarios_of(truth, self.system)
        try:
            with warnings.catch_warnings(action="ignore", category=ExtrapolationWarning):
                prediction = self.respond_to(scenarios, time)
        except DivergenceError:
            return Verdict(f"This model diverges on validation scenarios. {CLOSURE_ADVICE}", True)
        self.error_bars.keep(steps=np.array(max(1.0, np.ptp(time) / self.step)))
        kind = self.equilibrium.basis.is_fourier, self.equations.is_uniform
        columns, found = misses_of(prediction, truth, *kind, self.important)
        self.error_bars.learn(self._causes(scenarios, time), columns, trained_on)
        return verdict(*found, CLOSURE_ADVICE)

    def errors(self, scenarios: Scenarios, time: NDArray[np.float64]) -> dict[str, np.ndarray]:
        if not self.error_bars.weights.numel():
            return {}
        errors = self.error_bars(self._causes(scenarios, time)).astype(np.float32)
        sites = 1 if self.equilibrium.basis.is_fourier else self.system.size
        mean, variance, energy = np.split(errors, [sites, sites + len(self.known_modes)], axis=-1)
        found = {
            "mean_error": mean.repeat(self.system.size // sites, -1),
            "variance_error": variance,
        }
        return found | ({"energy_error": energy[..., 0]} if energy.size else {})

    def _causes(self, scenarios: Scenarios, time: NDArray[np.float64]) -> np.ndarray:
        nearest = np.rint((time - scenarios.start) / self.step).astype(int)
        drive = self.drive(scenarios, max(1, nearest[-1])).detach().cpu().numpy()
        scales = (
            torch.stack([scenarios.mean_scale, scenarios.variance_scale], dim=-1).detach().cpu()
        )
        return self.error_bars.causes(drive, self.equations.damping_size, scales.numpy())[
            :, nearest
        ]

    def _losses(self, batch: dict[str, Tensor], horizon: float) -> Tensor:
        return self._misses(batch, horizon).square().sum(dim=-1).mean(dim=-1)

    def _misses(self, batch: dict[str, Tensor], horizon: float) -> Tensor:
        scenarios, time = scenarios_in(batch)
        # Data that are denser than the model's step add nothing but cost.
        stride = max(1, round(self.step / np.median(np.diff(time))))
        used = slice(0, max(stride + 1, round(horizon * len(time))), stride)
        sample = Sampler(0.0, time[used], self.step)
        drive, members = self.drive(scenarios, sample.steps), self.hparams["training_members"]
        seed = self._noise_seed()
        true = self._reduce({name: x[:, used] for name, x in batch.items() if x.ndim > 1})
        return self._scaled_misses(self.trace(scenarios, drive, sample, members, seed), true)
