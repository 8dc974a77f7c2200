"""A manifold closure, with a multilayer model of what it leaves out."""

from typing import Any, Self

import numpy as np
import torch
import xarray as xr
from jaxtyping import Float
from torch import Tensor

from statclosure.checks import as_times
from statclosure.closures.free_running import FreeRunningClosure
from statclosure.closures.manifold.model import ManifoldClosure
from statclosure.closures.multilayer.model import MultilayerClosure
from statclosure.closures.training import fit
from statclosure.data.record_data import SeriesData
from statclosure.data.trajectories import runs_of
from statclosure.errors import DivergenceError
from statclosure.solvers.integration import as_generator, integrate
from statclosure.solvers.stepping import between_steps


class MemoryClosure(FreeRunningClosure):
    """x' = Φ(x) + r, where Φ is the manifold closure's flow of its resolved modes over an interval.

    The residual r follows a multilayer model of x and r together. Make one with `fitted`.
    """

    family = "manifold_memory"

    def __init__(self, manifold: dict[str, Any], memory: dict[str, Any]) -> None:
        super().__init__(manifold["system"])
        self.save_hyperparameters({"manifold": manifold, "memory": memory}, logger=False)
        self.manifold, self.memory = ManifoldClosure(**manifold), MultilayerClosure(**memory)

    @classmethod
    def fitted(cls, manifold: ManifoldClosure, runs: xr.Dataset, **options: Any) -> Self:
        """From a fitted manifold closure and true runs. `options` are a multilayer model's."""
        runs = runs_of(runs, manifold.system.size, manifold.system.variables)
        system, time = manifold.reduced(), runs["time"].values
        resolved = system.reduce(torch.tensor(runs["state"].values))
        flowed = integrate(system.without_noise(), resolved[:, :-1], time[:2], **manifold.solver)
        joint = torch.cat([resolved[:, 1:], resolved[:, 1:] - flowed[..., -1, :]], dim=-1)
        names = [f"{kind}{n + 1}" for kind in ("mode", "residual") for n in range(system.size)]
        coordinates = {"time": (time[1] - time[0]) * np.arange(len(time) - 1), "variable": names}
        data = SeriesData(xr.DataArray(joint.cpu().numpy(), coordinates, runs["state"].dims))
        memory = MultilayerClosure.from_data(data, **options)
        fit(memory, data, enable_progress_bar=False)
        model = cls(dict(manifold.hparams), dict(memory.hparams))
        model.manifold.load_state_dict(manifold.state_dict())
        model.memory.load_state_dict(memory.state_dict())
        model.starts.copy_(manifold.starts)
        return model.eval()

    @property
    def interval(self) -> float:
        return self.memory.interval

    def forward(
        self, start: Float[Tensor, "member site"], time: Any, *, seed: int = 0
    ) -> Float[Tensor, "member time site"]:
        """Solve from the resolved part of `start`, with a past that the manifold alone gives."""
        system, memory, time = self.manifold.reduced().without_noise(), self.memory, as_times(time)
        generator, steps = as_generator(seed, self.device), (time - time[0]) / self.interval
        mean, scale = (each.to(self.starts) for each in memory.scaling)
        path = [system.reduce(start)]
        past = path[0].new_zeros(len(start), 0, 2 * system.size)
        for step in range(max(1, int(np.ceil(steps[-1] - 1e-6)))):
            clock = time[0] + self.interval * np.array([step, step + 1])
            flowed = integrate(system, path[-1], clock, **self.manifold.solver)[:, -1]
            residual = torch.zeros_like(flowed)
            if past.shape[1] > memory.levels:
                try:
                    drawn = memory(past, 1, seed=generator)[:, 0]
                except DivergenceError as error:
                    members = str(error).partition(":")[0]
                    raise DivergenceError(
                        f"{members} at t={clock[1]:g}, through their memory."
                    ) from error
                residual = (mean + scale * drawn)[:, system.size :]
            path.append(flowed + residual)
            latest = (torch.cat([path[-1], residual], dim=-1) - mean) / scale
            past = torch.cat([past, latest[:, None]], dim=1)[:, -memory.levels - 1 :]
        return self.manifold.lift(between_steps(torch.stack(path, dim=1), steps))
