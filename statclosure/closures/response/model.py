"""The statistical-stochastic closure, which starts from the scenario alone."""

from collections.abc import Iterator, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from statclosure.checks import as_count, as_positive, require_memory
from statclosure.closures.closure import seeded
from statclosure.closures.response import fused
from statclosure.closures.response.base import Setting
from statclosure.closures.response.capacity import supported_by
from statclosure.closures.response.fluctuations import (
    Ensemble,
    Fluctuations,
    MatchedEnsemble,
    exact_moments,
)
from statclosure.closures.response.flux import LSTMFlux, Memory
from statclosure.closures.response.flux_training import FluxTraining
from statclosure.closures.response.objective import STRAYED
from statclosure.closures.response.rollout import Sampler, Trace, midpoint_step
from statclosure.closures.response.wave_flux import WaveFlux
from statclosure.data.response.response_module import ResponseModule
from statclosure.data.response.scenarios import Scenarios
from statclosure.devices import sent
from statclosure.errors import InputError
from statclosure.graphs import by_step
from statclosure.solvers.integration import as_generator
from statclosure.systems.quadratic import require_quadratic_data

_MOST_DOUBLINGS = 3
# A network sees a forcing as the shift that it would give in this many steps.
_FORCING_STEPS = 10
# Per step: the change that a network's output of one makes; the constructor's relaxation, and
# that of `from_data`.
_FLUX_UNIT, _RELAXATION, _QUICK_RELAXATION = 0.2, 0.05, 0.15


class ResponseClosure(FluxTraining):
    """Predicts how the mean and variance of a system respond. Make one with `from_data`.

    `from_data` chooses each option that is left out, or is None, from the data. The defaults of
    this constructor are those that a checkpoint without the option was trained with.

    Args:
        setting: the system, its equilibrium and the training range, which `from_data` supplies.
        modes: the wavenumbers or EOFs whose variances are predicted; by default the most energetic.
        mean_modes: those in which the mean may change; by default those that the data force.
        step: the model's time step; by default the interval of the data.
        hidden: the number of LSTM units; more where the data hold more above their noise.
        relaxation: the rate at which a variance forgets a disturbance. By default it takes 7 steps,
            or 20 if the data's noise is unknown; fewer if the untrained model blows up.
        training_members: the size of the ensemble in training, or None for exact moments.
        learning_rate: the highest that training reaches.
        weight_decay: more for noisier data. About 0.5 helps with few kinds of scenario.
        seed: the source of the first weights and of that ensemble.
        matched: whether a predicted ensemble is matched to the exact moments, so that its size does
            not affect the statistics. `from_data` makes it so.
        ringing: how many pairs of the LSTM's cells oscillate; from `from_data`, all, unless the
            data are scarce or their noise is unknown.
        sees_forcing: whether the LSTM is told the forcing; from `from_data`, except on a ring.
    """

    family = "response"
    # Its operations are too small to share, and threads that wait for work slow a busy machine.
    training_threads = 1
    predicts_harmonics = True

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
        learning_rate: float = 0.03,
        weight_decay: float = 0.0,
        seed: int = 0,
        matched: bool = False,
        ringing: int = 0,
        sees_forcing: bool = False,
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
            sees_forcing=bool(sees_forcing),
            ringing=(ringing := as_count(ringing, "ringing", minimum=0)),
        )
        if 2 * ringing > hidden:
            raise InputError(f"ringing counts pairs of the {hidden} cells, but is {ringing}.")
        require_memory(200 * hidden**2, f"An LSTM of {hidden:,} units")
        with seeded(seed):
            self.flux = self._make_flux(hidden, ringing)

    @classmethod
    def from_data(cls, data: ResponseModule, **options: Any) -> Self:
        """Make an untrained closure, of the size that the data support.

        Args:
            data: a `ResponseData` or `ResponseFiles`.
            **options: any argument of the class but `setting`.

        Returns:
            The model, for `statclosure.fit(model, data)`.
        """
        require_quadratic_data(data, cls.__name__)
        given = {name: value for name, value in options.items() if value is not None}
        chosen = supported_by(data) | given
        usual: dict[str, Any] = {
            "matched": True,
            "ringing": as_count(chosen["hidden"], "hidden") // 2,
            "sees_forcing": not data.equilibrium.basis.is_fourier,
        }
        model = super().from_data(data, **usual | chosen)
        if "relaxation" not in given:
            if "members" in data.statistics:
                model.hparams["relaxation"] = _QUICK_RELAXATION / model.step
            batch = next(iter(data.train_dataloader()))
            with torch.no_grad():
                for _ in range(_MOST_DOUBLINGS):
                    if model._losses(batch, 1.0).max() < 100 * STRAYED:
                        break
                    model.hparams["relaxation"] *= 2
        return model

    def _make_flux(self, hidden: int, ringing: int) -> nn.Module:
        equations, (uniform, *waves) = self.equations, self.mean_modes
        on_ring = self.equilibrium.basis.is_fourier and uniform == 0
        if on_ring and waves and 2 * waves[-1] < self.system.size:
            return WaveFlux(waves, 1 + len(self.modes), 1 + equations.is_coupled, hidden, ringing)
        outputs = (
            equations.mean_energy_size
            + len(self.modes)
            + equations.is_coupled * (equations.mean_energy_size - 1)
        )
        return LSTMFlux(
            outputs + self._told(equations.drive_rate.T).shape[1], outputs, hidden, ringing
        )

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
        if fused.applies(self.flux, fluctuations, drive):
            told, unit = self._told(drive), _FLUX_UNIT / self.step
            return sample(fused.roll_out(self.flux, fluctuations, mean_energy, drive, told, unit))
        return sample(self._roll_out(fluctuations, mean_energy, drive))

    def _roll_out(
        self, fluctuations: Fluctuations, mean_energy: Tensor, drive: Tensor
    ) -> Iterator[Trace]:
        memory = self.first_memory(fluctuations, mean_energy)
        yield Trace(mean_energy, fluctuations.variance, fluctuations.members)
        advance = self._compiler(type(self).advance)
        for now in by_step(drive, 1):
            fluctuations.draw()
            mean_energy, memory = advance(self, fluctuations, mean_energy, memory, now)
            yield Trace(mean_energy, fluctuations.variance, fluctuations.members)

    def first_memory(self, fluctuations: Fluctuations, mean_energy: Tensor) -> Memory:
        still = mean_energy.new_zeros(len(mean_energy), len(self.equations.drive_rate))
        return self.flux.start(self._seen(fluctuations, mean_energy, still))

    def advance(
        self, fluctuations: Fluctuations, mean_energy: Tensor, memory: Memory, drive: Tensor
    ) -> tuple[Tensor, Memory]:
        """Take a step of the fluctuations, and return the new mean, energy and memory."""
        equations, unit = self.equations, _FLUX_UNIT / self.step
        seen = self._seen(fluctuations, mean_energy, drive)
        fluxes, memory = self.flux(seen, memory)
        size = equations.mean_energy_size
        flux, growth = (unit * fluxes).split([size, fluxes.shape[1] - size], dim=1)
        push = torch.addmm(flux * equations.flux_mask, drive, equations.drive_rate)
        return midpoint_step(fluctuations, mean_energy, drive, push, growth), memory

    def _seen(self, fluctuations: Fluctuations, mean_energy: Tensor, drive: Tensor) -> Tensor:
        unit = _FLUX_UNIT / self.step
        stress = [fluctuations.feedback[:, :-1] / unit] if self.equations.is_coupled else []
        return torch.cat([mean_energy, fluctuations.variance, *stress, self._told(drive)], dim=-1)

    def _told(self, drive: Tensor) -> Tensor:
        """What the network sees of the drive."""
        damping, forcing = drive[..., :-1].tensor_split([self.equations.damping_size], dim=-1)
        if not self.hparams["sees_forcing"]:
            return damping
        return torch.cat([damping, forcing * (_FORCING_STEPS * self.step)], dim=-1)
