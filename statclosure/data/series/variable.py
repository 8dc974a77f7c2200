"""One series or field: from its values to anomalies that are steady and normal, and back.

    power of the value = cycle + trend + spread * (components @ patterns + leftover)

Only the cycle and the patterns are always there.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import torch
import xarray as xr
from jaxtyping import Bool, Float
from torch import Tensor

from statclosure.data.grids import Grid
from statclosure.data.series import seasons as seasonal
from statclosure.data.series.bounds import Bounds, beneath, lag_correlation
from statclosure.data.series.drift import Drift
from statclosure.data.series.eofs import Leftover, reduction
from statclosure.data.series.gaps import FEWEST_TIMES
from statclosure.data.series.seasons import Cells, Cycle, at_season, seasonal_waves
from statclosure.data.series.trend import Standing, Trend
from statclosure.errors import ExtrapolationWarning, InputError

_CENSORED_NUMBERS, _CENSORED_TIMES = 1e6, 3000
_BY_CELL = ("cycle", "patterns", "climate", "log_spread", "standing", "latent", "leftover")


class Choices(NamedTuple):
    """What is asked of a variable. None leaves it to the data."""

    harmonics: int
    may_add_harmonics: bool
    has_spread: bool
    per_year: float
    eofs: int
    trend: bool | float | None
    power: bool | float | None


class Departures(NamedTuple):
    """From the cycle and the trend, over the spread. Where a value is zero, the most it can be."""

    values: Cells
    is_zero: Bool[Tensor, "*batch time cell"] | None
    standings: Float[Tensor, "*batch time part cell"] | None  # the trend as each time leaves it

    def at(self, rows: Any) -> "Departures":
        return Departures(*(None if each is None else each[rows] for each in self))  # type: ignore[arg-type]


@dataclass(frozen=True)
class Variable:
    """A field is reduced to its leading EOFs. A single series is a field of one cell."""

    name: str
    attributes: dict[str, str]
    grid: Grid
    cycle: Cycle
    analysis: Float[Tensor, "cell component"]
    patterns: Float[Tensor, "component cell"]
    bounds: Bounds | None = None
    climate: Cycle | None = None  # the cycle of the values themselves, if `cycle` is not
    log_spread: Cycle | None = None
    trend: Trend | None = None
    standing: Standing | None = None  # of the trend, at the end of training
    latent: Float[Tensor, "2 cell"] | None = None  # spread and correlation, with what zeros hide
    leftover: Leftover | None = None

    @classmethod
    def fit(cls, records: Sequence[xr.DataArray], seasons: list[Tensor], asked: Choices) -> Self:
        first, season = records[0], torch.cat(seasons)
        counts = sum(np.isfinite(each.values).sum(axis=0) for each in records)
        mask = np.where(counts >= FEWEST_TIMES, 0.0, np.nan)[None]
        grid, nothing = Grid.of(first[:1].copy(data=mask)), torch.zeros(0)
        notes = {key: str(first.attrs[key]) for key in ("units", "long_name") if key in first.attrs}
        self = cls(str(first.name), notes, grid, nothing, nothing, nothing)
        parts = [self.cells(each) for each in records]
        self = self._with_cycle(parts, season, asked)

        def departures() -> list[Departures]:
            return [self.departures(*pair) for pair in zip(parts, seasons, strict=True)]

        self = self if asked.trend is False else self._with_trend(parts, seasons, asked)
        found = departures()
        if (standings := found[-1].standings) is not None:
            self = replace(self, standing=standings[-1].clone())
        # For a steady series the model's seasonal noise does as well, in the series' own units.
        if self.latent is None and asked.has_spread and (grid.dims or self.trend):
            spread = seasonal.seasonal_spread(_joined(found), season, asked.per_year)
            self = replace(self, log_spread=spread)
            found = found if spread is None else departures()
        generator = torch.Generator().manual_seed(0)
        for _ in range(0 if self.latent is None else 3):
            drawn = torch.cat([self.uncovered(each, generator) for each in found])
            latent = [drawn.square().nanmean(dim=0).sqrt(), lag_correlation(drawn)]
            self = replace(self, latent=torch.stack(latent))
        anomalies = torch.cat([self.uncovered(each, generator) for each in found])
        analysis, patterns, leftover = reduction(anomalies, grid.area, asked.eofs)
        return replace(self, analysis=analysis, patterns=patterns, leftover=leftover)

    def _with_cycle(
        self, parts: list[Cells], season: Tensor, asked: Choices, *, sloping: bool = False
    ) -> Self:
        """With its bounds too. A `sloping` fit keeps a trend within the year out of the cycle."""
        values, harmonics = torch.cat(parts), asked.harmonics
        waves = seasonal_waves(season, harmonics)
        _require_varying(self.name, values, waves)
        bounds = self.bounds or _bounds(self.name, values, waves, asked.power)
        powers = bounds.forward(values) if bounds else values
        if asked.may_add_harmonics:
            harmonics = seasonal.harmonics_of_mean(powers, season, harmonics, asked.per_year)
            waves = seasonal_waves(season, harmonics)
        is_bent = bounds is not None and (bounds.power != 1 or bounds.has_zeros)
        climate = seasonal.regression(values, waves) if is_bent else None
        self = replace(self, bounds=bounds, climate=climate)
        if bounds and bounds.has_zeros:
            return self._with_zeros(powers, waves)
        clock = torch.cat([torch.linspace(-1, 1, len(x)) for x in parts]).to(waves)[:, None]
        cycle = seasonal.regression(powers, torch.cat([waves, clock], dim=1) if sloping else waves)
        return replace(self, cycle=cycle[: waves.shape[1]])

    def _with_trend(self, parts: list[Cells], seasons: list[Tensor], asked: Choices) -> Self:
        """If the longest record shows one."""
        values, season = max(zip(parts, seasons, strict=True), key=lambda pair: len(pair[0]))
        anomalies = self._anomalies(values, season)[1]
        # A change in how traces are recorded moves the share of zeros, but is no trend.
        judged = anomalies if self.latent is None else values - self.normal(season)
        if (drift := Drift.chosen(judged, asked.trend)) is None:
            return self
        if self.latent is None:
            self = self._with_cycle(parts, torch.cat(seasons), asked, sloping=True)
        per_year = asked.per_year if len(self.cycle) > 1 else 0
        trend = Trend.with_level(drift, self._anomalies(values, season)[1], season, per_year)
        return replace(self, trend=trend)

    def _with_zeros(self, powers: Cells, waves: Tensor) -> Self:
        count = int(max(_CENSORED_TIMES, _CENSORED_NUMBERS / powers.shape[1]))
        rows = torch.randperm(len(powers), generator=torch.Generator().manual_seed(0))[:count]
        some, waves = powers[rows], waves[rows]
        some = some.where(~some.isnan().all(dim=0), powers.nanmean(dim=0))
        cycle, log_spread, _ = seasonal.censored_fit(some, some == 0, waves, waves[:, :5])
        log_spread, spread = seasonal.relative(log_spread)
        cycle[0] -= 10 * spread * ~(powers > 0).any(dim=0)  # A cell that was always zero stays so.
        latent = torch.stack([spread, lag_correlation(powers - powers.nanmean(dim=0))])
        return replace(self, cycle=cycle, log_spread=log_spread, latent=latent)

    @classmethod
    def from_description(cls, description: dict[str, Any]) -> Self:
        kinds: dict[str, Any] = {"grid": Grid, "bounds": Bounds, "trend": Trend.from_description}
        made = {k: kind(**description[k]) for k, kind in kinds.items() if description.get(k)}
        return cls(**description | made)

    @property
    def components(self) -> list[str]:
        numbered = [f"{self.name}_pc{n + 1}" for n in range(len(self.patterns))]
        return numbered if self.grid.dims else [self.name]

    @property
    def is_linear(self) -> bool:
        """Whether values follow linearly from components, short of a bound that was never met."""
        return self.climate is None

    def within(self, cells: Tensor) -> Self:
        """For `values` in some cells alone."""
        parts = {name: getattr(self, name) for name in _BY_CELL}
        return replace(self, **{k: x[..., cells] for k, x in parts.items() if x is not None})

    def cells(self, values: xr.DataArray) -> Cells:
        flat = values.values.reshape(len(values), -1)[:, self.grid.is_valid.flatten().numpy()]
        return torch.from_numpy(flat.astype(np.float64)).nan_to_num_(*3 * [torch.nan])

    def normal(self, seasons: Tensor) -> Cells:
        """The mean for the time of year, over the training period."""
        return at_season(self.cycle if self.climate is None else self.climate, seasons)

    def spread(self, seasons: Tensor) -> Tensor | float:
        return 1.0 if self.log_spread is None else at_season(self.log_spread, seasons).exp()

    def departures(self, values: Cells, seasons: Tensor, since: float | None = None) -> Departures:
        """Each depends on the values up to its time alone.

        The trend goes on from that of training, if the record starts so many steps `since` its end.
        """
        if self.bounds and (values < 0).any():
            warnings.warn(
                f"{self.name} was never negative in training, so its negative values count as 0. "
                "If it can be negative, fit it with data.power=false.",
                ExtrapolationWarning,
                stacklevel=2,
            )
        anomalies, typical, is_zero = self._anomalies(values, seasons)
        standings = None
        if self.trend:
            earlier = None if since is None or self.standing is None else (self.standing, since)
            standings, expected = self.trend.follow(typical, seasons, earlier)
            anomalies = anomalies - expected
        return Departures(anomalies / self.spread(seasons), is_zero, standings)

    def _anomalies(self, values: Cells, seasons: Tensor) -> tuple[Cells, Cells, Tensor | None]:
        """As they stand; with each zero at the mean of what it may hide; and where those are."""
        powers = self.bounds.forward(values) if self.bounds else values
        anomalies = powers - at_season(self.cycle, seasons)
        if self.latent is None:
            return anomalies, anomalies, None
        spread, is_zero = self.latent[0] * self.spread(seasons), powers == 0
        typical = anomalies.where(~is_zero, spread * seasonal.mean_below(anomalies / spread))
        return anomalies, typical, is_zero

    def uncovered(self, departures: Departures, generator: torch.Generator | None) -> Cells:
        """The departures with what zeros hide: drawn or, without a `generator`, at its mean."""
        if self.latent is None or departures.is_zero is None:
            return departures.values
        spread, correlation = self.latent
        limits = departures.values / spread
        return spread * beneath(limits, departures.is_zero, correlation, generator)

    def values(self, departures: Cells, seasons: Tensor, standing: Standing | None = None) -> Cells:
        """In the variable's own units. From a `standing` the trend goes on, a step at each time.
        Without one it stays where training left it."""
        seasons = seasons.to(departures)
        anomalies = departures * self.spread(seasons)
        if self.trend and standing is not None:
            anomalies = self.trend.onward(standing.to(departures), anomalies, seasons)
        elif self.trend and self.standing is not None:
            anomalies = anomalies + self.trend.held(self.standing.to(departures), seasons)
        powers = anomalies + at_season(self.cycle, seasons)
        return self.bounds.inverse(powers) if self.bounds else powers


def _joined(parts: list[Departures]) -> Cells:
    return torch.cat([each.values for each in parts])


def _bounds(name: str, values: Cells, waves: Tensor, power: bool | float | None) -> Bounds | None:
    is_free = power is None or power is True
    if power is False or (power is None and (values < 0).any()):
        return None
    if (values < 0).any():
        raise InputError(
            f"{name} has negative values, so it takes no power. Name the variables that do, as in "
            "data.power={rain:0.5}."
        )
    return Bounds.fit(values, waves, None if is_free else power)


def _require_varying(name: str, values: Cells, waves: Tensor) -> None:
    least = 1e-12 * values.nan_to_num().abs().max()
    for kind, terms in ("constant", waves[:, :1]), ("the same every year", waves):
        rest = values - terms @ seasonal.regression(values, terms)
        if rest.square().nanmean(dim=0).sqrt().max() <= least:
            raise InputError(f"{name} is {kind}. Leave it out, with data.variables.")
