"""A partial record of a known system."""

from collections.abc import Sequence

import numpy as np
import torch
import xarray as xr

from statclosure.checks import as_count, as_positive, output_times, require_memory
from statclosure.data.response.equilibrium_sample import solver_settings
from statclosure.data.series.records import as_series
from statclosure.data.series.series_data import SeriesData
from statclosure.data.trajectories.long_runs import as_run
from statclosure.solvers.integration import as_generator, integrate
from statclosure.solvers.time_scales import estimate_time_scales
from statclosure.systems import System


class ObservedData(SeriesData):
    """Runs of a system, of which only some variables are seen.

    Args:
        system: the equations to run.
        variables: those that are seen; by default all.
        duration: of each run; by default 5,000 intervals.
        members: the number of runs to fit, and again to test.
        interval: the time between outputs; by default from a pilot run.
        step: that of the solver; by default from a pilot run.
        spin_up: the time that is discarded at first; by default from a pilot run.
        method: the solver's, if it is not the system's own.
        seed: the source of the starts and of any noise.
    """

    def __init__(
        self,
        system: System,
        *,
        variables: Sequence[str] | None = None,
        duration: float | None = None,
        members: int = 16,
        interval: float | None = None,
        step: float | None = None,
        spin_up: float | None = None,
        method: str | None = None,
        seed: int = 0,
    ) -> None:
        solver, members = solver_settings(system, step, spin_up), as_count(members, "members")
        interval = estimate_time_scales(system).interval if interval is None else interval
        duration = 5000 * as_positive(interval, "interval") if duration is None else duration
        time = interval * np.arange(len(output_times(duration, interval)))
        require_memory(32 * members * len(time) * system.size, "This many runs of this length")
        generator = as_generator(seed)
        start, clock = (
            system.random_states(2 * members, generator),
            np.r_[0, solver["spin_up"] + time],
        )
        with torch.no_grad():
            states = integrate(system, start, clock, solver["step"], method=method, seed=generator)
        runs: list[xr.Dataset] = as_series(
            as_run(states[:, 1:], time, system), variables and [str(each) for each in variables]
        )
        super().__init__(runs[:members], trend=False, power=False)
        self.system, self.name, self.test = system, system.name, runs[members:]
