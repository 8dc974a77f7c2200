"""A manifold closure, with a multilayer model of what it leaves out."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
import xarray as xr
from jaxtyping import Float
from numpy.typing import ArrayLike
from torch import Tensor

from statclosure.checks import as_times
from statclosure.closures.free_running import FreeRunningClosure
from statclosure.closures.manifold.model import ManifoldClosure
from statclosure.closures.manifold.reduced import reduced_system
from statclosure.closures.memory.equations import WithMemory
from statclosure.closures.multilayer.ensembles import RUNAWAY
from statclosure.closures.multilayer.model import MultilayerClosure
from statclosure.closures.training import fit
from statclosure.data.series.series_data import SeriesData
from statclosure.data.trajectories.long_runs import runs_of
from statclosure.devices import uncompiled
from statclosure.errors import DivergenceError
from statclosure.report.verdict import Verdict, blown_up, verdict
from statclosure.solvers.divergence import divergence
from statclosure.solvers.fixed_step import stream
from statclosure.solvers.integration import as_generator, integrate
from statclosure.solvers.stepping import between_steps

Runs = Float[Tensor, "member time site"]


class MemoryClosure(FreeRunningClosure):
    """x' = Φ(x) + r, where Φ is the manifold closure's flow of its resolved modes over an interval.

    The full state is the manifold's plus a departure e, along a few patterns. One multilayer model
    of x, r and e gives the next r and e. Make one with `fitted`.

    Args:
        manifold: the arguments of the `ManifoldClosure`.
        memory: those of the `MultilayerClosure`.
        departures: the number of patterns of e.
    """

    family = "manifold_memory"
    advice_if_poor = (
        "Try more modes (model.resolved), other memory.levels, memory.quadratic=false, or longer "
        "runs (data.duration)."
    )

    patterns: Float[Tensor, "departure site"]

    def __init__(self, manifold: dict[str, Any], memory: dict[str, Any], departures: int) -> None:
        super().__init__(manifold["system"])
        options = {"manifold": manifold, "memory": memory, "departures": departures}
        self.save_hyperparameters(options, logger=False)
        self.manifold, self.memory = ManifoldClosure(**manifold), MultilayerClosure(**memory)
        self.register_buffer("patterns", self.starts.new_zeros(departures, self.system.size))

    @classmethod
    def fitted(
        cls,
        manifold: ManifoldClosure,
        runs: xr.Dataset,
        *,
        quadratic: bool | Sequence[Sequence[str | int]] = True,
        **options: Any,
    ) -> Self:
        """Fit a memory to what a manifold closure leaves out, and warn if the result is poor.

        Args:
            manifold: a fitted manifold closure.
            runs: true runs, such as `data.validation`.
            quadratic: the products in the multilayer model: all, none, or a list of them.
            **options: any other options of a `MultilayerClosure`.

        Returns:
            The fitted closure.
        """
        runs = runs_of(runs, manifold.system.size, manifold.system.variables)
        states, interval = torch.tensor(runs["state"].values), float(runs["time"].diff("time")[0])
        resolved = manifold.reduced().reduce(states)
        departures = (states - manifold.lift(resolved).cpu()).flatten(0, 1)
        variances, directions = torch.linalg.eigh(departures.T @ departures)
        patterns = directions.T[variances > 1e-6 * variances[-1]][-2 * resolved.shape[-1] :]
        joint = _joint(manifold, patterns, states, interval).cpu().numpy()
        names = [f"z{n}" for n in range(joint.shape[-1])]
        coordinates = {"time": interval * np.arange(joint.shape[1]), "variable": names}
        record = xr.DataArray(joint, coordinates, runs["state"].dims)
        data = SeriesData(record, trend=False, power=False)
        memory = MultilayerClosure.from_data(data, quadratic=quadratic, **options)
        fit(memory, data, enable_progress_bar=False)
        model = cls(dict(manifold.hparams), dict(memory.hparams), len(patterns))
        model.manifold.load_state_dict(manifold.state_dict())
        model.memory.load_state_dict(memory.state_dict())
        model.starts.copy_(manifold.starts)
        model.patterns.copy_(patterns)
        model._verdict_on(runs).warn()
        return model.eval()

    @torch.no_grad()
    def _verdict_on(self, runs: xr.Dataset) -> Verdict:
        try:
            ours = self.prediction_for(runs)["state"].values
        except DivergenceError as error:
            return blown_up(error, "runs that it was fitted to", self.advice_if_poor)
        climate = self.manifold.climate(runs)
        return verdict(climate.errors(ours), self.advice_if_poor, climate.std_noise())

    @property
    def interval(self) -> float:
        return self.memory.interval

    @uncompiled
    def forward(
        self, start: Float[Tensor, "member site"], time: ArrayLike | Tensor, *, seed: int = 0
    ) -> Runs:
        """Solve the closure from your own states. The full system takes the first intervals.

        Args:
            start: full states, of shape (member, variable).
            time: increasing output times, of which the first is that of `start`.
            seed: the source of the noise.

        Returns:
            Full states, of shape (member, time, variable).
        """
        self.require_fitted()
        time, generator = as_times(time), as_generator(seed, self.device)
        steps, known = (time - time[0]) / self.interval, self.memory.levels + 1
        clock = time[0] + self.interval * np.arange(max(np.ceil(steps[-1]) + 1, known + 2))
        system = self._reduced(past := self.past(start, generator))
        runs = stream(
            system, system.reduce(past), clock[known:], step=self.interval, generator=generator
        )
        # The rest of each state repeats the past, and is not kept.
        pieces = [system.newest(each).clone() for each in runs]
        values = torch.cat([(past[:, :-1] - system.mean) / system.scale, *pieces], dim=1)
        if (failed := ~(values.detach().abs().amax(dim=-1) < RUNAWAY)).any():
            raise divergence(failed, clock[1:], advice=system.advice)
        states = system.lift(values)
        return between_steps(torch.cat([start.to(states)[:, None], states], dim=1), steps)

    def _reduced(self, past: Tensor) -> WithMemory:
        resolved = self.manifold.reduced().without_noise()
        system = WithMemory(resolved, self.manifold.solver, self.memory, self.patterns, past)
        return self._compiled_alike(system)

    def past(self, start: Float[Tensor, "member site"], generator: torch.Generator) -> Tensor:
        """x, r and e at the end of each of the first intervals, which the full system takes."""
        time = self.interval * np.arange(self.memory.levels + 2)
        step = min(self.manifold.step, self.system.usual_scales.step)
        first = integrate(self.system, start.to(self.starts), time, step, seed=generator)
        return _joint(self.manifold, self.patterns, first, self.interval)


def _joint(manifold: ManifoldClosure, patterns: Tensor, states: Runs, interval: float) -> Tensor:
    """x, r and e at all times but the first."""
    # Not the model's own, which may be compiled: one interval is not worth a graph.
    system = reduced_system(*manifold.manifold()).to(manifold.centre).without_noise()
    resolved = system.reduce(states)
    flowed = integrate(system, resolved[:, :-1], [0, interval], **manifold.solver)[..., -1, :]
    departures = (states.to(resolved) - manifold.lift(resolved))[:, 1:] @ patterns.to(resolved).T
    return torch.cat([resolved[:, 1:], resolved[:, 1:] - flowed, departures], dim=-1)
