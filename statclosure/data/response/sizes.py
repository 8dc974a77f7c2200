"""How much to simulate, from the cost of a run. No clock is read, so a seed repeats anywhere."""

import sys
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch

from statclosure.data.response.equilibrium_sample import ample_for
from statclosure.data.response.monte_carlo import FEWEST_MEMBERS
from statclosure.solvers.backends import backend_of
from statclosure.systems import QuadraticSystem

USUAL_SCENARIOS = 320
# Seconds of one core, for the training runs, the test runs and the equilibrium.
_TRAINING, _TEST, _EQUILIBRIUM = 170.0, 80.0, 40.0
_MOST_SCENARIOS, _MOST_MEMBERS, _MOST_RUNS, _AMPLE = 2048, 12288, 2**22, 2**17
_MOST_STORED = 2**24  # numbers in each stored field
_LONG = 60.0  # seconds


class Sizes(NamedTuple):
    training: int
    members: int
    test_members: int
    sample: int  # states at equilibrium


@dataclass(frozen=True)
class Cost:
    """What a member costs one core of an ordinary processor."""

    system: QuadraticSystem
    step: float
    spin_up: float
    time: np.ndarray

    @cached_property
    def _per_step(self) -> float:
        """In ns. It is kept, since finding the system's path may trace its rate."""
        system = self.system
        terms = len(system.linear_terms.weight) + len(system.quadratic_terms.weight)
        sources = system.noise_amplitude.shape[-1] * system.stochastic
        rates = 1 + 0.2 * (terms + system.size)
        rates = rates if backend_of(system).name == "compiled" else 100 + 20 * rates
        return rates + 0.8 * sources

    def seconds(self, duration: float) -> float:
        outputs = len(self.time) * 0.07 * self.system.size**2
        return 1e-9 * (duration / self.step * self._per_step + outputs)

    @property
    def run(self) -> float:
        return self.seconds(self.time[-1])

    @property
    def state(self) -> float:
        return self.seconds(2 * self.spin_up)

    def sizes(
        self, training: int | None, members: int | None, test_members: int | None, tests: int
    ) -> Sizes:
        """Those that are given, and the rest as large as a few minutes allow."""
        runs = min(_MOST_RUNS, _TRAINING / self.run)
        if training is None:
            # For the same cost, many noisy scenarios teach more than a few precise ones.
            width = 1 if self.system.is_homogeneous() else self.system.size
            most = min(_MOST_SCENARIOS, runs / 128, _MOST_STORED / (width * len(self.time)))
            training = USUAL_SCENARIOS if members else max(64, int(most) // 64 * 64)
        members = members or _rounded(runs / training, _MOST_MEMBERS)
        test_members = test_members or _rounded(max(members, _TEST / self.run / tests), _AMPLE)
        largest = max(members, test_members)
        sample = _rounded(_EQUILIBRIUM / self.state, ample_for(largest))
        return Sizes(training, members, test_members, max(largest, sample))

    def announce(self, members: np.ndarray, sample: int, processes: int) -> None:
        cores = torch.get_num_threads() * processes
        if (seconds := (members.sum() * self.run + sample * self.state) / cores) > _LONG:
            print(
                f"Simulating {members.sum():,} runs in {len(members):,} scenarios, at a step of "
                f"{self.step:g}, takes about {seconds / 60:,.0f} min on {cores} core(s). To change "
                "that, set the data's members, test_members or design.training.",
                file=sys.stderr,
            )


def _rounded(members: float, most: int) -> int:
    return min(most, max(1, int(members) // FEWEST_MEMBERS) * FEWEST_MEMBERS)
