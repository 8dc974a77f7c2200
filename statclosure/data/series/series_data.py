"""Observed series, as the batches from which a multilayer model is fitted."""

import copy
import os
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr
from jaxtyping import Float
from torch import Tensor

from statclosure.checks import as_count
from statclosure.data.module import ClosureData, counting
from statclosure.data.series.encoder import AnomalyEncoder
from statclosure.data.series.records import Series, as_series, whole_records
from statclosure.errors import InputError
from statclosure.files import naming
from statclosure.io.cadence import Cadence, up_to
from statclosure.io.doubts import Missing
from statclosure.io.series import read_rows, read_series
from statclosure.systems import System

FOLDS, MOST_LEVELS = 8, 30
_ROWS_AT_ONCE, _FEWEST_TIMES, _REHEARSED_SHARE = 4096, 20, 0.75


class Stretch(NamedTuple):
    """Samples begin at its first `samples` times. The rest are there for them to pair with."""

    values: Float[Tensor, "time component"]
    seasons: Float[Tensor, " time"]
    samples: int
    fold: int


class SeriesData(ClosureData):
    """One record or several, with anomalies, scales and EOFs from the training period alone.

    Args:
        path: a file, a Dataset, a DataFrame or a (time, variable) array; or a list of them.
        variables: those to model; by default all.
        missing, sheet: the codes for no value, and the sheet to read, as in `read_series`.
        train_end: the last year, month, date or time to train on. What follows is the test period.
        gaps: "refuse" a missing time or value, or "split" the record there.
        cycle: the harmonics of the seasonal cycle that is taken out; by default up to three.
        eofs: the number of EOFs of each gridded variable; by default up to twenty.
    """

    def __init__(
        self,
        path: Series | Sequence[Series],
        *,
        variables: Sequence[str] | None = None,
        missing: Missing = None,
        sheet: str | None = None,
        train_end: str | float | np.datetime64 | None = None,
        gaps: str = "refuse",
        cycle: int | None = None,
        eofs: int | None = None,
    ) -> None:
        super().__init__()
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
        self.cadence, records = read_records(sources, variables, gaps)
        if train_end is None:
            self._divide(records, [each.sizes["time"] for each in records])
            return
        self._divide(records, [int(up_to(x["time"].values, train_end).sum()) for x in records])

    @property
    def samples(self) -> int:
        return sum(each.sizes["time"] - 1 for each in self.training)

    @property
    def years(self) -> float:
        """The length of the training period, or 0 if the series does not resolve the seasons."""
        return self.samples / self.cadence.per_year if self.cadence.per_year >= 3 else 0.0

    def rehearsal(self) -> Self:
        """The training period alone, with its last quarter as the test period."""
        lengths = np.array([each.sizes["time"] for each in self.training])
        left = _REHEARSED_SHARE * lengths.sum() - (lengths.cumsum() - lengths)
        other = copy.copy(self)
        other._divide(self.training, left.clip(0, lengths).astype(int).tolist())
        return other

    def split(self, name: str = "test") -> xr.Dataset:
        """The test period or, if there is none, the training period. Each record is a member."""
        records = self.test if name == "test" and self.test else self.training
        if len(records) == 1:
            return records[0]
        if self.cadence.unit == "1":  # Round-off must not make two times of one.
            clocks = (self.cadence.step * np.arange(x.sizes["time"]) for x in records)
            records = [x.assign_coords(time=time) for x, time in zip(records, clocks, strict=True)]
        return xr.concat(
            records, "member", data_vars="all", coords="minimal", compat="override", join="outer"
        )

    def encoder(self, common_scale: bool = False) -> AnomalyEncoder:
        usual_cycle = min(3, int(self.cadence.per_year // 2)) if self.years >= 3 else 0
        if self.cycle and not self.years:
            raise InputError("A seasonal cycle needs dates, with three or more in a year.")
        fields = sum(each.ndim > 1 for each in self.training[0].data_vars.values())
        return AnomalyEncoder.fit(
            self.training,
            self.cadence,
            harmonics=usual_cycle if self.cycle is None else self.cycle,
            eofs=self.eofs or int(np.clip(self.samples / 25 / max(fields, 1), 2, 20)),
            common_scale=common_scale,
        )

    def train_dataloader(self) -> "_Stretches":
        return _Stretches(self.training, self.trainer.lightning_module.encoder)  # type: ignore[union-attr,arg-type]

    def val_dataloader(self) -> Any:
        return counting(1)

    def _divide(self, records: list[xr.Dataset], counts: list[int]) -> None:
        pairs = list(zip(records, counts, strict=True))
        self.training = [x.isel(time=slice(count)) for x, count in pairs if count > 1]
        # Dated forecasts may look back into the training period, since the model knows its end.
        back = 0 if self.cadence.unit == "1" else MOST_LEVELS
        self.test = [
            x.isel(time=slice(max(0, n - back), None)) for x, n in pairs if n < x.sizes["time"]
        ]
        if self.samples + 1 < _FEWEST_TIMES:
            raise InputError(
                f"{self.name} has {sum(counts)} times to train on, but {_FEWEST_TIMES} or more "
                "successive ones are needed."
            )


def read_records(
    sources: Sequence[Any], variables: Sequence[str] | None, gaps: str
) -> tuple[Cadence, list[xr.Dataset]]:
    """The whole records in files or objects that share their variables and their spacing."""
    cadence, records = None, []
    for source in sources:
        is_file = isinstance(source, str | os.PathLike)
        given = read_series(source, variables=variables, gaps=gaps) if is_file else source
        with naming(source) if is_file else nullcontext():
            for series in as_series(given, variables):
                variables, own = [str(name) for name in series], Cadence.of(series["time"])
                if not own.matches(cadence := cadence or own):
                    raise InputError(f"one record has a step of {cadence}, and another of {own}.")
                records += whole_records(series, cadence, gaps)
    assert cadence is not None
    return cadence, records


class _Stretches:
    """Made as they are needed. Each lies in one record, and in one block of cross-validation."""

    def __init__(self, records: list[xr.Dataset], encoder: AnomalyEncoder) -> None:
        self.records, self.encoder, self.places = records, encoder, []
        lengths = np.array([each.sizes["time"] for each in records])
        edges = np.linspace(0, lengths.sum(), FOLDS + 1).astype(int)
        for index, (offset, length) in enumerate(
            zip(lengths.cumsum() - lengths, lengths, strict=True)
        ):
            cuts = np.union1d((edges - offset).clip(0, length), np.arange(0, length, _ROWS_AT_ONCE))
            for begin, end in pairwise(cuts.tolist()):
                fold = int(np.searchsorted(edges, offset + begin, side="right")) - 1
                self.places.append((index, begin, end, fold))

    def __len__(self) -> int:
        return len(self.places)

    def __iter__(self) -> Iterator[Stretch]:
        for index, begin, end, fold in self.places:
            part = self.records[index].isel(time=slice(begin, end + MOST_LEVELS + 2))
            seasons = self.encoder.seasons(part["time"].values)
            yield Stretch(self.encoder.encode(part), seasons, end - begin, fold)
