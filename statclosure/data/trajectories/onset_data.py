"""Runs of a full system past the onset of an instability, under multiplicative noise."""

import math
from functools import cached_property

import numpy as np
import torch
import xarray as xr
from numpy.typing import ArrayLike
from torch import Tensor
from torch.utils.data import DataLoader

from statclosure.analysis.eigenmodes import Eigenmodes, modes_at
from statclosure.analysis.steady import settled_state, steady_state
from statclosure.checks import as_count, as_positive, require_choice, require_memory
from statclosure.data.module import ClosureData, counting
from statclosure.data.trajectories.long_runs import FEWEST_OUTPUTS, as_run
from statclosure.errors import InputError
from statclosure.solvers.integration import as_generator, integrate
from statclosure.systems.forced import ForcedSystem
from statclosure.systems.multiplicative import CALCULI, MultiplicativeNoise
from statclosure.systems.quadratic import QuadraticSystem, require_quadratic

_SPLITS = {"training": 0, "test": 1, "validation": 2**32}  # each adds to the seed
_VALIDATION_SHARE = 0.25


class OnsetData(ClosureData):
    """A steady state, and runs with the noise δ (u - steady state) dW. Each holds its path of W.

    Args:
        system: quadratic equations, just past an instability of their steady state.
        noise: δ.
        calculus: how the noise is meant: "stratonovich" or "ito".
        guess: where Newton's method looks for the steady state; by default from rest.
        duration: the length of a run; by default 300 intervals.
        members: the number of runs.
        interval: the time between outputs; by default the system's own.
        step: that of the solver; by default the system's own.
        spin_up: the time that is discarded at first; by default the system's own.
        seed: the source of the starts and of the noise.
    """

    def __init__(
        self,
        system: QuadraticSystem,
        *,
        noise: float = 0.1,
        calculus: str = "stratonovich",
        guess: ArrayLike | Tensor | None = None,
        duration: float | None = None,
        members: int = 16,
        interval: float | None = None,
        step: float | None = None,
        spin_up: float | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        require_choice(calculus, CALCULI, "calculus")
        self.system, self.calculus, self.guess = system, calculus, guess
        self._modes: dict[int, Eigenmodes] = {}
        self.noise, usual = noise and as_positive(noise, "noise"), system.usual_scales
        given = {"interval": interval, "step": step, "spin_up": spin_up}
        self.interval, self.step, self.spin_up = (
            as_positive(getattr(usual, name) if x is None else x, name) for name, x in given.items()
        )
        self.duration = as_positive(
            300 * self.interval if duration is None else duration, "duration"
        )
        self.members, self.seed = as_count(members, "members"), as_count(seed, "seed", minimum=0)
        if self.duration < FEWEST_OUTPUTS * self.interval:
            raise InputError(f"duration must be {FEWEST_OUTPUTS * self.interval:g} or more.")
        outputs = self.members * self.duration / self.interval
        require_memory(48 * system.size * outputs, "This many runs of this length")

    @cached_property
    def centre(self) -> Tensor:
        return steady_state(require_quadratic(self.system, "OnsetData"), self.guess)

    def modes(self, count: int) -> Eigenmodes:
        if count not in self._modes:  # Those of a large system take seconds.
            self._modes[count] = modes_at(self.system, self.centre, min(count, self.system.size))
        return self._modes[count]

    @cached_property
    def start(self) -> Tensor:
        """Where the leading mode leads: another steady state or, for a wave, a little way out."""
        leading = self.modes(1)
        rate, mode = leading.values[0], leading.right[:, 0]
        nudge = 1e-3 * (1 + self.centre.norm()) * mode.real / mode.real.norm()
        if rate.imag or rate.real <= 0:
            return self.centre + nudge
        return settled_state(self.system, self.centre + nudge, float(rate.real))

    @torch.no_grad()
    def split(self, name: str) -> xr.Dataset:
        """Run the true system under its noise.

        Args:
            name: "training", "test", or "validation" for fewer and shorter runs.

        Returns:
            `state` over (member, time, variable), and under noise its path, `wiener`.
        """
        require_choice(name, _SPLITS, "split")
        share = _VALIDATION_SHARE if name == "validation" else 1
        members, duration = math.ceil(share * self.members), share * self.duration
        system: ForcedSystem = self.system
        starts = self.start.expand(members, -1)
        if self.noise:
            system = MultiplicativeNoise(system, self.noise, self.centre, calculus=self.calculus)
            starts = torch.nn.functional.pad(starts, (0, 1))
        else:  # Each member then relaxes from another amplitude.
            starts = self.centre.lerp(starts, torch.linspace(0.2, 1, members).double()[:, None])
        time = self.interval * np.arange(round(duration / self.interval))
        generator = as_generator(2 * self.seed + _SPLITS[name])
        states = integrate(
            system, starts, np.r_[-share * self.spin_up, time], self.step, seed=generator
        )[:, 1:]
        run = as_run(states[..., : self.system.size], time, self.system)
        if self.noise:
            run["wiener"] = ("member", "time"), states[..., -1].numpy(), {"long_name": "W"}
        return run.assign_attrs(noise=self.noise, calculus=self.calculus)

    def val_dataloader(self) -> DataLoader:
        return counting(1)

    def train_dataloader(self) -> DataLoader:
        """One batch: the states from which a closure's own runs will start."""
        starts = self.centre.lerp(self.start, torch.linspace(0.8, 1, 64).double()[:, None])
        return DataLoader([starts], batch_size=None, generator=torch.Generator())  # type: ignore[arg-type]
