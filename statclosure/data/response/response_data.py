"""Response statistics that statclosure simulates itself."""

import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, replace
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from statclosure.checks import as_count
from statclosure.data.response.cache import cached
from statclosure.data.response.designs import GridDesign, RandomDesign
from statclosure.data.response.equilibrium_sample import EquilibriumSample
from statclosure.data.response.monte_carlo import FEWEST_MEMBERS, run_scenarios
from statclosure.data.response.response_module import ResponseModule
from statclosure.data.response.scenarios import scenarios_of
from statclosure.data.response.settling import spin_up_for
from statclosure.data.response.sizes import Cost
from statclosure.data.response.statistics import as_statistics
from statclosure.data.response.step_check import MOST_HALVINGS, step_for
from statclosure.data.response.variables import MOST_FORCED_SITES, leading_variables, places_of
from statclosure.devices import Device, as_device
from statclosure.errors import DivergenceError
from statclosure.files import PathLike
from statclosure.solvers.time_scales import estimate_time_scales
from statclosure.systems import QuadraticSystem
from statclosure.workers import ALONE, Workers

Design = RandomDesign | GridDesign
Result = TypeVar("Result")

_PILOT_STATES = 256


class ResponseData(ResponseModule):
    """Monte-Carlo statistics of a system, simulated on first use and cached.

    Args:
        system: the quadratic equations, whose own forcing and damping define the equilibrium.
        design: which scenarios to simulate; by default a `RandomDesign`.
        members: the size of a training ensemble. By default it follows the cost of a run, so that
            all take a few minutes at most.
        test_members: that of a test ensemble, against which errors are measured; by default larger.
        kept_members: how many members' fluctuations to store too.
        cache: the folder for simulated data; by default, the user's cache.
        device: where to simulate.
        **options: `step` and `spin_up` of the solver, by default from a pilot run; `seed`;
            `batch_size`; `window` and `stride`, to train on pieces of so many times, so far apart;
            and the loaders' `workers`.
    """

    def __init__(
        self,
        system: QuadraticSystem,
        design: Design | None = None,
        *,
        members: int | None = None,
        test_members: int | None = None,
        kept_members: int = 0,
        cache: PathLike | None = None,
        device: Device = None,
        **options: Any,
    ) -> None:
        super().__init__(system, **options)
        self.design, self.cache = design or RandomDesign(), cache
        self.device, self._is_step_ours = as_device(device), options.get("step") is None
        self._is_spin_up_ours = options.get("spin_up") is None
        self.members, self.test_members = (
            None if each is None else as_count(each, name, minimum=FEWEST_MEMBERS)
            for name, each in (("members", members), ("test_members", test_members))
        )
        self.kept_members = as_count(kept_members, "kept_members", minimum=0)
        self._forced, self._important = (
            places_of(getattr(design, name, None), system, name) for name in ("forced", "important")
        )
        if self._important and self.solver and self._is_spin_up_ours:
            slow = estimate_time_scales(system, self._important).spin_up
            self.solver["spin_up"] = max(self.solver["spin_up"], slow)

    def _obtain(self) -> xr.Dataset:
        design = {name: np.asarray(value).tolist() for name, value in asdict(self.design).items()}
        sizes = [self.members, self.test_members, self.kept_members, self.seed]
        sizes += [self._is_step_ours, self._is_spin_up_ours]
        settings = {"system": self.system.cache_key(), "design": design, "sizes": sizes}
        statistics = cached(self._make, settings | self.solver, self.cache)
        self.solver |= {name: float(statistics.attrs[name]) for name in self.solver}
        return as_statistics(statistics)

    def _make(self, workers: Workers) -> xr.Dataset:
        if self._is_spin_up_ours:
            self.solver["spin_up"] = self._surely(
                lambda: spin_up_for(self.system, **self.solver, seed=self.seed)
            )
        pilot = self._surely(lambda: self._measure(_PILOT_STATES, ALONE))
        design = self.design
        if isinstance(design, RandomDesign) and not pilot.equilibrium.basis.is_fourier:
            leading = leading_variables(pilot.states)
            self._important = self._important or leading
            if self.system.size > MOST_FORCED_SITES:
                self._forced = self._forced or leading or self._important
            design = replace(design, forced=self._forced or None, important=self._important or None)
        trial = design.scenarios(self.system, pilot.equilibrium, self.seed)
        if self._is_step_ours:
            self.solver["step"] = step_for(pilot, *scenarios_of(trial, self.system))
        return self._surely(lambda: self._simulate(design, trial, workers))

    def _surely(self, work: Callable[[], Result]) -> Result:
        """A step that the user did not choose is halved for as long as a run diverges."""
        for _ in range(MOST_HALVINGS * self._is_step_ours):
            with suppress(DivergenceError):
                return work()
            self.solver["step"] /= 2
        return work()

    def _measure(self, count: int, workers: Workers) -> EquilibriumSample:
        chosen = sorted({*self._forced, *self._important})
        shared: dict[str, Any] = {"seed": self.seed, "workers": workers, "device": self.device}
        return EquilibriumSample.measure(self.system, count, **self.solver, **shared, chosen=chosen)

    def _simulate(self, design: Design, trial: xr.Dataset, workers: Workers) -> xr.Dataset:
        cost = Cost(self.system, **self.solver, time=trial["time"].values)
        training, tests = (int((trial["split"] == x).sum()) for x in ("training", "test"))
        is_open = isinstance(design, RandomDesign) and design.training is None
        sizes = cost.sizes(None if is_open else training, self.members, self.test_members, tests)
        if isinstance(design, RandomDesign):
            design = replace(design, training=sizes.training)
            splits = design.counts()
        else:
            splits = [training, design.validation, tests]
        members = np.repeat([sizes.members, sizes.members, sizes.test_members], splits)
        if not workers.rank:
            cost.announce(members, sizes.sample, workers.size)
        sample = self._measure(sizes.sample, workers)
        table = design.scenarios(self.system, sample.equilibrium, self.seed)
        statistics = run_scenarios(
            sample,
            *scenarios_of(table, self.system),
            members,
            kept=min(self.kept_members, *members.tolist()),
            seed=self.seed,
            workers=workers,
            device=self.device,
            progress=True,
        )
        notes = {"important": json.dumps(self._important)} if self._important else {}
        return statistics.assign_coords(split=table["split"]).assign_attrs(notes)
