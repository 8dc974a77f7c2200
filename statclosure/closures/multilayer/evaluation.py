"""Forecasts from many times of a record, scored against what followed."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import count
from typing import NamedTuple

import numpy as np
import torch
import xarray as xr
from jaxtyping import Float
from torch import Tensor

from statclosure.analysis.skill import Fields, ensemble_scores, forecast_skill, mean_by_lead
from statclosure.checks import as_count, require_memory
from statclosure.closures.multilayer.launch import launch
from statclosure.closures.multilayer.model import MultilayerClosure
from statclosure.data.series.gaps import has_values
from statclosure.data.series.origins import MARGIN, Origin, decoded
from statclosure.data.series.variable import Variable
from statclosure.errors import InputError
from statclosure.io.cadence import up_to
from statclosure.solvers.integration import as_generator, generator_for

METHODS = ("closure", "linear inverse model", "persistence")
# Starts are thinned to keep the ensembles within this many numbers.
_NUMBERS, _FEWEST_STARTS, _MOST_STARTS = 2e7, 240, 2000
_NUMBERS_AT_ONCE, _SAMPLED_CELLS = 4e6, 48


class Cases(NamedTuple):
    """Forecasts of one variable from some starts, and what followed, in its own units."""

    variable: Variable
    components: Float[Tensor, "member start lead component"]
    linear: Float[Tensor, "start lead component"]  # by the linear inverse model
    origin: Origin
    seasons: Float[Tensor, "start lead"]
    truth: Fields
    persisted: Float[Tensor, "start cell"]  # the last anomaly that was seen
    floor: float | None

    def members(self, generator: torch.Generator, cells: Tensor | None = None) -> Tensor:
        if cells is None:
            return self._decoded(self.components, generator)
        some = self._replace(variable=self.variable.within(cells), origin=self.origin.within(cells))
        return some.members(generator)

    def forecasts(self, generator: torch.Generator) -> list[Fields]:
        """The anomalies that each of the METHODS expects."""
        if self.variable.is_linear and self.variable.grid.dims and self.floor is None:
            mean = self._decoded(self.components.mean(dim=0), None)  # This spares the maps.
        else:
            mean = self.members(generator).mean(dim=0)
        normal = self.variable.normal(self.seasons)
        held = self.persisted[:, None].expand_as(normal)
        return [mean - normal, self._decoded(self.linear, None) - normal, held]

    def _decoded(self, components: Tensor, generator: torch.Generator | None) -> Tensor:
        leads = np.arange(1, components.shape[-2] + 1)
        return decoded(
            self.variable, components, self.seasons, leads, generator, self.origin, self.floor
        )


def cases(
    model: MultilayerClosure,
    record: xr.Dataset,
    starts: np.ndarray,
    lead: int,
    members: int,
    generator: torch.Generator,
) -> Iterator[list[Cases]]:
    """Those of each variable, for as many starts at a time as suit the memory."""
    encoder, leads, length = model.encoder, np.arange(1, lead + 1), record.sizes["time"]
    seasons, departures = encoder.seasons(record["time"].values), encoder.departures(record)
    values = [each.cells(record[each.name]) for each in encoder.variables]
    latest = [
        _held(x - each.normal(seasons)) for x, each in zip(values, encoder.variables, strict=True)
    ]
    numbers = (lead * members + MARGIN) * sum(each.shape[1] for each in values)
    share = max(1, int(_NUMBERS_AT_ONCE / numbers))
    for some in np.split(starts, np.arange(share, len(starts), share)):
        run = partial(
            model.ensembles.run, season=seasons[some], steps=leads, generator=generator, paired=True
        )
        ensemble, now, found = launch(
            run, encoder, model.extremes, departures, some, model.levels + 1, members, int(some[0])
        )
        linear = _inverse_model(model.inverse_model.cpu().double(), now, lead)
        rows = torch.from_numpy(some[:, None] + leads)
        is_within, rows = (rows < length)[..., None], rows.clamp_max(length - 1)
        yield [
            Cases(
                variable,
                components,
                encoder.split(linear)[index][1],
                found[index],
                seasons[rows],
                values[index][rows].where(is_within, torch.nan),
                latest[index][some],
                model.hparams["floor"],
            )
            for index, (variable, components) in enumerate(encoder.split(ensemble.cpu().double()))
        ]


@torch.no_grad()
def hindcasts(
    model: MultilayerClosure, records: Sequence[xr.Dataset], *, lead: int, members: int, seed: int
) -> xr.Dataset:
    """Scores of anomalies by variable, forecaster and lead. A field's are means over its area.

    Dated forecasts start after the training period, if the records go on for long enough.
    """
    encoder, lead = model.encoder, as_count(lead, "lead")
    members = as_count(members, "members", minimum=2)
    cells = sum(len(each.grid.area) for each in encoder.variables)
    numbers = lead * (members * model.layers.size + cells)
    starts, overlaps = _starts(model, records, lead)
    starts = _thinned(starts, np.clip(_NUMBERS / numbers, _FEWEST_STARTS, _MOST_STARTS))
    require_memory(96 * lead * cells * (sum(map(len, starts)) + members), "These hindcasts")
    noise, leftover = as_generator(seed, model.device), generator_for(seed, 1)
    used = [(record, some) for record, some in zip(records, starts, strict=True) if len(some)]
    season = torch.cat([encoder.seasons(record["time"].values[some]) for record, some in used])
    outcomes = [
        [_outcome(each, leftover) for each in batch]
        for record, some in used
        for batch in cases(model, record, some, lead, members, noise)
    ]
    scores = []
    for variable, batches in zip(encoder.variables, zip(*outcomes, strict=True), strict=True):
        *forecasts, truth, crps, covered = map(torch.cat, zip(*batches, strict=True))
        area = variable.grid.area
        spread = {"crps": crps, "coverage": covered}
        scores.append(
            forecast_skill(forecasts, truth, area, season).assign(
                {
                    k: ("lead", mean_by_lead(x, area[_sample(area)]).numpy())
                    for k, x in spread.items()
                }
            )
        )
    result = xr.concat(scores, "variable").assign_coords(
        variable=[each.name for each in encoder.variables],
        forecaster=list(METHODS),
        lead=np.arange(1, lead + 1),
    )
    return result.assign_attrs(starts=len(season), overlaps_training=overlaps)


def _outcome(each: Cases, generator: torch.Generator) -> list[Tensor]:
    """Each method's anomalies, the true ones, and the ensemble's scores in a sample of cells."""
    cells = _sample(each.variable.grid.area)
    scores = ensemble_scores(each.members(generator, cells), each.truth[..., cells])
    return [*each.forecasts(generator), each.truth - each.variable.normal(each.seasons), *scores]


def _sample(area: Tensor) -> Tensor:
    return torch.linspace(0, len(area) - 1, min(len(area), _SAMPLED_CELLS)).long()


def _held(values: Float[Tensor, "time cell"]) -> Tensor:
    """Each missing value replaced by the last one that was seen."""
    rows = (torch.arange(len(values))[:, None] * ~values.isnan()).cummax(dim=0).values
    return values.gather(0, rows)


def _starts(
    model: MultilayerClosure, records: Sequence[xr.Dataset], lead: int
) -> tuple[list[np.ndarray], bool]:
    """The indices in each record; and whether any lies in the training period."""
    times, training = [each["time"].values for each in records], model.hparams["training"]
    every = [model.levels + np.flatnonzero(has_values(x)[model.levels : -1]) for x in records]

    def unseen_among(starts: np.ndarray, time: np.ndarray) -> np.ndarray:
        # A forecast that ends before the training period begins is as fair as one after it.
        ends_before = starts + lead + 1 < up_to(time, training["first"]).sum()
        return starts[ends_before | ~up_to(time, training["last"])[starts]]

    is_dated = model.encoder.cadence.unit != "1"
    unseen = list(map(unseen_among, every, times)) if is_dated else every
    for chosen in (unseen, every):
        if any((x + lead + 2 < len(time)).any() for x, time in zip(chosen, times, strict=True)):
            return chosen, chosen is not unseen
    raise InputError(
        f"Hindcasts {lead} steps ahead need {model.levels + lead + 4} successive times or more, "
        f"but the longest record has {max(map(len, times))}. Take a shorter lead."
    )


def _thinned(starts: list[np.ndarray], most: float) -> list[np.ndarray]:
    # A stride that shares no factor with twelve visits every month.
    stride = next(n for n in count(int(np.ceil(sum(map(len, starts)) / most))) if n % 2 and n % 3)
    return [each[::stride] for each in starts]


def _inverse_model(
    coefficients: Tensor, values: Float[Tensor, "start component"], lead: int
) -> Float[Tensor, "start lead component"]:
    steps = []
    for _ in range(lead):
        steps.append(values := values + coefficients[:, 0] + values @ coefficients[:, 1:].T)
    return torch.stack(steps, dim=-2)
