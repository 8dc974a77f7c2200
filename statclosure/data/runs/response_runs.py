"""Runs of any system under histories of its controls, as a LightningDataModule."""

import os
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path
from typing import Self

import xarray as xr
from torch.utils.data import DataLoader

from statclosure.checks import as_named_numbers, as_numbers, require_choice
from statclosure.data.module import ClosureData, counting
from statclosure.data.runs import diagnosis
from statclosure.data.runs.clock import Clock
from statclosure.data.runs.control_tables import Table, composed
from statclosure.data.runs.ensembles import Output, Scenario
from statclosure.data.runs.histories import Design
from statclosure.data.runs.members import Sources, with_controls
from statclosure.data.runs.simulation import simulate_scenarios
from statclosure.data.runs.sources import Reader
from statclosure.data.runs.summaries import summarised
from statclosure.data.runs.workshop import workshop_for
from statclosure.errors import InputError
from statclosure.files import PathLike
from statclosure.systems.fingerprint import fingerprint
from statclosure.systems.simulator import Simulator
from statclosure.systems.system import System

_UPDATES_IN_AN_EPOCH = 8
_RESERVED = ("time", "scenario", "member", "quantile")


class ResponseRuns(ClosureData):
    """What a `ResponseEmulator` learns from: scenarios that each leave equilibrium at their start.

    Args:
        scenarios: by name, each a Dataset, a DataFrame, a path, or a list of them, one for each
            member; or a folder that holds a folder for each scenario. Controls are over "time".
            Outputs are over ([member,] time, ...), and NaN where there is no value.
        controls: each control's value at equilibrium. The other variables are outputs.
        averaged: whether values are means over their interval, as annual means are.
        table: the controls, if the scenarios do not hold them: a file or a DataFrame with the
            columns scenario, time or year, and one for each control.
        outputs: the variables to learn; by default all.
        training: the scenarios to learn from; by default all but those for testing.
        test: scenarios that are kept for `statclosure.evaluate`.
        period: of the seasonal cycle, or 0 for none. By default it is a year for dates, and is
            looked for in the outputs otherwise.
        name: of the system, in reports.

    Example:
        >>> warm = pd.DataFrame({"year": range(30), "co2": 1.0, "tas": np.arange(30) ** 0.2})
        >>> runs = statclosure.ResponseRuns({"warm": warm}, {"co2": 0.0}, averaged=True)
        >>> runs.split("training")["tas_mean"].shape
        (1, 30)
    """

    def __init__(
        self,
        scenarios: Sources,
        controls: Mapping[str, float] | None = None,
        averaged: bool = False,
        *,
        table: Table | None = None,
        outputs: Sequence[str] | None = None,
        training: Sequence[str] | None = None,
        test: Sequence[str] = (),
        period: float | None = None,
        name: str | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(averaged, bool):
            raise InputError(f"averaged must be True or False, not {averaged!r}.")
        if period is not None and (as_numbers(period, "period").ndim or period < 0):
            raise InputError(f"period must be a positive number, or 0 for none, not {period!r}.")
        sources, rows = with_controls(scenarios, table)
        test = _chosen(test, sources)
        training = _chosen(
            [x for x in sources if x not in test] if training is None else training, sources
        )
        if both := [each for each in training if each in test]:
            raise InputError(f"Scenario '{both[0]}' cannot be for training and for testing.")
        if not training:
            raise InputError("No scenario is left for training.")
        rows = {each: rows[each] for each in (*training, *test) if each in rows}
        rest = as_named_numbers(
            diagnosis.guess_equilibrium(rows) if controls is None else controls, "controls"
        )
        wanted = None if outputs is None else _names(outputs)
        reader = Reader(rest, wanted, len(training) + len(test), averaged, period or 0.0)
        read = {x: reader.read(x, sources[x], rows.get(x)) for x in (*training, *test)}
        reader.report_lacking(is_required=True)
        diagnosis.check_columns(rest, rows.values())
        clock = reader.clock
        assert clock
        if period is None:
            clock = replace(clock, period=diagnosis.find_period(clock, [read[x] for x in training]))
        if name is None and isinstance(scenarios, str | os.PathLike):
            name = Path(scenarios).expanduser().resolve().name
        self._keep(read, test, rest, reader.outputs, clock, name or "the runs")

    @classmethod
    def simulate(
        cls,
        source: Simulator | System,
        ranges: Mapping[str, Sequence[float]],
        *,
        interval: float,
        duration: float,
        scenarios: int = 128,
        members: int = 64,
        seed: int = 0,
        test: int = 0,
        test_members: int | None = None,
        spin_up: float | None = None,
        step: float | None = None,
        executor: Executor | None = None,
        cache: PathLike | None = None,
        progress: bool = True,
    ) -> Self:
        """Spin a system up, and run it under many histories of its controls.

        Each finished scenario is kept in the cache, so a second call goes on where the first ended.

        Args:
            source: a `Simulator`, or any `System`.
            ranges: the lowest and the highest value of each control to vary.
            interval: the time between outputs.
            duration: of a scenario. It should be several times as long as the response takes.
            scenarios: the number for training.
            members: the runs in each.
            seed: of the histories, the starts and the noise.
            test: the number of further scenarios, of plain shapes, for `statclosure.evaluate`.
            test_members: the runs in each of those; by default four times `members`.
            spin_up: the time to reach equilibrium; by default until no output drifts.
            step: of a `System`'s solver; by default from a pilot run.
            executor: shares out the work, with the same result: a process pool, Dask's
                `client.get_executor()`, or one of submitit's.
            cache: the folder for finished scenarios; by default statclosure's own.
            progress: whether to show a progress bar.

        Returns:
            The runs, for `ResponseEmulator.from_data`.
        """
        workshop = workshop_for(source, ranges, interval, step)
        sizes = scenarios, members, test, test_members
        design = Design.of(workshop.controls, ranges, workshop.interval, duration, *sizes, seed)
        read, outputs = simulate_scenarios(workshop, design, spin_up, executor, cache, progress)
        runs = cls.__new__(cls)
        ClosureData.__init__(runs)
        test_names, clock = list(read)[design.training :], Clock(workshop.interval)
        runs._keep(read, test_names, workshop.controls, outputs, clock, source.name)
        return runs

    def _keep(
        self,
        scenarios: dict[str, Scenario],
        test: list[str],
        controls: dict[str, float],
        outputs: dict[str, Output],
        clock: Clock,
        name: str,
    ) -> None:
        self.training = {key: x for key, x in scenarios.items() if key not in test}
        self.test = {key: scenarios[key] for key in test}
        taught = {key for each in self.training.values() for key in each.outputs}
        self.outputs = {key: each for key, each in outputs.items() if key in taught}
        self.controls, self.clock, self.name = controls, clock, name
        for each in (*controls, *outputs):
            if each in _RESERVED or (each in controls and each in outputs):
                raise InputError(f"The name '{each}' is taken. Give that variable another.")
        diagnosis.check_controls(controls, self.training.values())

    def split(self, name: str) -> xr.Dataset:
        """The true statistics of some scenarios.

        Args:
            name: "training" or "test".

        Returns:
            Over (scenario, time, ...): the controls, and for each output `x`, `x_mean` and
            `x_members`; with enough members, `x_variance` and `x_quantile` too.
        """
        require_choice(name, ("training", "test"), "split")
        if not (scenarios := self.training if name == "training" else self.test):
            raise InputError(
                "No scenario was kept for testing. Name some, or ask for some, as test."
            )
        return summarised(scenarios, list(self.controls), self.outputs, self.clock)

    def digest(self) -> str:
        return fingerprint(
            [[x.controls, *map(list, x.outputs.values())] for x in self.training.values()]
        )

    def train_dataloader(self) -> DataLoader:
        """A count of updates. Each network draws its own scenarios, since each leaves some out."""
        return counting(_UPDATES_IN_AN_EPOCH)

    def val_dataloader(self) -> DataLoader:
        return counting(1)


def _names(given: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(map(str, [given] if isinstance(given, str) else given)))


def _chosen(given: Iterable[str], sources: Iterable[str]) -> list[str]:
    for name in (names := _names(map(composed, _names(given)))):
        require_choice(name, sources, "scenario")
    return names
