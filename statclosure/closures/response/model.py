"""The statistical-stochastic closure, which starts from the scenario alone."""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from statclosure.checks import as_count, as_positive, require_memory
from statclosure.closures.closure import own_precision, seeded
from statclosure.closures.response import fused
from statclosure.closures.response.base import Setting
from statclosure.closures.response.error_bars import ErrorBars, misses_of
from statclosure.closures.response.fluctuations import (
    Ensemble,
    Fluctuations,
    MatchedEnsemble,
    Variances,
    exact_moments,
)
from statclosure.closures.response.flux import LSTMFlux, Memory
from statclosure.closures.response.rollout import Sampler, Trace, midpoint_step
from statclosure.closures.response.trained import TrainedResponse, rising_and_falling, scenarios_in
from statclosure.closures.response.verdict import CLOSURE_ADVICE, verdict
from statclosure.closures.response.wave_flux import WaveFlux
from statclosure.data.response.response_module import ResponseModule
from statclosure.data.response.scenarios import Scenarios, scenarios_of
from statclosure.devices import sent
from statclosure.errors import DivergenceError, ExtrapolationWarning
from statclosure.solvers.integration import as_generator

# Training rollouts grow from this share of a run to all of it, over this share of the updates.
_FIRST_HORIZON, _GROWTH_PERIOD = 1 / 6, 0.8
# A loss at which a rollout has lost touch with the truth.
_STRAYED = 20.0
_MOST_DOUBLINGS = 4
# Per step: the change that a network's output of one makes, and the usual relaxation.
_FLUX_UNIT, _RELAXATION = 0.2, 0.05


class ResponseClosure(TrainedResponse):
    """Predicts how the mean and variance of a system respond. Make one with `from_data`.

    Args:
        hidden: the number of LSTM units.
        relaxation: the rate at which a variance forgets a disturbance. By default it takes 20
            steps, or as many fewer as keep the untrained model from blowing up.
        training_members: the size of the ensemble in training, or None for exact moments.
        weight_decay: about 0.5 helps where the data hold few kinds of scenario.
        seed: the source of the first weights and of that ensemble.
        matched: whether a predicted ensemble is matched to the exact moments, so that its size
            does not affect the statistics. `from_data` makes it so.
    """

    family = "response"
    # Its operations are too small to share, and threads that wait for work slow a busy machine.
    training_threads = 1

    def __init__(
        self,
        setting: Setting,
        modes: Sequence[int],
        mean_modes: Sequence[int],
        step: float,
        *,
        hidden: int = 40,
        relaxation: float | None = None,
        training_members: int | None = None,
        learning_rate: float = 0.02,
        weight_decay: float = 0.0,
        seed: int = 0,
        matched: bool = False,
    ) -> None:
        super().__init__(setting, modes, mean_modes, step)
        self._keep_options(
            hidden=(hidden := as_count(hidden, "hidden")),
            relaxation=as_positive(
                _RELAXATION / self.step if relaxation is None else relaxation, "relaxation"
            ),
            training_members=None
            if training_members is None
            else as_count(training_members, "training_members"),
            learning_rate=as_positive(learning_rate, "learning_rate"),
            weight_decay=as_positive(weight_decay, "weight_decay") if weight_decay else 0.0,
            seed=(seed := as_count(seed, "seed", minimum=0)),
            matched=bool(matched),
        )
        self.error_bars = ErrorBars()
        require_memory(200 * hidden**2, f"An LSTM of {hidden:,} units")
        with seeded(seed):
            self.flux: Any = self._make_flux(hidden)

    @classmethod
    def from_data(cls, data: ResponseModule, **options: Any) -> Self:
        model = super().from_data(data, **{"matched": True} | options)
        if options.get("relaxation") is None:
            batch = next(iter(data.train_dataloader()))
            with torch.no_grad():
                for _ in range(_MOST_DOUBLINGS):
                    if model._losses(batch, 1.0).max() < 100 * _STRAYED:
                        break
                    model.hparams["relaxation"] *= 2
        return model

    @own_precision
    def training_step(self, batch: dict[str, Tensor]) -> Tensor:
        progress = self.progress / _GROWTH_PERIOD
        horizon = min(1.0, _FIRST_HORIZON + (1 - _FIRST_HORIZON) * progress)
        # An untrained closure can be unstable. It learns from the stretch before it strays.
        while not (losses := self._losses(batch, horizon)).max() < _STRAYED and horizon > 0.01:
            horizon /= 2
        self._logged(losses)
        # The root keeps large responses from drowning small ones, and the logarithm keeps the
        # gradient's size steady as the loss falls.
        return (losses + 1e-12).sqrt().mean().log()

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

    @own_precision
    def on_train_end(self) -> None:
        """Learn the error bars from the validation scenarios, and warn if the errors are large."""
        if not isinstance(data := self.trainer.datamodule, ResponseModule):  # type: ignore[attr-defined]
            return
        if not (truth := data.split("validation")).sizes["scenario"]:
            return
        scenarios, time = scenarios_of(truth, self.system)
        try:
            with warnings.catch_warnings(action="ignore", category=ExtrapolationWarning):
                prediction = self.respond_to(scenarios, time)
        except DivergenceError:
            warnings.warn(
                f"This model diverges on validation scenarios. {CLOSURE_ADVICE}", stacklevel=1
            )
            return
        self.error_bars.keep(steps=np.array(max(1.0, np.ptp(time) / self.step)))
        columns, found = misses_of(
            prediction, truth, self.equilibrium.basis.is_fourier, self.equations.is_uniform
        )
        self.error_bars.learn(
            self._causes(scenarios, time), columns, data.split("training").sizes["scenario"]
        )
        if (said := verdict(*found, CLOSURE_ADVICE)).is_warning and not self.global_rank:
            warnings.warn(said.text, stacklevel=1)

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

    def _make_flux(self, hidden: int) -> nn.Module:
        equations, (uniform, *waves) = self.equations, self.mean_modes
        on_ring = self.equilibrium.basis.is_fourier and uniform == 0
        if on_ring and waves and 2 * waves[-1] < self.system.size:
            return WaveFlux(waves, 1 + len(self.modes), 1 + equations.is_coupled, hidden)
        outputs = (
            equations.mean_energy_size
            + len(self.modes)
            + equations.is_coupled * (equations.mean_energy_size - 1)
        )
        return LSTMFlux(outputs + equations.damping_size, outputs, hidden)

    def _losses(self, batch: dict[str, Tensor], horizon: float) -> Tensor:
        scenarios, time = scenarios_in(batch)
        # Data that are denser than the model's step add nothing but cost.
        stride = max(1, round(self.step / np.median(np.diff(time))))
        used = slice(0, max(stride + 1, round(horizon * len(time))), stride)
        sample = Sampler(0.0, time[used], self.step)
        drive, members = self.drive(scenarios, sample.steps), self.hparams["training_members"]
        seed = self._noise_seed()
        true = self._reduce({name: x[:, used] for name, x in batch.items() if x.ndim > 1})
        predicted = self.trace(scenarios, drive, sample, members, seed)
        return self._information_loss(predicted, true).mean(dim=1)

    def trace(
        self,
        scenarios: Scenarios,
        drive: Tensor,
        sample: Sampler,
        members: int | None = None,
        seed: int = 0,
    ) -> Trace:
        shared = (self.equations, self.step, self.hparams["relaxation"])
        # `training_members` asks for the ensemble's own moments, as in the paper.
        is_matched = self.hparams["matched"] and not (self.training and torch.is_grad_enabled())
        fluctuations = (
            (MatchedEnsemble if is_matched else Ensemble)(
                *shared, members, as_generator(seed, self.device)
            )
            if members
            else exact_moments(*shared)
        )
        mean_scale, variance_scale = (
            sent(x, self.device) for x in (scenarios.mean_scale, scenarios.variance_scale)
        )
        fluctuations.start((variance_scale.to(drive)[:, None] - 1).expand(-1, len(self.modes)))
        mean_energy = self.equations.start(mean_scale, variance_scale)
        is_plain = drive.is_cpu and drive.dtype.itemsize >= 4 and not drive.requires_grad
        if is_plain and isinstance(fluctuations, Variances) and isinstance(self.flux, LSTMFlux):
            return sample(
                fused.roll_out(self.flux, fluctuations, mean_energy, drive, _FLUX_UNIT / self.step)
            )
        return sample(self._roll_out(fluctuations, mean_energy, drive))

    def _roll_out(
        self, fluctuations: Fluctuations, mean_energy: Tensor, drive: Tensor
    ) -> Iterator[Trace]:
        memory = self.first_memory(fluctuations, mean_energy)
        yield Trace(mean_energy, fluctuations.variance, fluctuations.members)
        for now in drive.unbind(1):
            mean_energy, memory = self.advance(fluctuations, mean_energy, memory, now)
            yield Trace(mean_energy, fluctuations.variance, fluctuations.members)

    def first_memory(self, fluctuations: Fluctuations, mean_energy: Tensor) -> Memory:
        damping = mean_energy.new_zeros(len(mean_energy), self.equations.damping_size)
        return self.flux.start(self._seen(fluctuations, mean_energy, damping))

    def advance(
        self, fluctuations: Fluctuations, mean_energy: Tensor, memory: Memory, drive: Tensor
    ) -> tuple[Tensor, Memory]:
        """Take a step of the fluctuations, and return the new mean, energy and memory."""
        equations, unit = self.equations, _FLUX_UNIT / self.step
        seen = self._seen(fluctuations, mean_energy, drive[:, : equations.damping_size])
        fluxes, memory = self.flux(seen, memory)
        size = equations.mean_energy_size
        flux, growth = (unit * fluxes).split([size, fluxes.shape[1] - size], dim=1)
        push = torch.addmm(flux * equations.flux_mask, drive, equations.drive_rate)
        return midpoint_step(fluctuations, mean_energy, drive, push, growth), memory

    def _seen(self, fluctuations: Fluctuations, mean_energy: Tensor, damping: Tensor) -> Tensor:
        """The forcing is hidden from the network, which therefore serves for any forcing."""
        unit = _FLUX_UNIT / self.step
        stress = [fluctuations.feedback[:, :-1] / unit] if self.equations.is_coupled else []
        return torch.cat([mean_energy, fluctuations.variance, *stress, damping], dim=-1)
