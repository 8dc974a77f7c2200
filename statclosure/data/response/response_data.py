"""Response statistics that statclosure simulates itself."""

from contextlib import suppress
from dataclasses import asdict
from typing import Any

import numpy as np
import xarray as xr

from statclosure.checks import as_count
from statclosure.data.response.cache import cached
from statclosure.data.response.designs import GridDesign, RandomDesign
from statclosure.data.response.equilibrium_sample import EquilibriumSample
from statclosure.data.response.monte_carlo import FEWEST_MEMBERS, run_scenarios
from statclosure.data.response.response_module import ResponseModule
from statclosure.data.response.scenarios import scenarios_of
from statclosure.data.response.statistics import as_statistics
from statclosure.devices import Device, as_device
from statclosure.errors import DivergenceError
from statclosure.files import PathLike
from statclosure.systems import QuadraticSystem
from statclosure.workers import Workers

_MOST_HALVINGS = 3


class ResponseData(ResponseModule):
    """Monte-Carlo statistics of a system, simulated on first use and cached.

    Args:
        design: which scenarios to simulate.
        members, test_members: the ensemble sizes. Errors are measured against the larger.
        kept_members: how many members' fluctuations to store too.
        cache: the folder for simulated data; by default, the user's cache.
        device: where to simulate.
        options: step, spin_up, seed, batch_size, window, stride and workers.
    """

    def __init__(
        self,
        system: QuadraticSystem,
        design: RandomDesign | GridDesign | None = None,
        *,
        members: int = 12288,
        test_members: int = 131072,
        kept_members: int = 0,
        cache: PathLike | None = None,
        device: Device = None,
        **options: Any,
    ) -> None:
        super().__init__(system, **options)
        self.design, self.cache = design or RandomDesign(), cache
        self.device, self._is_step_ours = as_device(device), options.get("step") is None
        self.members = as_count(members, "members", minimum=FEWEST_MEMBERS)
        self.test_members = as_count(test_members, "test_members", minimum=FEWEST_MEMBERS)
        kept_members = as_count(kept_members, "kept_members", minimum=0)
        self.kept_members = min(kept_members, self.members, self.test_members)

    def _obtain(self) -> xr.Dataset:
        design = {name: np.asarray(value).tolist() for name, value in asdict(self.design).items()}
        sizes = [self.members, self.test_members, self.kept_members, self.seed]
        settings = {"system": self.system.cache_key(), "design": design, "sizes": sizes}
        statistics = cached(self._simulate_surely, settings | self.solver, self.cache)
        self.solver["step"] = float(statistics.attrs["step"])
        return as_statistics(statistics)

    def _simulate_surely(self, workers: Workers) -> xr.Dataset:
        """A step that the pilot run chose is halved for as long as a run diverges."""
        for _ in range(_MOST_HALVINGS * self._is_step_ours):
            with suppress(DivergenceError):
                return self._simulate(workers)
            self.solver["step"] /= 2
        return self._simulate(workers)

    def _simulate(self, workers: Workers) -> xr.Dataset:
        shared: dict[str, Any] = {"seed": self.seed, "workers": workers, "device": self.device}
        largest = max(self.members, self.test_members)
        sample = EquilibriumSample.measure(self.system, largest, **self.solver, **shared)
        table = self.design.scenarios(self.system, sample.equilibrium, self.seed)
        members = np.where(table["split"] == "test", self.test_members, self.members)
        scenarios, time = scenarios_of(table, self.system)
        statistics = run_scenarios(
            sample, scenarios, time, members, kept=self.kept_members, progress=True, **shared
        )
        return statistics.assign_coords(split=table["split"])
