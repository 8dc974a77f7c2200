"""The statistical-stochastic closure as a LightningModule."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import torch
import xarray as xr
from jaxtyping import Float
from numpy.typing import NDArray
from torch import Tensor

from statclosure.checks import as_count, as_positive, as_times, require_memory
from statclosure.closures.closure import Closure
from statclosure.closures.response import limits
from statclosure.closures.response.equations import ReducedEquations
from statclosure.closures.response.fluctuations import (
    Covariances,
    Ensemble,
    Fluctuations,
    Variances,
)
from statclosure.closures.response.flux import LSTMFlux
from statclosure.closures.response.loss import information_loss
from statclosure.closures.response.rollout import Sampler, Trace, roll_out
from statclosure.data.equilibrium import Equilibrium
from statclosure.data.response_data import ResponseData
from statclosure.data.scenarios import DIMS, Scenarios, as_scenarios
from statclosure.data.statistics import label
from statclosure.solvers.divergence import divergence
from statclosure.solvers.integration import as_generator
from statclosure.systems import QuadraticSystem, Schedule

# Training rollouts grow from this share of a run to all of it, over this share of the updates.
_FIRST_HORIZON, _GROWTH_PERIOD = 1 / 6, 0.8
# A response of this many standard deviations has blown up, even if it is still finite.
_RUNAWAY = 1e6


class Response(NamedTuple):
    mean: Float[Tensor, "*scenario time site"]
    variance: Float[Tensor, "*scenario time mode"]
    energy: Float[Tensor, "*scenario time"]
    fluctuation: Float[Tensor, "*scenario member time site"] | None = None


class ResponseClosure(Closure):
    """Predicts how the mean and variance of a system respond, from the scenario alone.

    Make one with `from_data`, which supplies the first three arguments.

    Args:
        modes: the modes whose fluctuations are resolved.
        mean_modes: the modes of the mean that are resolved.
        hidden: the number of LSTM units.
        step: the closure's own time step.
        relaxation: the rate at which a variance forgets a disturbance.
        training_members: the size of the ensemble in training, or None for exact moments.
        seed: the source of the first weights and of that ensemble.
    """

    family = "response"

    def __init__(
        self,
        system: dict[str, Any],
        equilibrium: dict[str, Any],
        training_range: limits.Ranges,
        *,
        modes: Sequence[int],
        mean_modes: Sequence[int] = (0,),
        hidden: int = 40,
        step: float = 0.05,
        relaxation: float = 1.0,
        training_members: int | None = None,
        learning_rate: float = 0.02,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.modes, self.mean_modes = _as_modes(modes, "modes"), _as_modes(mean_modes, "mean_modes")
        self.step, self.relaxation = (
            as_positive(step, "step"),
            as_positive(relaxation, "relaxation"),
        )
        self.learning_rate = as_positive(learning_rate, "learning_rate")
        self.hidden, self.seed = as_count(hidden, "hidden"), as_count(seed, "seed", minimum=0)
        self.training_members = _as_members(training_members, "training_members")
        self.training_range = training_range
        options = ("modes", "mean_modes", "hidden", "step", "relaxation", "training_members")
        checked = (*options, "learning_rate", "seed", "training_range")
        described = {"system": system, "equilibrium": equilibrium}
        self.save_hyperparameters(described | {x: getattr(self, x) for x in checked}, logger=False)

        self.equilibrium = Equilibrium.from_description(equilibrium)
        # Not a submodule: it stays in float64 on the CPU, and out of the weights.
        self.__dict__["system"] = QuadraticSystem.from_description(system)
        self.equations = ReducedEquations(
            self.system, self.equilibrium, self.mean_modes, self.modes
        )
        outputs = self.equations.slow_size + len(self.modes)
        require_memory(100 * self.hidden**2, f"An LSTM of {self.hidden:,} units")
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(self.seed)
            self.flux = LSTMFlux(outputs + self.equations.damping_size, outputs, self.hidden)

    system: QuadraticSystem

    @classmethod
    def from_data(cls, data: ResponseData, **options: Any) -> Self:
        """An untrained closure for the system and the equilibrium of `data`."""
        ranges = limits.training_ranges(data.split("training"))
        return cls(data.system.describe(), data.equilibrium.describe(), ranges, **options)

    def forward(
        self,
        time: Any,
        forcing: Any = None,
        damping: Any = None,
        mean_scale: Any = 1.0,
        variance_scale: Any = 1.0,
        *,
        members: int | None = None,
        seed: int = 0,
    ) -> Response:
        """`predict` in tensors, with gradients."""
        time = as_times(time)
        scenarios = as_scenarios(self.system, time, forcing, damping, mean_scale, variance_scale)
        response = self._respond(scenarios, time, members, seed)
        if scenarios.labels is None:
            return Response(*(part[0] for part in response if part is not None))
        return response

    def predict(
        self,
        time: Any,
        forcing: Any = None,
        damping: Any = None,
        mean_scale: Any = 1.0,
        variance_scale: Any = 1.0,
        *,
        members: int | None = None,
        seed: int = 0,
    ) -> xr.Dataset:
        """The mean, the variance by mode and the energy at the given times.

        The system leaves its equilibrium at t=0, or at the first time of a forcing or damping
        that varies in time.

        Args:
            forcing, damping: totals, by default those of the equilibrium. Each is a number, an
                array, or a DataArray over any of ("scenario", "time", "site").
            mean_scale, variance_scale: the initial mean and variance over the equilibrium's.
            members: if given, run an ensemble of fluctuations, and return it too.
        """
        time = as_times(time)
        scenarios = as_scenarios(self.system, time, forcing, damping, mean_scale, variance_scale)
        limits.warn_outside(self.training_range, scenarios)
        with torch.inference_mode():
            response = self._respond(scenarios, time, members, seed)
        dims = (DIMS, ("scenario", "time", "mode"), DIMS[:2], ("scenario", "member", *DIMS[1:]))
        variables = {
            name: (axes, values.cpu().numpy())
            for name, axes, values in zip(response._fields, dims, response, strict=True)
            if values is not None
        }
        result = xr.Dataset(variables, {"mode": self.modes}).merge(scenarios.describe(time))
        result = label(
            result.merge(self.equilibrium.to_dataset().sel(mode=self.modes)), self.system
        )
        return result.isel(scenario=0, drop=True) if scenarios.labels is None else result

    def training_step(self, batch: dict[str, Tensor]) -> Tensor:
        progress = self.global_step / (_GROWTH_PERIOD * self.trainer.estimated_stepping_batches)
        horizon = min(1.0, _FIRST_HORIZON + (1 - _FIRST_HORIZON) * progress)
        return self._loss(batch, "training", horizon)

    def validation_step(self, batch: dict[str, Tensor]) -> Tensor:
        return self._loss(batch, "validation", 1.0)

    def configure_optimizers(self) -> Any:
        # In the same number of updates, Muon leaves a quarter of the excess loss that Adam does.
        optimizer = torch.optim.Muon(
            self.parameters(),
            self.learning_rate,
            weight_decay=0.0,
            momentum=0.9,
            adjust_lr_fn="match_rms_adamw",
        )
        updates = max(1, int(self.trainer.estimated_stepping_batches))

        def rise_and_fall(update: int) -> float:
            return (
                min(1.0, (update + 1) / (0.1 * updates))
                * np.cos(np.pi / 2 * update / updates).item() ** 2
            )

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, rise_and_fall)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]

    def _loss(self, batch: dict[str, Tensor], stage: str, horizon: float) -> Tensor:
        time = batch["time"].cpu().numpy()
        count = max(2, round(horizon * len(time)))
        scenarios = Scenarios(
            Schedule(time, batch["forcing"]),
            Schedule(time, batch["damping"]),
            batch["mean_scale"],
            batch["variance_scale"],
            start=time[0],
        )
        seed = self.seed * 2**32 + self.global_step
        predicted = self._trace(scenarios, time[:count], self.training_members, seed)
        mean, variance, energy = (batch[name][:, :count] for name in Response._fields[:3])
        equations = self.equations
        true = Trace(
            equations.to_slow(mean - equations.equilibrium_mean, energy - self.equilibrium.energy),
            variance[..., self.modes].to(self.dtype) / equations.equilibrium_variance - 1,
        )
        loss = information_loss(predicted, true, equations.membership.sum(dim=0)).mean()
        self.log(
            f"{stage}_loss",
            loss,
            on_step=False,
            on_epoch=True,
            batch_size=len(mean),
            sync_dist=True,
        )
        return loss

    def _respond(
        self, scenarios: Scenarios, time: NDArray[np.float64], members: int | None, seed: int
    ) -> Response:
        equations, members = self.equations, _as_members(members, "members")
        steps = (time[-1] - scenarios.start) / self.step
        per_time = (self.system.size + 4 * len(self.modes)) * (3 + (members or 0))
        require_memory(
            len(scenarios) * (8 * len(time) * per_time + 100 * steps * len(equations.drive_rate)),
            f"A prediction of {len(scenarios):,} scenario(s) at {len(time):,} times"
            + (f" with {members:,} members" if members else ""),
        )
        resolved = "It is homogeneous." if equations.is_uniform else ""
        for name, change, patterns in zip(
            ("forcing", "damping"),
            self._changes(scenarios),
            (equations.mean_patterns, equations.damping_patterns),
            strict=True,
        ):
            limits.require_resolved(change.values, patterns, name, resolved)
        slow, variance, fluctuation = self._trace(scenarios, time, members, seed)
        failed = ~(torch.cat([slow, variance], dim=-1).abs().amax(dim=-1) < _RUNAWAY)
        if failed.any():
            advice = "The closure is unstable this far from what it was trained on."
            raise divergence(failed, time, advice=advice, noun="scenario")
        return Response(
            equations.equilibrium_mean + slow[..., :-1] @ equations.mean_patterns,
            equations.equilibrium_variance * (1 + variance),
            self.equilibrium.energy + slow[..., -1] * equations.energy_unit,
            None
            if fluctuation is None
            else fluctuation.transpose(1, 2) @ equations.fluctuation_patterns,
        )

    def _changes(self, scenarios: Scenarios) -> list[Schedule]:
        """The forcing and the damping, less the system's own."""
        changes = []
        for given, own in zip(
            (scenarios.forcing, scenarios.damping), self.system.drivers(), strict=True
        ):
            own = own[:1] if (own == own[0]).all() else own
            changes.append(Schedule(given.time, given.values.to(self.device) - own.to(self.device)))
        return changes

    def _trace(
        self, scenarios: Scenarios, time: NDArray[np.float64], members: int | None, seed: int
    ) -> Trace:
        sample = Sampler(scenarios.start, time, self.step)
        edges = scenarios.start + self.step * torch.arange(sample.steps + 1, dtype=torch.float64)
        drive = self.equations.to_drive(*(x.averages(edges) for x in self._changes(scenarios)))
        scales = (x.to(self.device) for x in (scenarios.mean_scale, scenarios.variance_scale))
        slow = self.equations.start(*scales)
        fluctuations = self._fluctuations(members, seed)
        fluctuations.start(scenarios.variance_scale.to(slow))
        return sample(roll_out(self.equations, self.flux, fluctuations, slow, drive))

    def _fluctuations(self, members: int | None, seed: int) -> Fluctuations:
        shared = (self.equations, self.step, self.relaxation)
        if members:
            return Ensemble(*shared, members, as_generator(seed, self.device))
        return Variances(*shared) if self.equations.is_uniform else Covariances(*shared)


def _as_modes(modes: Any, name: str) -> list[int]:
    return sorted({as_count(mode, name, minimum=0) for mode in np.ravel(modes).tolist()})


def _as_members(members: Any, name: str) -> int | None:
    return None if members is None else as_count(members, name)
