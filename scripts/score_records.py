"""Forecasts of real records with the default settings, beside simple ones.

Each file is fitted whole on its first 80%, and forecast from evenly spaced starts in the rest.
AutoETS stands beside it if statsforecast is installed, which statclosure does not need.
"""

import argparse
import warnings
from collections.abc import Iterator
from importlib.util import find_spec
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from checking import Check, show
from reproduce_multilayer import conceptual, el_nino, populations

import statclosure

STARTS, MEMBERS, FITTED_SHARE, COVERAGE = 240, 200, 0.8, (82, 96)
# AutoETS sees the latest part of the past alone, which bounds its cost.
ETS_TIMES = 3000
SEASONS = ("winter", "spring", "summer", "autumn")


class Record(NamedTuple):
    title: str
    file: str
    scored: str | None  # by default the first variable
    leads: tuple[int, int]
    is_bounded: bool = False


RECORDS = (
    Record("Global temperature", "series/GLB.Ts+dSST.csv", None, (1, 12)),
    Record("Sea ice", "series/N_seaice_extent_daily_v3.0.csv", None, (1, 30), True),
    Record("Sunspots", "series/SN_m_tot_V2.0.csv", None, (1, 12), True),
    Record("Wind at a buoy", "series/46097h201908qc.txt", "WSPD", (1, 36), True),
    Record("Heby", "series/heby_temp.csv", None, (1, 30)),
    Record("Rain in Canada", "series/nrcan_1950-2013.nc", "pr", (1, 30), True),
    Record("Kaplan's maps", "enso/kaplan_pacific_monthly.nc", None, (1, 12)),
)


def read(record: Record, folder: Path) -> tuple[xr.Dataset, str]:
    series = statclosure.read_series(folder / record.file, gaps="split")
    return series, record.scored or str(next(iter(series)))


def hindcasts(series: xr.Dataset, name: str, leads: tuple[int, ...], **options: Any) -> xr.Dataset:
    """The truth and each forecast of it, over (start, lead, cell)."""
    count, ahead = int(FITTED_SHARE * series.sizes["time"]), np.array(leads)
    data = statclosure.SeriesData(series.isel(time=slice(count)), **options)
    model = statclosure.MultilayerClosure.from_data(data)
    statclosure.fit(model, data, enable_progress_bar=False)
    values = series[name].values.reshape(series.sizes["time"], -1).astype(float)
    values = values[:, is_sea := np.isfinite(values).any(axis=0)]
    usable = count + np.flatnonzero(np.isfinite(values[count : -max(leads)]).all(axis=1))
    starts = np.unique(usable[np.linspace(0, len(usable) - 1, STARTS).astype(int)])
    found = []
    for seed, start in enumerate(starts):
        forecast = model.forecast(series.isel(time=slice(start + 1)), max(leads), MEMBERS, seed)
        members = forecast[name].values[:, ahead - 1].reshape(MEMBERS, len(leads), -1)[..., is_sea]
        found.append([members.mean(axis=0), *np.quantile(members, [0, 0.05, 0.95], axis=0)])
    rows, season = starts[:, None] + ahead, data.cadence.year_fraction(series["time"].values)
    harmonics = 5 if data.years >= 3 else 0
    cycle, trend = (climatology(values, season, count, harmonics, x) for x in (False, True))
    table = dict(zip(("ours", "least", "low", "high"), np.stack(found, axis=1), strict=True))
    table |= {"truth": values[rows], "climatology": trend[rows]}
    table["persistence"] = cycle[rows] + (values - cycle)[starts, None]
    if find_spec("statsforecast") and values.shape[1] < 10:
        each_cell = [auto_ets(x, count, starts, ahead) for x in (values - cycle).T]
        table["AutoETS"] = cycle[rows] + np.stack(each_cell, axis=-1)
    return xr.Dataset(
        {key: (("start", "lead", "cell"), x) for key, x in table.items()},
        {"lead": ahead, "season": (("start", "lead"), (12 * season[rows] + 1) % 12 // 3)},
    )


def climatology(
    values: np.ndarray, season: np.ndarray, count: int, harmonics: int, has_trend: bool
) -> np.ndarray:
    """A seasonal cycle, and perhaps a straight line, through the first `count` values."""
    angles = 2 * np.pi * season[:, None] * np.arange(1, harmonics + 1)
    line = np.linspace(0, 1, len(values))[:, None] ** np.arange(1 + has_trend)
    terms, rows = np.c_[line, np.cos(angles), np.sin(angles)], np.isfinite(values).all(axis=1)
    rows[count:] = False
    return terms @ np.linalg.lstsq(terms[rows], values[rows])[0]


def auto_ets(anomaly: np.ndarray, count: int, starts: np.ndarray, ahead: np.ndarray) -> np.ndarray:
    from statsforecast.models import AutoETS

    anomaly = pd.Series(anomaly).ffill().bfill().to_numpy()
    model = AutoETS().fit(anomaly[:count][-ETS_TIMES:])
    pasts = (anomaly[: start + 1][-ETS_TIMES:] for start in starts)
    return np.array([model.forward(past, int(ahead.max()))["mean"][ahead - 1] for past in pasts])


def checks(record: Record, table: xr.Dataset) -> Iterator[Check]:
    covered = (table["low"] <= table["truth"]) & (table["truth"] <= table["high"])
    covered = 100 * covered.where(table["truth"].notnull())
    for lead in record.leads:
        squares = ((table - table["truth"]).sel(lead=lead) ** 2).mean("cell").dropna("start")
        errors = {str(k): float(np.sqrt(x.mean())) for k, x in squares.items()}
        rival = min(("persistence", "climatology"), key=errors.__getitem__)
        # Two standard errors of the difference, as ten blocks of starts show them.
        blocks = [x.mean() for x in np.array_split((squares["ours"] - squares[rival]).values, 10)]
        limit = np.sqrt(errors[rival] ** 2 + 2 * np.std(blocks, ddof=1) / np.sqrt(10))
        others = (x for x in ("persistence", "climatology", "AutoETS") if x in errors)
        beside = ", ".join(f"{each} {errors[each]:.3g}" for each in others)
        yield Check(f"{record.title}, lead {lead}: RMSE ({beside})", errors["ours"], 0, limit)
        share = float(covered.sel(lead=lead).mean())
        yield Check(f"{record.title}, lead {lead}: coverage, %", share, *COVERAGE)
    for index, season in enumerate(SEASONS if record.title == "Heby" else ()):
        share = float(covered.where(table["season"] == index).mean())
        yield Check(f"{record.title}, {season}: coverage, %", share, *COVERAGE)
    if record.is_bounded:
        yield Check(f"{record.title}: least member", float(table["least"].min()), 0, np.inf)


def records(folder: Path) -> Iterator[Check]:
    for record in RECORDS:
        yield from checks(record, hindcasts(*read(record, folder), record.leads))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="it holds the folders series and enso")
    folder = parser.parse_args().folder
    warnings.filterwarnings("ignore", "The last values are missing|.* standard deviations from")
    show(chain(records(folder), el_nino(folder / "enso"), conceptual(), populations()))
