"""What the response models share that learn from true statistics."""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
import xarray as xr
from jaxtyping import Float
from numpy.typing import NDArray
from torch import Tensor

from statclosure.closures.closure import Closure, HeldOut
from statclosure.closures.response.base import ResponseModel
from statclosure.closures.response.inverse import infer_forcing
from statclosure.closures.response.inverse_report import inverse_report
from statclosure.closures.response.loss import scaled_misses
from statclosure.closures.response.rollout import Trace
from statclosure.data.response.scenario_files import read_response
from statclosure.data.response.scenario_options import scenario_arguments
from statclosure.data.response.scenarios import Scenarios, scenarios_of
from statclosure.data.response.statistics import read_statistics
from statclosure.report.page import Report
from statclosure.systems import Schedule


class TrainedResponse(ResponseModel):
    def infer_forcing(self, response: xr.Dataset | xr.DataArray, **options: Any) -> xr.Dataset:
        """Find the forcing that gives a wanted or observed response.

        Args:
            response: a Dataset on a "time" coordinate with any of mean, variance and energy, or a
                DataArray of the mean. Its damping and scales, if it has any, are kept.
            **options: `smoothing`, the time below which the forcing is held smooth, by default the
                model's step; and `iterations`, 60 by default.

        Returns:
            The forcing, what `predict` gives for it, and its relative `misfit` to the response.
        """
        return infer_forcing(self, response, **options)

    def inversion(self, path: Path, **options: Any) -> tuple[xr.Dataset, Report]:
        found = self.infer_forcing(wanted := read_response(path), **options)
        return found, inverse_report(wanted, found)

    def prediction(
        self,
        input: str | None = None,
        forcing: Any = None,
        damping: Any = None,
        mean_scale: Any = None,
        variance_scale: Any = None,
        duration: float | None = None,
        interval: float | None = None,
        members: int | None = None,
        seed: int = 0,
    ) -> xr.Dataset:
        arguments = scenario_arguments(locals(), self.system.usual_scales.interval)
        if np.shape(forcing) == (self.system.size,) and not self.equilibrium.basis.is_fourier:
            warnings.warn(
                f"forcing={forcing} is read as {len(forcing)} scenarios. For one scenario with a "
                f"value for each variable, write forcing=[{forcing}].",
                stacklevel=1,
            )
        return self.predict(**arguments, members=members, seed=seed)

    def read_reference(self, path: Path) -> xr.Dataset:
        return read_statistics(path)

    def prediction_for(self, reference: xr.Dataset) -> xr.Dataset:
        return self.respond_to(*scenarios_of(reference, self.system))

    def held_out(self, data: Any, *_: Any, **__: Any) -> HeldOut:
        return HeldOut(self, data.split("test").drop_vars("fluctuation", errors="ignore"))

    def _keep_options(self, **options: Any) -> None:
        shared = {name: getattr(self, name) for name in ("setting", "modes", "mean_modes", "step")}
        self.save_hyperparameters(shared | options, logger=False)

    def _reduce(self, statistics: dict[str, Tensor]) -> Trace:
        """True statistics of shape (batch, time, ...), with variances for all modes, as a trace."""
        equations, mean = self.equations, statistics["mean"]
        energy = statistics.get("energy", torch.full_like(mean[..., 0], self.equilibrium.energy))
        variance = equations.equilibrium_variance.repeat(*mean.shape[:2], 1)
        if self.known_modes:
            known = statistics["variance"][..., self.known_modes].to(variance)
            variance[..., [self.modes.index(mode) for mode in self.known_modes]] = known
        members = statistics.get("fluctuation")
        return Trace(
            equations.to_mean_energy(
                mean - equations.equilibrium_mean, energy - self.equilibrium.energy
            ),
            variance / equations.equilibrium_variance - 1,
            None if members is None else self._reduce_members(members),
        )

    def _scaled_misses(
        self, predicted: Trace, true: Trace, energy: bool = True
    ) -> Float[Tensor, "batch time term"]:
        if not (energy and self.equilibrium.knows_energy):
            predicted, true = (
                x._replace(mean_energy=x.mean_energy[..., :-1]) for x in (predicted, true)
            )
        weights = self.equations.membership.sum(dim=0)
        weights = weights * weights.new_tensor(np.isin(self.modes, self.known_modes))
        return scaled_misses(predicted, true, weights)

    def _noise_seed(self) -> int:
        """Another at each update, but always the same in validation."""
        return int(self.hparams["seed"]) * 2**32 + self.global_step * self.training

    def _logged(self, losses: Tensor) -> Tensor:
        name, loss = "training_loss" if self.trainer.training else "validation_loss", losses.mean()
        self.log(name, loss, on_step=False, on_epoch=True, batch_size=len(losses), sync_dist=True)
        return loss


def rising_and_falling(optimizer: torch.optim.Optimizer, model: Closure) -> Any:
    """The optimiser, for Lightning, with a learning rate that rises briefly and then fades."""
    total = max(1, model.trainer.estimated_stepping_batches)

    def factor(update: int) -> float:
        done = max(update / total, model.progress)
        return min(1.0, 10 * (done + 1 / total)) * math.cos(math.pi / 2 * done) ** 2

    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
    return [optimizer], [{"scheduler": schedule, "interval": "step"}]


def scenarios_in(batch: dict[str, Tensor]) -> tuple[Scenarios, NDArray[np.float64]]:
    """The scenarios of a DataModule's batch, and its times."""
    time = batch["time"][0].cpu().numpy()
    controls = {name: Schedule(time, batch[name]) for name in ("forcing", "damping")}
    return Scenarios(controls, batch["mean_scale"], batch["variance_scale"], 0.0), time
