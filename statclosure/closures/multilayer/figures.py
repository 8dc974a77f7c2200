"""Figures of forecasts: a plume, maps, and skill by lead and season."""

import calendar
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
import xarray as xr

from statclosure.closures.multilayer.evaluation import METHODS, cases
from statclosure.closures.multilayer.model import MultilayerClosure
from statclosure.data.series.gaps import has_values
from statclosure.data.series.variable import Variable
from statclosure.report.figures import (
    BAND,
    CLOSURE,
    DRIVER,
    GUIDE,
    TRUTH,
    draw_map,
    legend,
    panels,
    plain,
)
from statclosure.report.page import Picture, Table
from statclosure.solvers.integration import as_generator, generator_for

_STYLES = dict(zip(METHODS, (CLOSURE, DRIVER, GUIDE | {"linewidth": 1.5}), strict=True))
_PLUMES = 3


def pictures(
    model: MultilayerClosure,
    record: xr.Dataset,
    scores: xr.Dataset,
    name: str,
    members: int,
    seed: int,
) -> Iterator[Picture]:
    """Of the variable `name`. The plumes start at even spacing, the last near the record's end."""
    lead, encoder = scores.sizes["lead"], model.encoder
    index = [each.name for each in encoder.variables].index(name)
    variable, time = encoder.variables[index], record["time"].values
    last, seasons = len(time) - 1 - lead, encoder.seasons(time)
    usable = model.levels + np.flatnonzero(has_values(record[[name]])[model.levels : last + 1])
    usable = usable if len(usable) else np.array([last])
    starts = usable[np.linspace(len(usable) // 3, len(usable) - 1, _PLUMES).astype(int)]
    # A bound shows in the values themselves, and would not in their anomalies.
    normal = variable.normal(seasons) * variable.is_linear
    observed, shown = variable.cells(record[name]) - normal, []
    with torch.no_grad():
        batches = cases(model, record, starts, lead, members, as_generator(seed, model.device))
        ensembles = (
            ensemble
            for batch in batches
            for ensemble in batch[index].members(generator_for(seed, 1)).unbind(1)
        )
        for start, ensemble in zip(starts, ensembles, strict=True):
            truth = observed[max(0, start - 2 * lead) : start + lead + 1]
            ahead = ensemble - normal[start + 1 : start + lead + 1]
            shown.append((encoder.cadence.text(time[start]), truth, ahead))
    yield _plumes(variable, shown)
    if sum(size > 1 for size in variable.grid.is_valid.shape) == 2:
        yield _maps(variable, *shown[-1])
    yield _skill(scores.sel(variable=name), name)
    if encoder.cadence.per_year >= 3:
        yield _seasons(scores.sel(variable=name))


def table(scores: xr.Dataset, first: str) -> Table:
    leads = np.unique(np.ceil(scores.sizes["lead"] * np.arange(1, 5) / 4).astype(int))
    rows = []
    for name in sorted(scores["variable"].values.tolist(), key=lambda name: name != first):
        for lead in leads:
            each = scores.sel(variable=name, lead=lead)
            numbers = (*each["rmse"].values, each["correlation"].values[0], each["crps"].item())
            rows.append(
                [name, str(lead), *(f"{x:.3g}" for x in numbers), f"{each['coverage']:.0%}"]
            )
    headings = [
        "Variable",
        "Lead",
        "RMSE",
        "Linear inverse model",
        "Persistence",
        "Correlation",
        "CRPS",
    ]
    caption = "The two baselines are given by their RMSE. Coverage is that of the 90% interval."
    return Table("Hindcasts", caption, [*headings, "Coverage"], rows)


def _plumes(variable: Variable, shown: list[tuple[str, Any, Any]]) -> Picture:
    figure, (row,) = panels(1, len(shown), height=3.5, sharey=True)
    is_pattern = bool(variable.grid.dims) and variable.is_linear
    weights = variable.analysis[:, 0] if is_pattern else variable.grid.area
    for axes, (start, truth, cells) in zip(row, shown, strict=True):
        is_seen = ~truth.isnan().all(dim=1)
        true, ensemble = (truth.nan_to_num() @ weights).where(is_seen, torch.nan), cells @ weights
        lead = ensemble.shape[1]
        ensemble = torch.cat([true[-lead - 1].expand(len(ensemble), 1), ensemble], dim=1).numpy()
        for share, label in ((5, "90%"), (25, "50%")):
            band = np.percentile(ensemble, [share, 100 - share], axis=0)
            axes.fill_between(
                range(lead + 1), *band, label=label, **BAND | {"alpha": 0.3 + share / 50}
            )
        axes.plot(ensemble.mean(axis=0), label="mean forecast", **CLOSURE)
        steps, dots = np.arange(len(true)) + lead + 1 - len(true), "" if is_seen.all() else "."
        axes.plot(steps, true, marker=dots, label="observed", **TRUTH)
        axes.set(title=f"from {start}", xlabel="lead")
    is_mean = variable.grid.dims and not is_pattern
    row[0].set_ylabel(plain(f"mean of {variable.name}" if is_mean else variable.components[0]))
    legend(figure, row[0])
    return Picture("Forecast plumes", f"{_kind(variable)}, forecast from the past alone.", figure)


def _kind(variable: Variable) -> str:
    return "Anomalies" if variable.is_linear else "Values"


def _maps(variable: Variable, start: str, truth: Any, ensemble: Any) -> Picture:
    lead = ensemble.shape[1]
    leads = np.unique(np.ceil(lead * np.array([0.25, 0.5, 1])).astype(int))
    figure, grid = panels(2, len(leads), height=4.4, sharex=True, sharey=True)
    fields = {
        "observed": truth[-lead:],
        "mean forecast": ensemble.mean(dim=0),
    }
    limit = float(np.nanpercentile(truth.abs(), 99))
    for row, (name, cells) in zip(grid, fields.items(), strict=True):
        for axes, step in zip(row, leads, strict=True):
            field = variable.grid.field(cells[step - 1], ()).squeeze()
            mesh = draw_map(axes, field, limit)
            axes.set_title(f"{name}, lead {step}", fontsize=10)
    figure.colorbar(mesh, ax=grid, label=plain(variable.attributes.get("units", "")))
    return Picture("Forecast maps", f"{_kind(variable)} of {variable.name}, from {start}.", figure)


def _skill(scores: xr.Dataset, name: str) -> Picture:
    figure, ((error, correlation, coverage),) = panels(1, 3, height=3.5)
    for method, style in _STYLES.items():
        error.plot(scores["lead"], scores["rmse"].sel(forecaster=method), label=method, **style)
        correlation.plot(scores["lead"], scores["correlation"].sel(forecaster=method), **style)
    error.plot(
        scores["lead"],
        scores["crps"],
        label="closure's CRPS",
        **CLOSURE | {"linestyle": "-", "linewidth": 0.8},
    )
    coverage.plot(scores["lead"], scores["coverage"], **CLOSURE)
    coverage.axhline(0.9, **TRUTH)
    error.set(xlabel="lead", ylabel="RMSE", ylim=(0, None))
    correlation.set(xlabel="lead", ylabel="correlation")
    coverage.set(xlabel="lead", ylabel="coverage of the 90% interval", ylim=(0, 1))
    legend(figure, error)
    return Picture("Skill by lead", f"For {name}.", figure)


def _seasons(scores: xr.Dataset) -> Picture:
    figure, (row,) = panels(1, len(METHODS), height=3.4, sharey=True)
    errors = scores["rmse_by_month"]
    for axes, method in zip(row, METHODS, strict=True):
        values = errors.sel(forecaster=method).values
        mesh = axes.pcolormesh(
            scores["lead"], range(12), values, cmap="magma_r", vmin=0, vmax=errors.max()
        )
        axes.set(title=method, xlabel="lead")
    row[0].set_yticks(range(12), calendar.month_abbr[1:])
    figure.colorbar(mesh, ax=row, label="RMSE")
    return Picture("Skill by season", "By the month in which a forecast starts.", figure)
