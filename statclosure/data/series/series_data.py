"""Observed series, as the batches from which a multilayer model is fitted."""

import copy
import os
import warnings
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any, Self

import numpy as np
import xarray as xr

from statclosure.checks import as_count, as_numbers, require_choice
from statclosure.data.module import ClosureData, counting
from statclosure.data.series.encoder import AnomalyEncoder
from statclosure.data.series.gaps import (
    FEWEST_TIMES,
    LONGEST_BRIDGE,
    account,
    counts,
    evenly,
    has_values,
    pieces,
)
from statclosure.data.series.records import Series, as_series, whole_records
from statclosure.data.series.stretches import MOST_LEVELS, Stretches
from statclosure.data.series.variable import Choices
from statclosure.errors import InputError
from statclosure.files import naming
from statclosure.io.cadence import Cadence, up_to
from statclosure.io.doubts import Missing
from statclosure.io.series import read_rows, read_series
from statclosure.systems import System

_REHEARSED_SHARE = 0.75

Setting = bool | float | None


class SeriesData(ClosureData):
    """One record or several, with anomalies, scales and EOFs from the training period alone.

    Args:
        path: a file, a Dataset, a DataFrame or a (time, variable) array; or a list of them.
        variables: those to model; by default all but flags and those with hardly any values.
        missing: the codes for no value, as in `read_series`.
        sheet: the sheet of a workbook, or the file of an archive, as in `read_series`.
        train_end: the last year, month, date or time to train on. What follows is the test period.
        gaps: "bridge" missing times and values by drawing them from those around; "split" the
            record at each; or "refuse" them.
        cycle: the harmonics of the seasonal cycle that is taken out; by default three, or up to
            eight if it clearly has them.
        eofs: the number of EOFs of each gridded variable; by default up to twenty.
        trend: whether the level drifts, or the number of steps over which to follow it; by default
            hindcasts within the training period decide. One for all, or some by name.
        power: of a variable that is never negative, under which it is modelled, with 0 for its log;
            by default the likeliest. False lets it go negative. One for all, or some by name.
    """

    _stretches: Stretches | None

    def __init__(
        self,
        path: Series | Sequence[Series],
        *,
        variables: Sequence[str] | None = None,
        missing: Missing = None,
        sheet: str | None = None,
        train_end: str | float | np.datetime64 | None = None,
        gaps: str = "bridge",
        cycle: int | None = None,
        eofs: int | None = None,
        trend: Setting | Mapping[str, Setting] = None,
        power: Setting | Mapping[str, Setting] = None,
    ) -> None:
        super().__init__()
        require_choice(gaps, ("bridge", "split", "refuse"), "gaps")
        if isinstance(variables, Sequence) and not isinstance(variables, str):
            variables = [str(each) for each in variables]  # A column may be named 2020.
        if isinstance(path, System):
            raise InputError("Series come from files, not from a system: use experiment=series.")
        sources = list(path) if isinstance(path, list | tuple) else [path]
        if not sources or any(each is None for each in sources):
            raise InputError("A series is needed: data.path=FILE.")
        files = [Path(each).name for each in sources if isinstance(each, str | os.PathLike)]
        self.name = ", ".join(files) or "a series"
        if missing is not None or sheet is not None:
            sources = [read_rows(x, variables, missing, sheet) for x in sources]
        self.cycle = None if cycle is None else as_count(cycle, "cycle", minimum=0)
        self.eofs = None if eofs is None else as_count(eofs, "eofs")
        variables = [variables] if isinstance(variables, str) else variables
        self.gaps, self.longest_bridge = gaps, LONGEST_BRIDGE if gaps == "bridge" else 0
        self.cadence, records = read_records(sources, variables, gaps)
        names = [str(name) for name in records[0]]
        self.trend = _by_name(trend, names, "trend", (2, np.inf), "2 steps or more")
        self.power = _by_name(power, names, "power", (0, 1), "a number from 0 to 1")
        lengths = [
            each.sizes["time"] if train_end is None else up_to(each["time"].values, train_end).sum()
            for each in records
        ]
        self._divide(records, list(map(int, lengths)), may_drop=not variables)
        if gaps == "bridge" and self.notes:
            warnings.warn(f"{self.name}: {' '.join(self.notes)}", stacklevel=2)

    @property
    def lengths(self) -> list[int]:
        """The times with values, in each piece of the training period that no long gap cuts."""
        found = map(has_values, self.training)
        return [int(x[rows].sum()) for x in found for rows in pieces(x, self.longest_bridge)]

    @property
    def years(self) -> float:
        """The length of the training period, or 0 if the series does not resolve the seasons."""
        return self.samples / self.cadence.per_year if self.cadence.per_year >= 3 else 0.0

    def rehearsal(self) -> Self:
        """The training period alone, with its last quarter as the test period."""
        lengths = np.array([each.sizes["time"] for each in self.training])
        left = _REHEARSED_SHARE * lengths.sum() - (lengths.cumsum() - lengths)
        other = copy.copy(self)
        other._divide(self.training, left.clip(0, lengths).astype(int).tolist(), may_drop=False)
        return other

    def split(self, name: str = "test") -> xr.Dataset:
        """A part of the record.

        Args:
            name: "test", for the period after `train_end`.

        Returns:
            That period or, if there is none, the training period. Each record is a member.
        """
        records = self.test if name == "test" and self.test else self.training
        if self.gaps == "split":
            records = [x for each in records for x in whole_records(each, self.cadence, "split")]
        if len(records) == 1:
            return records[0]
        if self.cadence.unit == "1":  # Round-off must not make two times of one.
            clocks = (self.cadence.step * np.arange(x.sizes["time"]) for x in records)
            records = [x.assign_coords(time=time) for x, time in zip(records, clocks, strict=True)]
        return xr.concat(
            records, "member", data_vars="all", coords="minimal", compat="override", join="outer"
        )

    def encoder(
        self, common_scale: bool = False, *, has_power: bool = True, has_spread: bool = True
    ) -> AnomalyEncoder:
        """Unless it `has_power`, a variable takes only one that is asked for. Unless it
        `has_spread`, its anomalies have one scale in all seasons."""
        usual_cycle = min(3, int(self.cadence.per_year // 2)) if self.years >= 3 else 0
        if self.cycle and not self.years:
            raise InputError("A seasonal cycle needs dates, with three or more in a year.")
        fields = sum(each.ndim > 1 for each in self.training[0].data_vars.values())
        choices = {
            name: Choices(
                harmonics=usual_cycle if self.cycle is None else self.cycle,
                may_add_harmonics=self.cycle is None and usual_cycle > 0,
                has_spread=has_spread and usual_cycle > 0 and self.cycle != 0,
                per_year=self.cadence.per_year,
                eofs=self.eofs or int(np.clip(self.samples / 25 / max(fields, 1), 2, 20)),
                trend=self.trend[name],
                power=False if self.power[name] is None and not has_power else self.power[name],
            )
            for name in map(str, self.training[0])
        }
        return AnomalyEncoder.fit(self.training, self.cadence, choices, common_scale=common_scale)

    def stretches(self, encoder: AnomalyEncoder) -> Stretches:
        """The training period as `encoder` sees it. It is kept, since each level takes a pass."""
        if self._stretches is None or self._stretches.encoder is not encoder:
            self._stretches = Stretches(self.training, encoder, self.longest_bridge)
        return self._stretches

    def train_dataloader(self) -> Stretches:
        return self.stretches(self.trainer.lightning_module.encoder)  # type: ignore[union-attr,arg-type]

    def val_dataloader(self) -> Any:
        return counting(1)

    def _divide(self, records: list[xr.Dataset], lengths: list[int], *, may_drop: bool) -> None:
        pairs = [(x, x.isel(time=slice(n))) for x, n in zip(records, lengths, strict=True)]
        training = [x for _, x in pairs if x.sizes["time"] > 1 and has_values(x).any()]
        found = {k: int(counts(training, k).max()) for k in map(str, records[0])}
        sparse = [name for name, count in found.items() if count < FEWEST_TIMES]
        if len(sparse) == len(found):
            raise self._too_short(max(found.values()))
        if sparse and not may_drop:
            raise InputError(
                f"{sparse[0]} has {found[sparse[0]]} values to train on, but {FEWEST_TIMES} or "
                "more are needed. Leave it out, with data.variables."
            )
        flags = [k for k in found if may_drop and k not in sparse and _is_flag(training, k)]
        flags = flags if len(flags) + len(sparse) < len(found) else []
        unused = sparse + flags
        self.training = [evenly(each.drop_vars(unused), self.cadence) for each in training]
        # Dated forecasts may look back into the training period, since the model knows its end.
        back = 0 if self.cadence.unit == "1" else MOST_LEVELS
        self.test = [
            x.drop_vars(unused).isel(time=slice(max(0, seen.sizes["time"] - back), None))
            for x, seen in pairs
            if seen.sizes["time"] < x.sizes["time"]
        ]
        self.samples = sum(each - 1 for each in self.lengths)
        if self.samples + 1 < FEWEST_TIMES:
            raise self._too_short(max(found.values()))
        self.notes = account(self.training, self.longest_bridge)
        if sparse:
            self.notes.append(f"Left out, with under {FEWEST_TIMES} values: {', '.join(sparse)}.")
        if flags:
            self.notes.append(f"Left out, as a flag that hardly changes: {', '.join(flags)}.")
        self._stretches = None

    def _too_short(self, count: int) -> InputError:
        return InputError(
            f"{self.name} has {count} times to train on, but {FEWEST_TIMES} or more successive "
            "ones are needed."
        )


def _is_flag(records: list[xr.Dataset], name: str) -> bool:
    """Whether a series is 0 or 1, and nearly always the same, as a mark of quality is."""
    if records[0][name].ndim > 1:
        return False
    zeros, ones = (sum(int((x[name].values == n).sum()) for x in records) for n in (0, 1))
    return bool(zeros + ones == counts(records, name) and min(zeros, ones) < 0.01 * (zeros + ones))


def _by_name(
    given: Any, names: list[str], option: str, limits: tuple[float, float], wanted: str
) -> dict[str, Setting]:
    """One setting for all variables, or those of some."""
    named = given if isinstance(given, Mapping) else dict.fromkeys(names, given)
    settings: dict[str, Setting] = dict.fromkeys(names)
    for name, value in named.items():
        require_choice(str(name), names, f"variable of {option}")
        if value is not None and not isinstance(value, bool):
            number = np.array(np.nan) if isinstance(value, str) else as_numbers(value, option)
            if number.ndim or not limits[0] <= number <= limits[1]:
                raise InputError(f"{option} must be true, false or {wanted}, not {value!r}.")
            value = float(number)
        settings[str(name)] = value
    return settings


def read_records(
    sources: Sequence[Any], variables: Sequence[str] | None, gaps: str
) -> tuple[Cadence, list[xr.Dataset]]:
    """The series in files or objects that share their variables and their spacing.

    Each has every time step. Where it is to be split, a time has all its values or none.
    """
    cadence, records, reading = None, [], "refuse" if gaps == "refuse" else "split"
    for source in sources:
        is_file = isinstance(source, str | os.PathLike)
        given = read_series(source, variables=variables, gaps=reading) if is_file else source
        with naming(source) if is_file else nullcontext():
            for series in as_series(given, variables):
                variables, own = [str(name) for name in series], Cadence.of(series["time"])
                if not own.matches(cadence := cadence or own):
                    raise InputError(f"one record has a step of {cadence}, and another of {own}.")
                if gaps != "bridge":
                    whole = [x["time"].values for x in whole_records(series, cadence, gaps)]
                    series = series.sel(time=whole[0] if len(whole) == 1 else np.concatenate(whole))
                records.append(evenly(series, cadence))
    assert cadence is not None
    return cadence, records
