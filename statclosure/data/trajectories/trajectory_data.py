"""Trajectories of a full system: short windows to fit on, and long runs to judge by."""

from functools import cached_property

import numpy as np
import torch
import xarray as xr
from numpy.typing import ArrayLike
from torch import Tensor
from torch.utils.data import DataLoader

from statclosure.analysis.lyapunov import run_with_lyapunov
from statclosure.checks import as_count, as_positive, require_memory
from statclosure.data.module import ClosureData, counting
from statclosure.data.response.equilibrium_sample import solver_settings
from statclosure.data.trajectories.long_runs import FEWEST_OUTPUTS, as_run
from statclosure.errors import InputError
from statclosure.solvers.integration import as_generator, integrate
from statclosure.solvers.time_scales import estimate_time_scales
from statclosure.systems import System

_SPLITS = ("training", "validation", "test")


class TrajectoryData(ClosureData):
    """Stretches of one attractor, which share no state.

    Args:
        system: the equations to run.
        window: the length of a training window; by default 100 intervals.
        windows: their number.
        duration: the length of a validation run, and of a test run; by default 2,000 intervals.
        members: the number of validation runs, and again of test runs.
        interval: the time between outputs; by default from a pilot run.
        step: that of the solver; by default from a pilot run.
        spin_up: the time that is discarded at first; by default from a pilot run.
        start: where the spin-up begins, for a system with several attractors; by default random.
        seed: the source of the starts and of any noise.
    """

    def __init__(
        self,
        system: System,
        *,
        window: float | None = None,
        windows: int = 32,
        duration: float | None = None,
        members: int = 16,
        interval: float | None = None,
        step: float | None = None,
        spin_up: float | None = None,
        start: ArrayLike | Tensor | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.system, self.solver, self.start = system, solver_settings(system, step, spin_up), start
        interval = estimate_time_scales(system).interval if interval is None else interval
        self.interval = as_positive(interval, "interval")
        self.window = as_positive(100 * interval if window is None else window, "window")
        self.duration = as_positive(2000 * interval if duration is None else duration, "duration")
        self.windows, self.members = as_count(windows, "windows"), as_count(members, "members")
        self.seed = as_count(seed, "seed", minimum=0)
        if self.duration < FEWEST_OUTPUTS * interval:
            raise InputError(
                f"duration must be {FEWEST_OUTPUTS * interval:g} or more, to give statistics."
            )
        self.sampling = max(self.solver["step"], self.interval / 4)  # within a window
        outputs = (
            self.duration / interval * self.members + self.windows * self.window / self.sampling
        )
        require_memory(64 * system.size * outputs, "This many runs of this length")

    @torch.no_grad()
    def split(self, name: str) -> xr.Dataset:
        """Run the true system.

        Args:
            name: "validation" or "test".

        Returns:
            `state` over (member, time, variable), and each run's leading `lyapunov_exponent`.
        """
        generator = as_generator(3 * self.seed + _SPLITS.index(name))
        states, exponents = run_with_lyapunov(
            self.system,
            self._starts(self.members, generator),
            interval=self.interval,
            outputs=round(self.duration / self.interval),
            generator=generator,
            step=self.solver["step"],
        )
        run = as_run(states, self.interval * np.arange(states.shape[1]), self.system)
        return run.assign(lyapunov_exponent=("member", exponents.numpy()))

    @cached_property
    def validation(self) -> xr.Dataset:
        return self.split("validation")

    def val_dataloader(self) -> DataLoader:
        return counting(1)

    @torch.no_grad()
    def train_dataloader(self) -> DataLoader:
        generator, step = as_generator(3 * self.seed), self.solver["step"]
        time = np.arange(0, self.window, self.sampling)
        windows = integrate(
            self.system, self._starts(self.windows, generator), time, step, seed=generator
        )
        return DataLoader(list(windows), batch_size=None, generator=torch.Generator())  # type: ignore[arg-type]

    def _starts(self, count: int, generator: torch.Generator) -> Tensor:
        """States far apart on one run. A nudge after the spin-up makes it another run each time."""
        step, spin_up = self.solver["step"], self.solver["spin_up"]
        start = self.start
        if start is None:
            start = self.system.random_states(1, as_generator(0))[0]
        state = integrate(self.system, start, [0, spin_up], step)[-1].double()
        state = state + 1e-4 * state.abs().mean() * self.system.random_states(1, generator)[0]
        gaps = 1 + torch.rand(count, generator=generator, dtype=torch.float64)
        time = np.r_[0, spin_up * (1 + gaps.cumsum(0).numpy() / 8)]
        return integrate(self.system, state, time, step, seed=generator)[1:]
