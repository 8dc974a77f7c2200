"""The multilayer model as a LightningModule."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from itertools import zip_longest
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
import xarray as xr
from jaxtyping import Float
from torch import Tensor

from statclosure.checks import (
    as_count,
    as_numbers,
    output_times,
    refuse_options,
    require_choice,
    require_memory,
    usual_run,
)
from statclosure.closures.closed_form import ClosedFormClosure
from statclosure.closures.closure import HeldOut
from statclosure.closures.multilayer.constraints import CONSTRAINTS
from statclosure.closures.multilayer.ensembles import Ensembles
from statclosure.closures.multilayer.fitting import LevelFitter, fit_noise_cycle
from statclosure.closures.multilayer.launch import is_far, launch
from statclosure.closures.multilayer.layers import Layers, Values
from statclosure.closures.multilayer.recent import recent_past
from statclosure.closures.multilayer.regression import as_ridges
from statclosure.closures.multilayer.terms import GROUPS, MainTerms
from statclosure.data.series.encoder import AnomalyEncoder
from statclosure.data.series.origins import Origin, decoded
from statclosure.data.series.records import Series
from statclosure.data.series.seasons import SPREAD_HARMONICS
from statclosure.data.series.series_data import SeriesData
from statclosure.data.series.stretches import MOST_LEVELS, Piece, Stretch
from statclosure.devices import Device, uncompiled
from statclosure.errors import ExtrapolationWarning, InputError
from statclosure.io.series import read_series
from statclosure.solvers.integration import as_generator, generator_for
from statclosure.workers import Workers

_STORED_STARTS, _USUAL_MOST_LEVELS = 64, 8


class MultilayerClosure(ClosedFormClosure):
    """A stochastic model with memory, fitted to a record alone. Make one with `from_data`.

    Args:
        reduction: how a record becomes anomalies, as plain values, which `from_data` supplies.
        training: a description of the training period, which it supplies too.
        quadratic: true for all products of two variables in the main level; or chosen terms, each
            as [equation, factor, factor].
        levels: the number of hidden levels; by default they are added until the noise is white.
        harmonics: of the year, in the linear coefficients; by default one, for ten years of data.
        ridge: relative to each predictor's sum of squares: one number, or numbers for any of cross,
            seasonal, seasonal_cross, product, to_leading and from_leading. The rest come from
            cross-validation, but the last two are 0 without a `horizon`.
        leading: variables whose links to the others are penalised less.
        constraints: "none", "energy" for products that conserve it, or "dissipative" as well.
        floor: the least value that any variable may take.
        horizon: cross-validate the main level by its hindcasts of up to so many steps, of the first
            leading variable if there is one; by default by its errors in one step.
    """

    family = "multilayer"

    starts: Tensor
    start_season: Tensor  # the fraction of the year at which the starts end
    extremes: Tensor
    determinations: Tensor
    inverse_model: Tensor
    noise_cycle: Tensor | None

    def __init__(
        self,
        reduction: dict[str, Any],
        training: dict[str, Any],
        *,
        quadratic: bool | Sequence[Sequence[str]] = False,
        levels: int | None = None,
        harmonics: int = 0,
        ridge: float | Mapping[str, float] | None = None,
        leading: Sequence[str] = (),
        constraints: str = "none",
        floor: float | None = None,
        horizon: int | None = None,
    ) -> None:
        super().__init__()
        require_choice(constraints, CONSTRAINTS, "constraints")
        self.encoder = AnomalyEncoder.from_description(reduction)
        levels = None if levels is None else as_count(levels, "levels", minimum=0)
        harmonics = as_count(harmonics, "harmonics", minimum=0)
        ridges = as_ridges(ridge)
        if floor is not None and as_numbers(floor, "floor").ndim:
            raise InputError(f"floor must be one number, not {floor!r}.")
        terms = MainTerms(self.encoder.components, harmonics, quadratic, leading)
        if (levels or 0) > MOST_LEVELS:
            raise InputError(f"levels may be up to {MOST_LEVELS}, not {levels}.")
        if constraints != "none" and not isinstance(quadratic, bool):
            raise InputError("Constraints need all quadratic terms or none, not chosen ones.")
        options = {
            "quadratic": quadratic if isinstance(quadratic, bool) else [list(x) for x in quadratic],
            "levels": levels,
            "harmonics": harmonics,
            "ridge": {name: ridges.get(group) for name, group in GROUPS.items()},
            "leading": list(leading),
            "constraints": constraints,
            "floor": None if floor is None else float(floor),
            "horizon": None if horizon is None else as_count(horizon, "horizon"),
        }
        self.save_hyperparameters(
            {"reduction": reduction, "training": training} | options, logger=False
        )
        size = terms.size
        affordable = int(np.clip(training["samples"] // (4 * size) - 2, 0, _USUAL_MOST_LEVELS))
        self.most_levels = affordable if levels is None else levels
        self.layers = Layers(terms, self.most_levels)
        shapes = {
            "starts": (_STORED_STARTS, self.most_levels + 1, size),
            "start_season": (),
            "extremes": (2, size),
            "determinations": (self.most_levels + 1, size),
            "inverse_model": (size, size + 1),
        }
        for name, shape in shapes.items():
            self.register_buffer(name, torch.full(shape, torch.nan, dtype=torch.float64))
        steady = torch.zeros(2 * SPREAD_HARMONICS + 1, size, dtype=torch.float64)
        self.register_buffer("noise_cycle", steady if training.get("has_seasons") else None)

    @classmethod
    def from_data(cls, data: SeriesData, *, harmonics: int | None = None, **options: Any) -> Self:
        """An unfitted model, with the cycles, levels, powers and EOFs that the data call for.

        Args:
            data: the series that it will be fitted to.
            harmonics: of the year, in the linear coefficients; by default one, for ten years of
                data.
            **options: the other arguments of the class.

        Returns:
            The model, for `statclosure.fit(model, data)`.
        """
        if not isinstance(data, SeriesData):
            raise InputError("A multilayer model is fitted on series: use SeriesData.")
        if harmonics and not data.years:
            raise InputError("Seasonal coefficients need dates, with three or more in a year.")
        is_free = options.get("constraints", "none") == "none"
        # Products and their constraints are meant for the variables as they are given.
        has_power = is_free and not options.get("quadratic")
        encoder = data.encoder(not is_free, has_power=has_power, has_spread=is_free)
        if harmonics is None:
            harmonics = int(data.years >= 10 and data.samples >= 12 * len(encoder.components))
        times = [each["time"].values for each in data.training]
        first, last = min(each[0] for each in times), max(each[-1] for each in times)
        training: dict[str, Any] = {"name": data.name, "samples": data.samples}
        training |= {"first": data.cadence.text(first), "last": data.cadence.text(last)}
        training |= {"has_seasons": data.years >= 3, "notes": data.notes}
        model = cls(encoder.describe(), training, harmonics=harmonics, **options)
        levels, terms = model.hparams["levels"] or 0, model.layers.terms
        coefficients = max(terms.count, (levels + 1) * terms.size)
        lagged = sum(max(0, each - levels - 2) for each in data.lengths)
        if lagged < 2 * coefficients:
            raise InputError(
                f"{data.name} is too short: {coefficients} coefficients in an equation need "
                f"{2 * coefficients + levels + 2} successive times or more, and it has "
                f"{sum(data.lengths)}. Take fewer variables, levels or terms."
            )
        return model

    @property
    def subject(self) -> str:
        return str(self.hparams["training"]["name"])

    @property
    def levels(self) -> int:
        return self.layers.levels

    @property
    def scaling(self) -> tuple[Tensor, Tensor]:
        """The annual mean and the scale of each component, by which `forward` is standardised."""
        mean = self.encoder.indices(torch.zeros(self.layers.size, dtype=torch.float64))
        return mean, self.encoder.indices(torch.ones_like(mean)) - mean

    @property
    def ensembles(self) -> Ensembles:
        if self.starts.isnan().any():
            raise InputError("This closure is not fitted yet: call statclosure.fit.")
        return Ensembles(self.layers, self.encoder, self.hparams["floor"], self.noise_cycle)

    @uncompiled
    def forward(
        self,
        past: Values,
        lead: int,
        *,
        season: float | Tensor = 0.0,
        seed: int | torch.Generator = 0,
    ) -> Float[Tensor, "*batch lead component"]:
        """Continue standardised anomalies, in tensors.

        Args:
            past: anomalies of shape (member, time, component), with `levels` + 1 times or more.
            lead: the number of steps ahead.
            season: the fraction of the year at the last time of `past`.
            seed: the source of the noise.

        Returns:
            The anomalies that follow, of shape (member, lead, component).
        """
        if past.shape[-2] <= self.levels:
            raise InputError(
                f"The past needs {self.levels + 1} times or more, not {past.shape[-2]}."
            )
        generator = as_generator(seed, self.device)
        return self.ensembles.run(past, season, np.arange(1, as_count(lead, "lead") + 1), generator)

    @torch.no_grad()
    def forecast(
        self,
        series: Series,
        lead: int = 12,
        members: int = 100,
        seed: int = 0,
        *,
        device: Device = None,
    ) -> xr.Dataset:
        """An ensemble from the end of a series.

        Args:
            series: the past, as a file or an object. It may have gaps and a ragged end. A level
                that drifts is followed through all of it.
            lead: the number of steps ahead.
            members: the size of the ensemble.
            seed: the source of the noise.
            device: where to compute; by default where the model is.

        Returns:
            Each variable over (member, lead, ...) in its own units, with the time of each lead.
        """
        lead, members = as_count(lead, "lead"), as_count(members, "members")
        self._require_memory(members, lead)
        recent = recent_past(series, self.encoder, self.levels + 1)
        now, last = recent["time"].values[-1], np.array([recent.sizes["time"] - 1])
        leads, time = np.arange(1, lead + 1), self.encoder.cadence.after(now, lead)
        season, ensembles = self.encoder.seasons([now])[0], self.on(device).ensembles

        def run(past: Values) -> Values:
            self._warn_if_far(past[:, 0, -1].mean(dim=0))
            return ensembles.run_in_parts(past[:, 0], season, leads, seed, paired=True)[:, None]

        departures, sizes = self.encoder.departures(recent), (self.levels + 1, members)
        found = launch(run, self.encoder, self.extremes, departures, last, *sizes, seed)
        values, starts = found.components[:, 0], [each.at(0) for each in found.origins]
        result = self._decode(values, self.encoder.seasons(time), leads, "lead", seed, starts)
        described = {"long_name": f"steps of {self.encoder.cadence} ahead"}
        result = result.assign_coords(lead=("lead", leads, described), time=("lead", time))
        return result.assign_attrs(title=f"Forecast from {self.encoder.cadence.text(now)}")

    @torch.no_grad()
    def simulate(
        self,
        duration: float,
        interval: float,
        members: int = 1,
        seed: int = 0,
        *,
        device: Device = None,
    ) -> xr.Dataset:
        """Free runs from states of the training record, linear between the model's own steps.

        A level that drifts stays where the training period left it.

        Args:
            duration: the length of each run. Time is in the record's unit, or in months or days
                from New Year if the record has dates.
            interval: the time between outputs.
            members: the number of runs.
            seed: the source of the starts and of the noise.
            device: where to compute; by default where the model is.

        Returns:
            `state` over (member, time, variable), with the series and the fields' EOF amplitudes;
            and each field as maps.
        """
        time, members = output_times(duration, interval), as_count(members, "members")
        self._require_memory(members, len(time))
        ensembles = self.on(device).ensembles
        order = torch.randperm(_STORED_STARTS, generator=as_generator(seed))
        past, steps = (
            self.starts[order[torch.arange(members) % _STORED_STARTS]],
            time / self.interval,
        )
        season = float(self.start_season)
        values, seasons = (
            ensembles.run_in_parts(past, season, steps, seed),
            ensembles.seasons(season, steps),
        )
        result = self._decode(values, seasons, steps, "time", seed)
        parts = [
            part.numpy() if x.grid.dims else result[x.name].values[..., None]
            for x, part in self.encoder.split(values)
        ]
        result = result.drop_vars([x.name for x in self.encoder.variables if not x.grid.dims])
        state = np.concatenate(parts, axis=-1)
        unit = {"month": "months", "second": "days"}.get(self.encoder.cadence.unit, "1")
        return result.assign(state=(("member", "time", "variable"), state)).assign_coords(
            time=("time", time, {"long_name": "model time", "units": unit}),
            variable=self.encoder.components,
        )

    def prediction(
        self,
        input: str | None = None,
        lead: int | None = None,
        duration: float | None = None,
        interval: float | None = None,
        members: int | None = None,
        seed: int = 0,
    ) -> xr.Dataset:
        if input is None:
            refuse_options("Without input=FILE there is nothing to forecast from", lead=lead)
            run = usual_run(duration, interval, self.interval)
            return self.simulate(*run, 1 if members is None else members, seed)
        refuse_options("A forecast runs for `lead` steps", duration=duration, interval=interval)
        given = {k: x for k, x in {"lead": lead, "members": members}.items() if x is not None}
        return self.forecast(input, seed=seed, **given, device=None)

    def read_reference(self, path: Path) -> xr.Dataset:
        return read_series(path, gaps="split")

    def held_out(self, data: SeriesData, refit: Callable[[Any], Self] | None, lead: int) -> HeldOut:
        """A model of a whole record has no test period, so a twin that saw less stands for it."""
        if data.test:
            return HeldOut(self, data.split("test"))
        with suppress(InputError):  # The shorter record may be too short.
            shorter = data.rehearsal()
            if refit and max(each.sizes["time"] for each in shorter.test) > 2 * lead:
                source = "that came later. The checkpoint itself is fitted on all the data"
                return HeldOut(refit(shorter), shorter.split("test"), source)
        source = "that it was trained on, since they are too few to set any aside"
        return HeldOut(self, data.split("test"), source)

    @property
    def interval(self) -> float:
        """The sampling interval, in the time unit of `simulate`."""
        cadence = self.encoder.cadence
        return cadence.step / 86400 if cadence.unit == "second" else cadence.step

    def on_train_start(self) -> None:
        options = {
            name: self.hparams[name] for name in ("levels", "ridge", "constraints", "horizon")
        }
        self._fitter = LevelFitter(self.layers, most_levels=self.most_levels, **options)
        self.extremes.zero_()

    def take(self, stretch: Stretch, index: int) -> None:
        if index % self.trainer.world_size == self.global_rank:
            self._fitter.add(stretch)
        seen = torch.cat([self.extremes, stretch.values.to(self.extremes)])
        self.extremes.copy_(torch.stack(seen.aminmax(dim=0)))

    def conclude(self) -> None:
        """Each further level takes another pass."""
        self._fitter.end_pass(Workers())
        while not self._fitter.is_done:
            for index, stretch in enumerate(self.data.train_dataloader()):
                self.take(stretch, index)
            self._fitter.end_pass(Workers())
        self.determinations[: self.levels + 1] = torch.stack(self._fitter.determinations)
        self.inverse_model.copy_(self._fitter.inverse_model)
        pieces = self.data.stretches(self.encoder).pieces
        self._keep_starts(pieces)
        if self.noise_cycle is not None:
            fit_noise_cycle(self.noise_cycle, self.layers, pieces, self.encoder.cadence.per_year)

    def validation_loss(self, data: SeriesData) -> float:
        """The variance of one step's noise in standardised units, as blocks left out show it."""
        return float(self.layers.noise.square().sum() / self.layers.size)

    def prediction_for(self, reference: xr.Dataset) -> xr.Dataset:
        """The forecast from the end of the training record."""
        return self.forecast(self.data.training[-1])

    def _decode(
        self,
        components: Values,
        seasons: Tensor,
        steps: np.ndarray,
        dim: str,
        seed: int,
        starts: Sequence[Origin] = (),
    ) -> xr.Dataset:
        """Each variable over (member, dim, ...), in its own units."""
        fields, generator, floor = {}, generator_for(seed, 1), self.hparams["floor"]
        for (each, part), origin in zip_longest(self.encoder.split(components), starts):
            cells = decoded(each, part, seasons, steps, generator, origin, floor)
            fields[each.name] = each.grid.field(cells, ("member", dim)).assign_attrs(
                each.attributes
            )
        return xr.Dataset(fields)

    def _keep_starts(self, pieces: list[Piece]) -> None:
        """Stretches of the record that end at the first step of a year."""
        length, found = self.levels + 1, []
        first = min(each.seasons.min() for each in pieces)
        for piece in pieces:
            is_first = piece.seasons <= first + 0.5 / max(self.encoder.cadence.per_year, 1)
            ends = length - 1 + np.flatnonzero(is_first[length - 1 :].numpy())
            found += [(piece, end) for end in ends[:: 1 + len(ends) // _STORED_STARTS]]
        found = found or [(piece, len(piece) - 1) for piece in pieces if len(piece) >= length]
        self.starts.zero_()
        for place, index in enumerate(np.arange(_STORED_STARTS) * len(found) // _STORED_STARTS):
            piece, end = found[index]
            self.starts[place, -length:] = piece[end + 1 - length : end + 1]
        self.start_season.copy_(piece.seasons[end])

    def _require_memory(self, members: int, times: int) -> None:
        cells = sum(each.grid.is_valid.numel() for each in self.encoder.variables)
        require_memory(64 * members * times * cells, f"{members:,} members at {times:,} times")

    def _warn_if_far(self, values: Tensor) -> None:
        low, high = self.extremes.cpu()
        for index in is_far(values, self.extremes).nonzero()[:1, 0].tolist():
            warnings.warn(
                f"{self.encoder.components[index]} starts {values[index]:.1f} standard "
                f"deviations from its normal, but training saw {low[index]:.1f} to "
                f"{high[index]:.1f}. Check its units.",
                ExtrapolationWarning,
                stacklevel=4,
            )
