"""Qi and Harlim's closures as they wrote them, which continue a Monte-Carlo history."""

from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from statclosure.checks import as_count, as_positive, require_choice, require_memory
from statclosure.closures.closure import own_precision, seeded
from statclosure.closures.response.base import Setting
from statclosure.closures.response.fluctuations import (
    Ensemble,
    Fluctuations,
    Variances,
    exact_moments,
)
from statclosure.closures.response.history_flux import ResidualLSTM
from statclosure.closures.response.history_rollout import KickedEnsemble, continue_history
from statclosure.closures.response.rollout import Sampler, Trace
from statclosure.closures.response.trained import TrainedResponse, scenarios_in
from statclosure.data.response.monte_carlo import FEWEST_MEMBERS, run_scenarios
from statclosure.data.response.response_module import as_tensors
from statclosure.data.response.scenarios import Scenarios
from statclosure.devices import sent
from statclosure.errors import InputError
from statclosure.solvers.integration import as_generator

_OPTIMIZERS = {"adam": torch.optim.Adam, "sgd": torch.optim.SGD}


class HistoryClosure(TrainedResponse):
    """Qi and Harlim's own response closure, which continues a short Monte-Carlo run.

    Make one with `from_data`. A prediction runs the full system for `history` steps, and then the
    closure.

    Args:
        setting: the system, its equilibrium and the training range, which `from_data` supplies.
        modes: the wavenumbers or EOFs whose variances are predicted.
        mean_modes: those in which the mean may change.
        step: the model's time step.
        fluctuations: "ensemble" advances samples of them under a learned damping and noise;
            "variance" advances their variances alone; "direct" learns the forcing of each sample.
        history: the number of past steps that the LSTMs read.
        hidden: the number of units in each LSTM.
        training_members: the size of the ensemble in training and of a direct prediction.
        history_members: the size of the Monte-Carlo ensemble that gives a prediction's history.
        optimizer: "adam" or "sgd".
        learning_rate: that of the optimizer.
        seed: the source of the first weights and of the ensembles.
    """

    family = "response_history"

    def __init__(
        self,
        setting: Setting,
        modes: Sequence[int],
        mean_modes: Sequence[int],
        step: float,
        *,
        fluctuations: str = "ensemble",
        history: int = 100,
        hidden: int = 100,
        training_members: int = 500,
        history_members: int = 8192,
        optimizer: str = "adam",
        learning_rate: float = 1e-3,
        seed: int = 0,
    ) -> None:
        super().__init__(setting, modes, mean_modes, step)
        require_choice(fluctuations, ("ensemble", "variance", "direct"), "fluctuations")
        require_choice(optimizer, _OPTIMIZERS, "optimizer")
        if not self.modes or self.modes != self.known_modes:
            raise InputError(
                "The paper's closures need data on the variance of each of their modes."
            )
        self.kind, self.length = fluctuations, as_count(history, "history")
        self.history_time = self.length * self.step
        self._keep_options(
            fluctuations=fluctuations,
            history=self.length,
            hidden=(hidden := as_count(hidden, "hidden")),
            training_members=as_count(training_members, "training_members"),
            history_members=as_count(history_members, "history_members", minimum=FEWEST_MEMBERS),
            optimizer=optimizer,
            learning_rate=as_positive(learning_rate, "learning_rate"),
            seed=(seed := as_count(seed, "seed", minimum=0)),
        )
        require_memory(200 * hidden**2, f"An LSTM of {hidden:,} units")
        means, directions = self.equations.mean_energy_size - 1, len(self.equations.rotation)
        inputs = means + len(self.modes)
        with seeded(seed):
            # The uniform mean and the other mean modes have a network each, as in (3.16).
            self.mean_fluxes = nn.ModuleList(
                ResidualLSTM(inputs, n, hidden) for n in (1, means - 1) if n
            )
            fluxes = directions if self.kind == "direct" else len(self.modes)
            self.fluctuation_flux = ResidualLSTM(inputs, fluxes, hidden)

    def check_data(self, data: Any) -> None:
        super().check_data(data)
        training = data.split("training")
        if not np.allclose(np.diff(training["time"]), self.step, rtol=1e-4):
            raise InputError(f"The paper's closures need data at every step of {self.step:g}.")
        if (data.window or training.sizes["time"]) < self.length + 2:
            raise InputError(
                f"A history of {self.length} steps needs windows of over {self.length + 1} times."
            )
        if self.kind == "direct" and "fluctuation" not in training:
            raise InputError("The direct model learns from trajectories: set data.kept_members.")

    @own_precision
    def training_step(self, batch: dict[str, Tensor]) -> Tensor:
        scenarios, time = scenarios_in(batch)
        true, drive = self._reduce(batch), self.drive(scenarios, len(time) - 1)
        past, future = (
            true.during(slice(self.length + 1)),
            true.during(slice(self.length + 1, None)),
        )
        generator = as_generator(self._noise_seed(), self.device)
        shared, size = (self.equations, self.step, 0.0), self.hparams["training_members"]
        fluctuations: Fluctuations
        if self.kind == "direct":
            assert past.members is not None
            fluctuations = KickedEnsemble(*shared, past.members.shape[2], generator)
            fluctuations.guide = past.variance[:, -1]
            fluctuations.set_members(past.members[:, -1])
        elif self.kind == "ensemble":
            # The paper starts from the very members whose variance it fits.
            fluctuations = Ensemble(*shared, size, generator)
            fluctuations.start_exactly(past.variance[:, -1])
        else:
            fluctuations = Variances(*shared)
            fluctuations.start(past.variance[:, -1])
        guide = future if self.kind == "direct" else None
        predicted = Sampler(0.0, time[: -self.length - 1], self.step)(
            self._continue(fluctuations, past, drive, guide)
        )
        # The paper's loss has no energy.
        losses = self._scaled_misses(predicted, future, energy=False).square().sum(dim=-1)
        if self.kind == "direct":
            assert predicted.members is not None and future.members is not None
            losses = losses + (predicted.members - future.members).square().sum(-1).mean(-1)
        return self._logged(losses.mean(dim=1))

    validation_step = training_step

    def configure_optimizers(self) -> Any:
        optimizer = _OPTIMIZERS[self.hparams["optimizer"]](
            self.parameters(), self.hparams["learning_rate"]
        )
        halving = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda _: 0.5 ** int(4 * self.progress)
        )
        return [optimizer], [{"scheduler": halving, "interval": "step"}]

    def _continue(self, fluctuations: Fluctuations, *arguments: Any) -> Iterator[Trace]:
        networks: Any = self.mean_fluxes
        return continue_history(
            self._compiler, networks, self.fluctuation_flux, fluctuations, *arguments
        )

    def trace(
        self,
        scenarios: Scenarios,
        drive: Tensor,
        sample: Sampler,
        members: int | None = None,
        seed: int = 0,
    ) -> Trace:
        steps = min(self.length, sample.steps)
        past, fluctuations = self.history(scenarios, steps, members, seed)
        known = (past.during(index) for index in range(steps + 1))
        following = self._continue(fluctuations, past, drive) if sample.steps > self.length else ()
        return sample(chain(known, following))

    def history(
        self, scenarios: Scenarios, steps: int, members: int | None, seed: int
    ) -> tuple[Trace, Fluctuations]:
        """The first steps by Monte Carlo, and the fluctuations at their end."""
        if members and self.kind == "variance":
            raise InputError("The variance-only model has no ensemble: leave out `members`.")
        if self.kind == "direct":
            members = members or self.hparams["training_members"]
        size = max(self.hparams["history_members"], members or 0)
        time = scenarios.start + self.step * np.arange(steps + 1)
        truth = run_scenarios(
            self.draw_sample(size, seed), scenarios, time, size, kept=members or 0, seed=seed
        )
        past = self._reduce({k: sent(v, self.device) for k, v in as_tensors(truth).items()})
        shared = (self.equations, self.step, 0.0)
        fluctuations = Variances(*shared) if self.kind == "variance" else exact_moments(*shared)
        if members:
            assert past.members is not None
            kind = KickedEnsemble if self.kind == "direct" else Ensemble
            fluctuations = kind(*shared, members, as_generator(seed, self.device))
            fluctuations.set_members(past.members[:, -1])
        else:
            fluctuations.start(past.variance[:, -1])
        return past, fluctuations
