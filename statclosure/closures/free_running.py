"""What the closures share that run a system's own climate."""

from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from statclosure.checks import as_count, output_times, require_memory, usual_run
from statclosure.closures.closed_form import ClosedFormClosure
from statclosure.data.trajectories.long_runs import as_run, read_runs
from statclosure.devices import Device, parts
from statclosure.errors import DivergenceError, InputError
from statclosure.report.verdict import Verdict, blown_up
from statclosure.solvers.integration import as_generator
from statclosure.systems import QuadraticSystem
from statclosure.systems.descriptions import from_description
from statclosure.systems.system import SystemDescription

_STORED_STARTS = 64


class FreeRunningClosure(ClosedFormClosure):
    """Fitted in one pass. `forward(start, time, seed=...)` solves it from full states."""

    training_threads: ClassVar[int | None] = 1
    advice_if_poor: ClassVar[str]

    starts: Tensor
    system: QuadraticSystem

    def __init__(self, system: SystemDescription) -> None:
        super().__init__()
        # Not a submodule: it stays in float64 on the CPU, and out of the weights.
        self.__dict__["system"] = from_description(system)
        shape = (_STORED_STARTS, self.system.size)
        self.register_buffer("starts", torch.full(shape, torch.nan, dtype=torch.float64))
        self._verdict = Verdict("", False)

    @property
    def interval(self) -> float:
        """The usual time between outputs."""
        return self.system.usual_scales.interval

    @torch.no_grad()
    def simulate(
        self,
        duration: float,
        interval: float,
        members: int = 1,
        seed: int = 0,
        *,
        device: Device = None,
        **options: Any,
    ) -> xr.Dataset:
        """Run the closure freely, from stored states of the true system, slightly perturbed.

        Args:
            duration: the length of each run.
            interval: the time between outputs.
            members: the number of runs.
            seed: the source of the starts and of any noise.
            device: where to compute; by default where the model is.
            **options: any others that the family's `forward` takes, such as `noise`.

        Returns:
            `state` over (member, time, variable), in the system's own variables.
        """
        self.require_fitted()
        time, members = output_times(duration, interval), as_count(members, "members")
        request = f"{members:,} members at {len(time):,} times"
        require_memory(24 * members * len(time) * self.system.size, request)
        generator, stored = as_generator(seed), self.starts.cpu()
        starts = stored[torch.randperm(_STORED_STARTS, generator=generator)]
        starts = starts[torch.arange(members) % _STORED_STARTS]
        # Members beyond the stored states must differ too; chaos does the rest.
        starts = starts + 1e-3 * stored.std(dim=0) * torch.randn(starts.shape, generator=generator)
        model = self.on(device)
        shares = parts(members, 24 * len(time) * self.system.size, model.device)
        runs = [model(starts[x], time, seed=seed + x.start, **options).cpu() for x in shares]
        return self.as_run(runs[0] if len(runs) == 1 else torch.cat(runs), time)

    def prediction(
        self,
        duration: float | None = None,
        interval: float | None = None,
        members: int = 1,
        seed: int = 0,
    ) -> xr.Dataset:
        return self.simulate(*usual_run(duration, interval, self.interval), members, seed)

    def prediction_for(self, reference: xr.Dataset) -> xr.Dataset:
        """Runs from the starts of the true ones."""
        time = reference["time"].values
        return self.as_run(self(torch.tensor(reference["state"].values[:, 0]), time).cpu(), time)

    def validated(self, data: Any) -> tuple[float, Verdict]:
        """The loss on the validation runs, and what they say of the closure."""
        raise NotImplementedError

    def validation_loss(self, data: Any) -> float:
        try:
            loss, self._verdict = self.validated(data)
        except DivergenceError as error:
            self._verdict = blown_up(error, "validation runs", self.advice_if_poor)
            raise
        return loss

    def on_train_end(self) -> None:
        if not self.global_rank:
            self._verdict.warn()

    def read_reference(self, path: Path) -> xr.Dataset:
        return read_runs(path)

    def as_run(self, states: Tensor, time: np.ndarray) -> xr.Dataset:
        return as_run(states, time, self.system)

    def keep_starts(self, runs: np.ndarray) -> None:
        states = runs.reshape(-1, self.system.size)
        chosen = np.linspace(0, len(states) - 1, _STORED_STARTS).astype(int)
        self.starts.copy_(torch.from_numpy(states[chosen]))

    def require_fitted(self) -> None:
        if self.starts.isnan().any():
            raise InputError("This closure is not fitted yet: call statclosure.fit.")
