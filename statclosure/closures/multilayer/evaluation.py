"""Forecasts from many times of a record, scored against what followed."""

from collections.abc import Sequence
from itertools import count

import numpy as np
import torch
import xarray as xr
from jaxtyping import Float
from torch import Tensor

from statclosure.analysis.skill import forecast_skill
from statclosure.checks import as_count, require_memory
from statclosure.closures.multilayer.model import MultilayerClosure
from statclosure.errors import InputError
from statclosure.io.cadence import up_to
from statclosure.solvers.integration import as_generator

METHODS = ("closure", "linear inverse model", "persistence")
# Starts are thinned to keep the ensembles within this many numbers.
_NUMBERS, _FEWEST_STARTS, _MOST_STARTS = 2e7, 240, 2000


@torch.no_grad()
def hindcasts(
    model: MultilayerClosure, records: Sequence[xr.Dataset], *, lead: int, members: int, seed: int
) -> xr.Dataset:
    """Scores of anomalies by variable, forecaster and lead. A field's are means over its area.

    Dated forecasts start after the training period, if the records go on for long enough.
    """
    encoder, levels, lead = model.encoder, model.levels, as_count(lead, "lead")
    members, leads = as_count(members, "members", minimum=2), np.arange(1, lead + 1)
    cells = sum(len(each.grid.area) for each in encoder.variables)
    numbers = lead * (members * model.layers.size + cells)
    starts, overlaps = _starts(model, records, lead)
    starts = _thinned(starts, np.clip(_NUMBERS / numbers, _FEWEST_STARTS, _MOST_STARTS))
    require_memory(64 * sum(map(len, starts)) * numbers, "These hindcasts")
    parts, window = _windows(records, starts, np.arange(-levels, lead + 1))
    before, after = window[:, : levels + 1], window[:, levels:]
    past = torch.cat([encoder.encode(each) for each in parts])[before]
    season = torch.cat([encoder.seasons(each["time"].values) for each in parts])[after[:, 0]]
    generator = as_generator(seed, model.device)
    pasts = past.expand(members, -1, -1, -1)
    ensemble = model.ensembles.run(pasts, season, leads, generator, paired=True).cpu().double()
    linear = _inverse_model(model.inverse_model.cpu().double(), past[:, -1], lead)

    anomalies = zip(*map(encoder.anomalies, parts), strict=True)
    is_known, scores = torch.from_numpy(np.diff(after) > 0), []
    for (variable, ours), (_, theirs), pieces in zip(
        encoder.split(ensemble), encoder.split(linear), anomalies, strict=True
    ):
        truth = torch.cat(pieces)[after]
        baselines = [theirs @ variable.patterns, truth[:, :1].expand(-1, lead, -1)]
        field = variable.patterns, variable.grid.area
        scores.append(forecast_skill(ours, *field, baselines, truth[:, 1:], is_known, season))
    result = xr.concat(scores, "variable").assign_coords(
        variable=[each.name for each in encoder.variables], forecaster=list(METHODS), lead=leads
    )
    return result.assign_attrs(starts=len(window), overlaps_training=overlaps)


def _starts(
    model: MultilayerClosure, records: Sequence[xr.Dataset], lead: int
) -> tuple[list[np.ndarray], bool]:
    """The indices in each record; and whether any lies in the training period."""
    times, training = [each["time"].values for each in records], model.hparams["training"]
    every = [np.arange(model.levels, len(each) - 1) for each in times]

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


def _windows(
    records: Sequence[xr.Dataset], starts: list[np.ndarray], steps: np.ndarray
) -> tuple[list[xr.Dataset], np.ndarray]:
    """The times that are needed, and for each start the places of its steps among them.

    Past its record's end, a window repeats the last time.
    """
    parts, windows, offset = [], [], 0
    for record, firsts in zip(records, starts, strict=True):
        if len(firsts):
            indices = (firsts[:, None] + steps).clip(max=record.sizes["time"] - 1)
            needed, window = np.unique(indices, return_inverse=True)
            parts.append(record.isel(time=needed))
            windows.append(offset + window.reshape(indices.shape))
            offset += len(needed)
    return parts, np.concatenate(windows)


def _inverse_model(
    coefficients: Tensor, values: Float[Tensor, "start component"], lead: int
) -> Float[Tensor, "start lead component"]:
    steps = []
    for _ in range(lead):
        steps.append(values := values + coefficients[:, 0] + values @ coefficients[:, 1:].T)
    return torch.stack(steps, dim=-2)
