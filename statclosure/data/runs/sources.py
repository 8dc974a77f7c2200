"""Reading scenarios member by member, so that the memory does not grow with their number."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pandas as pd
import torch
import xarray as xr

from statclosure.checks import require_memory, suggest
from statclosure.data.grids import Grid
from statclosure.data.runs.alignment import Timeline, positions
from statclosure.data.runs.clock import SLACK, YEAR, Clock, Times
from statclosure.data.runs.control_tables import respelled
from statclosure.data.runs.ensembles import Members, Output, Scenario, Tally, members_to_keep
from statclosure.data.runs.members import Member, opened
from statclosure.errors import InputError
from statclosure.files import naming
from statclosure.io.netcdf_series import is_bookkeeping

_VALUES_AT_ONCE = 2**22


class Reader:
    """The first member gives the clock, and the first values of an output give its grid."""

    def __init__(
        self,
        controls: dict[str, float],
        wanted: Sequence[str] | None,
        scenarios: int,
        averaged: bool,
        period: float = 0.0,
    ) -> None:
        self.controls, self.wanted, self.scenarios = controls, wanted, scenarios
        self.averaged, self.period = averaged, period
        self.clock: Clock | None = None
        self.outputs: dict[str, Output] = {}
        self.names_seen: set[str] = set()
        self._lacking: dict[str, list[str]] = {name: [] for name in controls}
        self._cut: list[str] = []

    def read(self, name: str, members: list[Member], rows: xr.Dataset | None) -> Scenario:
        timeline, origin, tallies = None, None, dict[str, Tally]()
        with naming(f"Scenario '{name}'"):
            for label, member in opened(members):
                with naming(label) if label else nullcontext():
                    time = (clock := self._clock_of(member)).read(member["time"])
                    timeline = timeline or self._timeline(clock, rows)
                    time = time + timeline.shift(time)
                    own_controls = () if timeline.is_table else self.controls
                    member = respelled(member, [*own_controls, *(self.wanted or self.outputs)])
                    for control in self.controls.keys() & member.variables.keys():
                        timeline.extend(control, time, _series(member, control))
                    if origin is None:
                        origin = timeline.start if timeline.histories else time[0]
                    self._add(member, positions(time, origin, clock.step), tallies)
            assert timeline and origin is not None
            return self._scenario(name, timeline, origin, tallies)

    def report_lacking(self, is_required: bool) -> None:
        """Once all scenarios are read: what was asked for and not found, and what was left out."""
        absent = [x for x, names in self._lacking.items() if len(names) == self.scenarios]
        unknown = {
            "control": absent,
            "output": [x for x in self.wanted or () if x not in self.outputs],
        }
        for kind, names in unknown.items():
            if names and is_required:
                raise InputError(
                    f"Unknown {kind} '{names[0]}': no scenario has it. "
                    f"{suggest(names[0], self.names_seen)}"
                )
        for control, names in self._lacking.items():
            if names:
                warnings.warn(
                    f"{control} is not given in {', '.join(names[:5])}, so there it keeps its "
                    f"equilibrium value, {self.controls[control]:g}.",
                    stacklevel=3,
                )
        if self._cut:
            warnings.warn(
                f"Runs go on after their controls end, and are cut there: {', '.join(self._cut)}.",
                stacklevel=3,
            )

    def _clock_of(self, member: xr.Dataset) -> Clock:
        time = member["time"]
        if self.clock and len(time) == 1:
            return self.clock
        own = Clock.of(time.values, self.averaged, str(time.attrs.get("units", "")))
        clock = self.clock or replace(own, period=self.period)
        if abs(own.step / clock.step - 1) > 0.02:
            raise InputError(
                f"Its time goes in steps of {own.step:g}, but the other runs' in steps of "
                f"{clock.step:g}. Resample it."
            )
        self.clock = replace(clock, unit=YEAR) if own.unit == YEAR else clock
        return self.clock

    def _timeline(self, clock: Clock, rows: xr.Dataset | None) -> Timeline:
        timeline = Timeline(clock)
        if rows is not None:
            self.names_seen |= set(map(str, rows.data_vars))
            knots = clock.read_knots(rows["time"], "The time of its controls")
            rows = respelled(rows, self.controls)
            for name in self.controls.keys() & rows.data_vars.keys():
                timeline.extend(name, knots, _series(rows, name, is_table=True))
        timeline.is_table = bool(timeline.histories)
        return timeline

    def _add(self, member: xr.Dataset, steps: np.ndarray, tallies: dict[str, Tally]) -> None:
        self.names_seen |= set(map(str, member.data_vars))
        length = steps[-1] - steps[0] + 1
        for key, values in member.data_vars.items():
            name = str(key)
            is_wanted = name in self.wanted if self.wanted else not is_bookkeeping(name)
            if not is_wanted or name in self.controls or "time" not in values.dims:
                continue
            if values.dtype.kind not in "fiub":
                warnings.warn(f"{name} does not hold numbers, and is left out.", stacklevel=4)
                continue
            for cells in self._cells(name, values):
                if len(steps) < length:
                    whole = np.full((len(cells), length, cells.shape[-1]), np.nan)
                    whole[:, steps - steps[0]] = cells
                    cells = whole
                kept = members_to_keep(self.scenarios, length, cells.shape[-1])
                tallies.setdefault(name, Tally(cells.shape[-1], kept)).add(steps[0], cells)

    def _cells(self, name: str, values: xr.DataArray) -> Iterator[Members]:
        """A few members at a time."""
        values = values if "member" in values.dims else values.expand_dims("member")
        count = max(1, _VALUES_AT_ONCE * values.sizes["member"] // max(1, values.size))
        for first in range(0, values.sizes["member"], count):
            part = values.isel(member=slice(first, first + count)).compute()
            if np.isinf(part.values).any():
                raise InputError(f"{name} is infinite somewhere. Mark a missing value as NaN.")
            if not (is_known := part.notnull().any(["member", "time"])).any():
                continue
            notes = {k: x for k, x in part.attrs.items() if k in ("units", "long_name")}
            if name not in self.outputs:
                grid = Grid.of(is_known.where(is_known).expand_dims("time"))
                self.outputs[name] = Output(grid, {k: str(x) for k, x in notes.items()})
            grid, known = self.outputs[name]
            if "units" in known and str(notes.get("units", known["units"])) != known["units"]:
                raise InputError(
                    f"{name} is in {notes['units']}, but in {known['units']} in the other runs."
                )
            yield _on_grid(part, grid)

    def _scenario(
        self, name: str, timeline: Timeline, origin: float, tallies: dict[str, Tally]
    ) -> Scenario:
        if not timeline.histories:
            raise InputError(
                f"It has no controls. Give it {' or '.join(self.controls)} as a variable, or "
                f"rows for the scenario '{name}' in the table of controls. The variables found are "
                f"{', '.join(sorted(self.names_seen)) or 'none'}."
            )
        clock, start = timeline.clock, timeline.start
        first = int(np.floor((start - origin) / clock.step + 0.5))
        covered = int((timeline.end - start) / clock.step + 0.15) + 1
        spans = [x.first + np.flatnonzero(x.count)[[0, -1]] - first for x in tallies.values()]
        if not spans or np.min(spans) >= covered or np.max(spans) < 0:
            raise InputError("It has no value of any output while its controls are given.")
        if np.min(spans) < 0:
            raise InputError(f"Its outputs begin before its controls, which begin at {start:g}.")
        if (length := int(np.max(spans)) + 1) > covered + 1:
            self._cut.append(f"{name} at {timeline.end:g}")
        length = min(length, covered)
        cells = sum(each.mean.shape[1] for each in tallies.values())
        require_memory(24 * length * (cells + 8), f"{length:,} steps of {clock.step:g}")
        time = start + clock.step * np.arange(length)
        controls = np.stack([self._control(name, x, timeline, time) for x in self.controls], -1)
        return Scenario(time, controls, {k: x.ensemble(first, length) for k, x in tallies.items()})

    def _control(self, scenario: str, name: str, timeline: Timeline, time: Times) -> np.ndarray:
        if name not in timeline.histories:
            self._lacking[name].append(scenario)
            return np.full(len(time), self.controls[name])
        knots, values = timeline.histories[name]
        if knots[0] > time[0] + SLACK * timeline.clock.step:
            raise InputError(f"{name} has no value at time {time[0]:g}, where the controls begin.")
        return timeline.clock.resampled(knots, torch.from_numpy(values), time)[0].numpy()


def _series(dataset: xr.Dataset, name: str, is_table: bool = False) -> np.ndarray:
    """A control over time. It may be NaN at its ends, where it is not given."""
    values = dataset[name]
    if values.dtype.kind not in "fiub" or set(values.dims) - {"member", "time"}:
        raise InputError(f"The control {name} must be one number at each time.")
    rows = values.broadcast_like(dataset["time"]).transpose(..., "time").values.astype(float)
    rows = rows.reshape(-1, rows.shape[-1])
    low, high = np.fmin.reduce(rows), np.fmax.reduce(rows)
    if (high - low > 1e-6 * abs(high)).any():
        raise InputError(f"{name} differs among the members. Make each its own scenario.")
    known = np.flatnonzero(~np.isnan(high))
    inside = np.arange(known[0], known[-1] + 1) if len(known) else known
    others = [x.notnull().any(set(x.dims) - {"time"}) for x in dataset.data_vars.values()]
    is_row = np.any([x.values for x in others if x.ndim], axis=0) | np.full(len(high), is_table)
    if (faults := inside[~np.isfinite(high[inside]) & is_row[inside]]).size:
        moment = dataset.get_index("time")[faults[0]]
        raise InputError(f"The control {name} has no finite value at time {moment}.")
    return high


def _on_grid(values: xr.DataArray, grid: Grid) -> Members:
    """A few cells that are missing at some time are filled from the times around it."""
    name, count = values.name, values.sizes["member"]
    order = [dim for dim in values.dims if dim not in ("member", "time")]
    flat = values.transpose("member", "time", *order).values.reshape(
        -1, *map(values.sizes.get, order)
    )
    coordinates = {
        k: x.variable for k, x in values.coords.items() if x.dims and {*x.dims} <= {*order}
    }
    try:
        field = grid.aligned(xr.DataArray(flat, coordinates, ["time", *order], name), is_whole=True)
        _require_same_places(field, grid)
    except InputError as error:
        raise InputError(f"{error} All members must be on one grid.") from None
    every = field.values.reshape(count, values.sizes["time"], -1)
    is_valid = grid.is_valid.flatten().numpy()
    if np.isfinite(every[..., ~is_valid]).any():
        raise InputError(f"{name} has values in cells where the first member has none.")
    cells = every[..., is_valid].astype(np.result_type(every.dtype, np.float32), copy=False)
    for member in cells:
        if (partial := (missing := np.isnan(member)).any(axis=1) & ~missing.all(axis=1)).any():
            if missing.all(axis=0).any():
                raise InputError(f"{name} has no values in cells where other members have them.")
            member[partial] = pd.DataFrame(member).interpolate(limit_direction="both")[partial]
            warnings.warn(
                f"{name} lacks some cells at some times. They are interpolated in time.",
                stacklevel=5,
            )
    return cells


def _require_same_places(field: xr.DataArray, grid: Grid) -> None:
    """On a curved grid the axes only count the cells, and other coordinates place them."""
    for name in grid.coordinates.keys() & (field.coords.keys() - set(grid.dims)):
        dims, wanted, _ = grid.coordinates[name]
        if field[name].dtype.kind == "f" and not (
            set(dims) == set(field[name].dims)
            and np.allclose(field[name].transpose(*dims), wanted, atol=1e-4, equal_nan=True)
        ):
            raise InputError(f"{field.name} has another {name} than the first member.")
