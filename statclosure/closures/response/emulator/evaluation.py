"""Scoring the emulator, and simpler methods, against the statistics of true runs."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from statclosure.analysis.error_bars import coverage
from statclosure.closures.response.emulator.answers import Answer
from statclosure.closures.response.emulator.model import ResponseEmulator
from statclosure.data.runs.members import with_controls
from statclosure.data.runs.response_runs import ResponseRuns
from statclosure.data.runs.sources import Reader
from statclosure.data.runs.summaries import LEVELS, summarised
from statclosure.errors import InputError
from statclosure.io.netcdf import read_netcdf

REST = "no response"
# The first output's scores also go under the names that other families give them.
_COMMON_SCORES = {
    "mean_response_error": "mean_error",
    "mean_response_noise": "mean_noise",
    "rmse": "mean_rmse",
    "coverage": "mean_coverage",
}


@dataclass(frozen=True)
class Case:
    """One scenario. Each Dataset has `x_mean` and `x_variance` for every output `x`."""

    truth: xr.Dataset
    prediction: xr.Dataset
    baselines: dict[str, xr.Dataset]


def as_reference(model: ResponseEmulator, reference: Any, table: Any = None) -> xr.Dataset:
    """True statistics as `ResponseRuns.split` gives them, from those or from any runs."""
    if isinstance(reference, ResponseRuns):
        return reference.split("test" if reference.test else "training")
    if isinstance(reference, str | os.PathLike) and not Path(reference).expanduser().is_dir():
        path = Path(reference)
        stored = read_netcdf(path) if path.suffix.lower() == ".nc" else xr.Dataset()
        reference = stored if _is_summary(stored, model) else {path.stem: path}
    if _is_summary(reference, model):
        return reference if "scenario" in reference.dims else reference.expand_dims("scenario")
    setting, (sources, rows) = model.setting, with_controls(reference, table)
    reader = Reader(setting.controls, list(setting.outputs), len(sources), setting.clock.averaged)
    reader.clock, reader.outputs = setting.clock, dict(setting.outputs)
    scenarios = {name: reader.read(name, each, rows.get(name)) for name, each in sources.items()}
    reader.report_lacking(is_required=False)
    return summarised(scenarios, list(setting.controls), setting.outputs, setting.clock)


def _is_summary(reference: Any, model: ResponseEmulator) -> bool:
    names = [f"{name}_mean" for name in model.setting.outputs]
    return isinstance(reference, xr.Dataset) and any(name in reference for name in names)


def compare(model: ResponseEmulator, reference: xr.Dataset, baselines: bool) -> dict[str, Case]:
    if not (controls := [name for name in model.setting.controls if name in reference]):
        raise InputError(
            f"The reference has no controls. It needs {', '.join(model.setting.controls)}."
        )
    cases = {}
    for index, label in enumerate(reference["scenario"].values):
        truth = reference.isel(scenario=index, drop=True)
        truth = truth.isel(time=truth[controls[0]].broadcast_like(truth["time"]).notnull().values)
        with torch.no_grad():
            answer = Answer(
                model.surrogate,
                model.setting,
                truth["time"],
                {x: truth[x] for x in controls},
                shaped=True,
            )
            others = {name: _labelled(answer, x) for name, x in _baselines(answer, baselines)}
            cases[str(label)] = Case(truth, answer.statistics(LEVELS), others)
    return cases


def _baselines(answer: Answer, every: bool) -> Iterator[tuple[str, Tensor]]:
    """The channels by simpler methods, which were fitted to the same runs."""
    surrogate, seasons, (now, drive) = answer.surrogate, answer.step_seasons, answer.inputs
    yield REST, (rest := (seasons @ surrogate.memory.offsets[:, 0])[None])
    if not every:
        return
    yield "regression", torch.cat([seasons[None], now], dim=-1) @ surrogate.regression
    linear = surrogate.linear_response
    yield "linear response", linear(linear.features(now, drive), seasons)[:, :, 0]
    areas = [each.grid.area for each in answer.setting.outputs.values()]
    if max(map(len, areas)) > 1:
        patterns = [
            x for each in surrogate.moments for x in (each.mean_patterns, each.variance_patterns)
        ]
        means = [x @ areas[index // 2].to(x) for index, x in enumerate(patterns)]
        to_area_means = torch.block_diag(*(x[:, None] for x in means)).to(rest)
        scaling = torch.block_diag(*surrogate.scaling.split([len(x) for x in means]))
        yield "pattern scaling", answer.steps.channels @ to_area_means @ scaling


def _labelled(answer: Answer, channels: Tensor) -> xr.Dataset:
    variables = {
        f"{name}_{statistic}": answer.labelled(name, statistic, cells)
        for name, pair in answer.moments(answer.sampled(channels)).items()
        for statistic, cells in zip(("mean", "variance"), pair, strict=True)
    }
    return answer.dataset(variables)


def metrics_of(model: ResponseEmulator, cases: Mapping[str, Case]) -> dict[str, Any]:
    """Scores over all scenarios together, and then for each scenario and each baseline."""
    every = list(cases.values())
    return _scores(model, every) | {
        "is_linear": model.is_linear,
        "by_scenario": {name: _scores(model, [case]) for name, case in cases.items()},
        "baselines": {name: _scores(model, every, name) for name in every[0].baselines},
    }


def _scores(model: ResponseEmulator, cases: list[Case], baseline: str = "") -> dict[str, Any]:
    scores: dict[str, Any] = {}
    for name, (grid, _) in model.setting.outputs.items():
        for statistic in ("mean", "variance"):
            key, parts = f"{name}_{statistic}", []
            for case in (each for each in cases if key in each.truth):
                guess = case.baselines[baseline] if baseline else case.prediction
                fields = [guess[key], case.truth[key], case.baselines[REST][key]]
                fields += [case.prediction[f"{key}_error"], sampling_error(case, name, statistic)]
                cells = np.stack([grid.aligned(x).values[:, grid.is_valid.numpy()] for x in fields])
                parts.append(cells.reshape(*cells.shape[:2], -1))
            if not parts or not (known := np.isfinite((cells := np.hstack(parts))[1])).any():
                continue
            weights = np.broadcast_to(grid.area.numpy(), known.shape)[known]
            predicted, true, rest, error, noise = cells[:, known]
            miss, response, scatter = (
                float(np.sqrt(np.average(x**2, weights=weights)))
                for x in (predicted - true, true - rest, noise)
            )
            scores |= {f"{key}_rmse": miss, f"{key}_error": miss / response if response else None}
            if not baseline:
                scores[f"{key}_noise"] = scatter / response if response else None
                scores[f"{key}_coverage"] = coverage(
                    predicted - true, np.hypot(error, noise), weights
                )
    if first := next((x for x in model.setting.outputs if f"{x}_mean_rmse" in scores), None):
        own = {name: f"{first}_{key}" for name, key in _COMMON_SCORES.items()}
        scores |= {name: scores[key] for name, key in own.items() if key in scores}
    return scores


def sampling_error(case: Case, name: str, statistic: str) -> xr.DataArray:
    """That of the truth, from its members and the predicted variance. Unstated members are many."""
    variance = case.prediction[f"{name}_variance"]
    members = case.truth.get(f"{name}_members", xr.DataArray(np.inf)).variable
    if statistic == "mean":
        return (variance / members.clip(1)) ** 0.5
    return variance * (2 / (members - 1).clip(1)) ** 0.5
