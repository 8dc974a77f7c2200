"""What the response models share that learn from true statistics."""

import math
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from numpy.typing import NDArray
from torch import Tensor

from statclosure.closures.response.base import ResponseModel
from statclosure.closures.response.loss import information_loss
from statclosure.closures.response.rollout import Trace
from statclosure.data.scenarios import Scenarios
from statclosure.systems import Schedule


class TrainedResponse(ResponseModel):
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
            equations.to_slow(mean - equations.equilibrium_mean, energy - self.equilibrium.energy),
            variance / equations.equilibrium_variance - 1,
            None if members is None else self._reduce_members(members),
        )

    def _information_loss(
        self, predicted: Trace, true: Trace, energy: bool = True
    ) -> Float[Tensor, "batch time"]:
        if not (energy and self.equilibrium.knows_energy):
            predicted, true = (x._replace(slow=x.slow[..., :-1]) for x in (predicted, true))
        weights = self.equations.membership.sum(dim=0)
        weights = weights * weights.new_tensor(np.isin(self.modes, self.known_modes))
        return information_loss(predicted, true, weights)

    def _logged(self, losses: Tensor) -> Tensor:
        name, loss = "training_loss" if self.training else "validation_loss", losses.mean()
        self.log(name, loss, on_step=False, on_epoch=True, batch_size=len(losses), sync_dist=True)
        return loss


def rising_and_falling(optimizer: torch.optim.Optimizer, updates: float) -> Any:
    """The optimiser, for Lightning, with a learning rate that rises briefly and then fades."""
    total = max(1, int(updates))

    def factor(update: int) -> float:
        return min(1.0, 10 * (update + 1) / total) * math.cos(math.pi / 2 * update / total) ** 2

    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
    return [optimizer], [{"scheduler": schedule, "interval": "step"}]


def scenarios_in(batch: dict[str, Tensor]) -> tuple[Scenarios, NDArray[np.float64]]:
    """The scenarios of a DataModule's batch, and its times."""
    time = batch["time"][0].cpu().numpy()
    controls = {name: Schedule(time, batch[name]) for name in ("forcing", "damping")}
    return Scenarios(controls, batch["mean_scale"], batch["variance_scale"], 0.0), time
