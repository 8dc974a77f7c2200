"""Figures of forecasts: a plume, maps, and skill by lead and season."""

import calendar
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
import xarray as xr

from statclosure.closures.multilayer.evaluation import METHODS
from statclosure.closures.multilayer.model import MultilayerClosure
from statclosure.data.series.encoder import Variable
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
from statclosure.solvers.integration import as_generator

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
    last = len(time) - 1 - lead
    starts = np.linspace(max(model.levels, last // 3), last, _PLUMES).astype(int)
    cases = []
    for start in starts:
        first, generator = (
            max(0, start - max(2 * lead, model.levels)),
            as_generator(seed, model.device),
        )
        window = record.isel(time=slice(first, start + lead + 1))
        past, season = encoder.encode(window)[:-lead], encoder.seasons(time[[start]])[0]
        with torch.no_grad():
            ensemble = model(past.expand(members, -1, -1), lead, season=season, seed=generator)
        components = encoder.split(ensemble.cpu().double())[index][1]
        cases.append(
            (encoder.cadence.text(time[start]), encoder.anomalies(window)[index], components)
        )
    yield _plumes(variable, cases)
    if sum(size > 1 for size in variable.grid.is_valid.shape) == 2:
        yield _maps(variable, *cases[-1])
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


def _plumes(variable: Variable, cases: list[tuple[str, Any, Any]]) -> Picture:
    figure, (row,) = panels(1, len(cases), height=3.5, sharey=True)
    weights = variable.analysis[:, 0] if variable.grid.dims else variable.grid.area
    for axes, (start, truth, components) in zip(row, cases, strict=True):
        true, ensemble = truth @ weights, components @ (variable.patterns @ weights)
        lead = ensemble.shape[1]
        ensemble = torch.cat([true[-lead - 1].expand(len(ensemble), 1), ensemble], dim=1).numpy()
        for share, label in ((5, "90%"), (25, "50%")):
            band = np.percentile(ensemble, [share, 100 - share], axis=0)
            axes.fill_between(
                range(lead + 1), *band, label=label, **BAND | {"alpha": 0.3 + share / 50}
            )
        axes.plot(ensemble.mean(axis=0), label="mean forecast", **CLOSURE)
        axes.plot(np.arange(len(true)) + lead + 1 - len(true), true, label="observed", **TRUTH)
        axes.set(title=f"from {start}", xlabel="lead")
    row[0].set_ylabel(plain(variable.components[0]))
    legend(figure, row[0])
    return Picture("Forecast plumes", "Anomalies, forecast from the past alone.", figure)


def _maps(variable: Variable, start: str, truth: Any, components: Any) -> Picture:
    lead = components.shape[1]
    leads = np.unique(np.ceil(lead * np.array([0.25, 0.5, 1])).astype(int))
    figure, grid = panels(2, len(leads), height=4.4, sharex=True, sharey=True)
    fields = {
        "observed": truth[-lead:],
        "mean forecast": components.mean(dim=0) @ variable.patterns,
    }
    limit = float(np.percentile(truth[-lead:].abs(), 99))
    for row, (name, cells) in zip(grid, fields.items(), strict=True):
        for axes, step in zip(row, leads, strict=True):
            field = variable.grid.field(cells[step - 1], ()).squeeze()
            mesh = draw_map(axes, field, limit)
            axes.set_title(f"{name}, lead {step}", fontsize=10)
    figure.colorbar(mesh, ax=grid, label=plain(variable.attributes.get("units", "")))
    return Picture("Forecast maps", f"Anomalies of {variable.name}, from {start}.", figure)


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
