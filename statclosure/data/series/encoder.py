"""From a series' own variables to a few standardised anomalies, and back."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np
import scipy.linalg
import torch
import xarray as xr
from jaxtyping import Float
from torch import Tensor

from statclosure.data.series import gaps
from statclosure.data.series.bounds import lag_correlation
from statclosure.data.series.bridge import Bridge, Evidence
from statclosure.data.series.seasons import Cells, seasonal_waves
from statclosure.data.series.variable import Choices, Departures, Variable
from statclosure.errors import InputError
from statclosure.io.cadence import Cadence

__all__ = ["AnomalyEncoder", "seasonal_waves"]

_CHECKED_ROWS, _BRIDGED_ROWS = 20_000, 60_000


@dataclass(frozen=True)
class AnomalyEncoder:
    """Fitted on the training period alone, and kept in the checkpoint."""

    variables: list[Variable]
    cadence: Cadence
    bridge: Bridge | None = None
    period: list[float] | None = None  # the first and last time of training, in years

    @classmethod
    def fit(
        cls,
        records: Sequence[xr.Dataset],
        cadence: Cadence,
        choices: Mapping[str, Choices],
        *,
        common_scale: bool,
    ) -> Self:
        if "lead" in records[0] or "variable" in records[0]:
            raise InputError(
                "The names lead and variable are those of results: rename that series."
            )
        self = cls([], cadence)
        if cadence.unit != "1":  # The last record leaves the level that later ones go on from.
            records = sorted(records, key=lambda each: self._years(each)[1])
            first = min(self._years(each)[0] for each in records)
            self = replace(self, period=[first, self._years(records[-1])[1]])
        seasons = [self.seasons(each["time"].values) for each in records]
        variables = [Variable.fit([x[k] for x in records], seasons, choices[k]) for k in choices]
        _require_distinct(records, [each.name for each in variables if not each.grid.dims])
        self = replace(self, variables=_on_one_scale(variables) if common_scale else variables)
        return replace(self, bridge=self._fitted_bridge(records))

    def _fitted_bridge(self, records: Sequence[xr.Dataset]) -> Bridge:
        recent = [each.isel(time=slice(-_BRIDGED_ROWS, None)) for each in records]
        uncovered = [self._drawn(each) for each in recent]
        pieces = [
            self.evidence([each[rows] for each in cells])
            for record, cells in zip(recent, uncovered, strict=True)
            for rows in gaps.pieces(gaps.has_values(record), gaps.LONGEST_BRIDGE)
        ]
        first_guess = [
            _correlation(torch.cat(cells)).expand(len(variable.patterns))
            for variable, cells in zip(self.variables, zip(*uncovered, strict=True), strict=True)
        ]
        return Bridge.fit(pieces, torch.cat(first_guess))

    @classmethod
    def from_description(cls, description: dict[str, Any]) -> Self:
        variables = [Variable.from_description(each) for each in description["variables"]]
        bridge = Bridge(**description["bridge"]) if description.get("bridge") else None
        return cls(variables, Cadence(**description["cadence"]), bridge, description.get("period"))

    def describe(self) -> dict[str, Any]:
        return asdict(self)

    @property
    def components(self) -> list[str]:
        return [name for each in self.variables for name in each.components]

    @property
    def is_local(self) -> bool:
        """Whether a time that has every value is encoded from those alone."""
        return all(each.trend is None and each.latent is None for each in self.variables)

    def seasons(self, time: Any) -> Float[Tensor, " time"]:
        return torch.from_numpy(self.cadence.year_fraction(np.asarray(time)))

    def since_training(self, record: xr.Dataset) -> float | None:
        """The steps from the end of training to the start of a record that continues it."""
        if self.period is None:
            return None
        (first, last), (begin, end) = self.period, self._years(record)
        return (begin - last) * self.cadence.per_year if begin > first and end >= last else None

    def departures(self, record: xr.Dataset) -> list[Departures]:
        seasons, since = self.seasons(record["time"].values), self.since_training(record)
        return [x.departures(x.cells(record[x.name]), seasons, since) for x in self.variables]

    def evidence(self, cells: Sequence[Cells]) -> Evidence:
        """What each variable's departures tell about the components."""
        values, scaled, weights = [], [], []
        for each, part in zip(self.variables, cells, strict=True):
            exact = 1e-4 * each.patterns.abs().max()
            spread = exact if each.leftover is None else each.leftover[0].clamp_min(exact)
            values.append(part @ each.analysis)
            scaled.append(part / spread)
            weights.append((each.patterns / spread).numpy())
        return Evidence(
            torch.cat(values, dim=-1).numpy(),
            torch.cat(scaled, dim=-1).numpy(),
            scipy.linalg.block_diag(*weights),
        )

    def encode(self, record: xr.Dataset) -> Float[Tensor, "time component"]:
        """For a fit, as it looks ahead: missing values are drawn, but long gaps stay NaN."""
        evidence, random = self.evidence(self._drawn(record)), np.random.default_rng(0)
        if np.isnan(evidence.values).any():
            for rows in gaps.pieces(gaps.has_values(record), gaps.LONGEST_BRIDGE):
                evidence.values[rows] = self.bridging.filled(evidence.during(rows), random)
        return torch.from_numpy(evidence.values)

    @property
    def bridging(self) -> Bridge:
        if self.bridge is None:
            raise InputError(
                "Values are missing, and this checkpoint is of a release that could not bridge "
                "them. Fill the gaps, or fit the model again."
            )
        return self.bridge

    def split(self, components: Tensor) -> list[tuple[Variable, Tensor]]:
        parts = components.split([len(each.patterns) for each in self.variables], dim=-1)
        return list(zip(self.variables, parts, strict=True))

    def indices(self, components: Tensor) -> Tensor:
        """Single series about their annual mean, and fields' principal components as they are."""
        parts = [
            part if x.grid.dims else part * x.patterns[0].to(part) + x.cycle[0].to(part)
            for x, part in self.split(components)
        ]
        return torch.cat(parts, dim=-1)

    def _drawn(self, record: xr.Dataset) -> list[Cells]:
        generator = torch.Generator().manual_seed(0)
        pairs = zip(self.variables, self.departures(record), strict=True)
        return [variable.uncovered(departures, generator) for variable, departures in pairs]

    def _years(self, record: xr.Dataset) -> list[float]:
        ends = record["time"].values[[0, -1]]
        is_numpy = ends.dtype.kind == "M"
        years = ends.astype("M8[Y]").astype(int) + 1970 if is_numpy else [x.year for x in ends]
        return (years + self.cadence.year_fraction(ends)).tolist()


def _correlation(departures: Cells) -> Tensor:
    """Over one step, as the shortest lag that is often seen implies it."""
    is_known = ~departures.isnan()
    lags = range(1, min(gaps.LONGEST_BRIDGE + 2, len(departures)))
    pairs = np.array([int((is_known[n:] & is_known[:-n]).sum()) for n in lags])
    lag = 1 + int((pairs >= pairs.max() / 4).argmax())
    return lag_correlation(departures, lag).mean() ** (1 / lag)


def _on_one_scale(variables: list[Variable]) -> list[Variable]:
    """So that the sum of the squared components is the energy of the anomalies."""
    sizes = [(each.patterns.square() @ each.grid.area).sqrt() for each in variables]
    common = torch.cat(sizes).square().mean().sqrt()
    return [
        replace(
            x, analysis=x.analysis * size / common, patterns=x.patterns * (common / size)[:, None]
        )
        for x, size in zip(variables, sizes, strict=True)
    ]


def _require_distinct(records: Sequence[xr.Dataset], names: list[str]) -> None:
    if len(names) < 2:
        return
    stride = -(-sum(each.sizes["time"] for each in records) // _CHECKED_ROWS)
    columns = [np.concatenate([x[name].values[::stride] for x in records]) for name in names]
    with np.errstate(invalid="ignore"):
        alike = np.argwhere(np.triu(abs(np.corrcoef(columns)) > 1 - 1e-11, 1))
    if len(alike):
        first, second = (names[index] for index in alike[0])
        raise InputError(f"{second} duplicates {first}. Leave one out, with data.variables.")
