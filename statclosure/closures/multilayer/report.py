"""The report of a multilayer model: hindcasts, a free run, and what the hidden levels do."""

from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from statclosure.analysis.climate import Climate
from statclosure.closures.closure import EvaluationOptions, built_in_evaluation
from statclosure.closures.multilayer import choices, diagnostics
from statclosure.closures.multilayer import figures as forecasts
from statclosure.closures.multilayer.evaluation import METHODS, hindcasts
from statclosure.closures.multilayer.model import MultilayerClosure
from statclosure.data.series.gaps import LONGEST_BRIDGE, evenly
from statclosure.data.series.records import in_terms_of
from statclosure.data.series.stretches import encoded_pieces
from statclosure.errors import DivergenceError
from statclosure.report import climate
from statclosure.report.figures import CLOSURE, GUIDE, TRUTH, panels, plain
from statclosure.report.page import Picture, Report, Table
from statclosure.solvers.integration import as_generator

_MEMBERS, _MOST_LAGS, _FEWEST_TIMES, _MOST_TIMES, _MOST_CURVES = 100, 200, 60, 200_000, 6


@built_in_evaluation.register
def evaluate_multilayer(
    model: MultilayerClosure, reference: Any, asked: EvaluationOptions
) -> Report:
    cadence, members = model.encoder.cadence, asked.members or _MEMBERS
    records = [evenly(each, cadence) for each in in_terms_of(reference, model.encoder)]
    scores = hindcasts(model, records, lead=asked.lead, members=members, seed=asked.seed)
    names = scores["variable"].values.tolist()
    shown = next(name for name in (*model.hparams["leading"], *names) if name in names)
    longest = max(records, key=lambda each: each.sizes["time"])
    pieces = encoded_pieces(records, model.encoder, LONGEST_BRIDGE if model.encoder.bridge else 0)
    encoded = [(each[:], each.seasons) for each in pieces if len(each) > model.levels + 2]
    rates = diagnostics.eigenvalues(model.layers)
    metrics: dict[str, Any] = {
        "levels": model.levels,
        "eta": diagnostics.eta(model.layers, encoded),
        "whiteness": _plain(model.determinations[: model.levels + 1].cpu()),
        "eigenvalues": {"real": _plain(rates.real), "imaginary": _plain(rates.imag)},
        "lead": _plain(scores["lead"]),
        "hindcasts": {
            str(name): _skill(scores.sel(variable=name)) for name in scores["variable"].values
        },
        "overlaps_training": bool(scores.attrs["overlaps_training"]),
        "chosen": choices.as_plain(model),
    }
    sections: list[Picture | Table] = [
        *forecasts.pictures(model, longest, scores, shown, members, asked.seed),
        forecasts.table(scores, shown),
        choices.table(model),
    ]
    notes = _notes(model, scores, rates)
    try:
        if (length := min(max(map(len, pieces)), _MOST_TIMES)) >= _FEWEST_TIMES:
            runs = _runs(model, encoded, length, asked.seed)
            true = Climate(runs["truth"]["state"].values, lags=min(_MOST_LAGS, length // 10))
            errors = climate.errors_of(runs, true)
            metrics |= errors["closure"] | {"std": climate.spreads(runs)}
            sections += [
                climate.statistics(runs, true, range(model.layers.size)),
                climate.error_table(errors),
            ]
    except DivergenceError as error:
        metrics["free_run"] = f"A long free run blew up. {error}"
        notes.append(metrics["free_run"])
    sections.append(_memory(model, rates))
    last = scores.sel(variable=shown).isel(lead=-1)
    by_method = [
        {key: _plain(last[key].sel(forecaster=method)) for key in ("rmse", "correlation")}
        for method in METHODS
    ]
    metrics |= by_method[0] | {key: _plain(last[key]) for key in ("crps", "coverage")}
    metrics["baselines"] = dict(zip(METHODS[1:], by_method[1:], strict=True))
    headlines = {
        f"RMSE of {shown} at lead {asked.lead} (persistence)": "{:.3g} ({:.3g})".format(
            *last["rmse"].values[[0, -1]]
        ),
        "90% intervals cover": f"{scores['coverage'].sel(variable=shown).mean():.0%}",
        "Hidden levels": str(model.levels),
        "η": f"{metrics['eta']:.2f}",
    }
    training = model.hparams["training"]
    summary = (
        f"Fitted from {training['first']} to {training['last']}, and scored by "
        f"{scores.attrs['starts']:,} hindcasts on data {asked.source}. A lead counts steps of "
        f"{cadence}. Scores are those of anomalies, in each variable's own units."
    )
    verdict = _verdict(scores.sel(variable=shown), shown)
    return Report(metrics, summary, headlines, sections, notes, verdict)


def _verdict(scores: xr.Dataset, name: str) -> str:
    ours, theirs = scores["rmse"].isel(lead=-1).values[[0, -1]]
    if not theirs > 0:
        return f"There are too few changes of {name} to judge its forecasts."
    gain, coverage = 1 - ours / theirs, float(scores["coverage"].mean())
    skill = "are no better than" if gain > -0.02 else f"are {-gain:.0%} worse than"
    skill = f"have {gain:.0%} less error than" if gain > 0.02 else skill
    width = "too narrow" if coverage < 0.82 else "too wide" if coverage > 0.96 else "about right"
    return (
        f"At lead {scores.sizes['lead']}, forecasts of {name} {skill} persistence. Their 90% "
        f"intervals cover {coverage:.0%}, which is {width}."
    )


def _skill(scores: xr.Dataset) -> dict[str, Any]:
    by_method = {
        name: {method: _plain(scores[name].sel(forecaster=method)) for method in METHODS}
        for name in ("rmse", "correlation")
    }
    return by_method | {name: _plain(scores[name]) for name in ("crps", "coverage")}


def _plain(values: Any) -> Any:
    """A list for JSON, which has no NaN."""
    return np.ma.masked_invalid(np.asarray(values)).tolist()


def _notes(model: MultilayerClosure, scores: xr.Dataset, rates: Tensor) -> list[str]:
    options = model.hparams
    notes = list(options["training"].get("notes", ()))
    if scores.attrs["overlaps_training"]:
        notes.append("These hindcasts lie in the training period, so they flatter the model.")
    if options["levels"] is None and 0 < model.levels == model.most_levels:
        notes.append(
            f"Levels were added up to the limit of {model.levels}: the noise may not be white."
        )
    if not options["quadratic"] and len(rates) and rates.real.max() > 0:
        notes.append("The linear part is unstable, so long runs grow. Try data.trend=true.")
    return notes


def _runs(
    model: MultilayerClosure, encoded: list[tuple[Tensor, Tensor]], length: int, seed: int
) -> climate.Runs:
    """The longest records, and free runs as long, without their seasonal cycles and drift."""
    true = torch.stack([values[:length] for values, _ in encoded if len(values) >= length])
    members = int(np.clip(_MOST_TIMES // length, len(true), len(model.starts)))
    generator, steps = as_generator(seed, model.device), np.arange(1, length + 1)
    with torch.no_grad():
        ours = model.ensembles.run(model.starts[:members], model.start_season, steps, generator)
    coordinates = {"time": model.interval * steps, "variable": model.encoder.components}
    return {
        name: xr.Dataset(
            {"state": (("member", "time", "variable"), model.encoder.indices(values).numpy())},
            coordinates,
        )
        for name, values in (("truth", true), ("closure", ours.cpu().double()))
    }


def _memory(model: MultilayerClosure, rates: Tensor) -> Picture:
    figure, ((whiteness, kernel, spectrum),) = panels(1, 3, height=3.4)
    whiteness.plot(model.determinations[: model.levels + 1].cpu(), ".-", linewidth=0.8)
    whiteness.axhline(0.5, **GUIDE)
    whiteness.set(
        xlabel="hidden levels", ylabel="R² of the residual", xticks=range(model.levels + 1)
    )
    lags = 10 * model.levels + 10
    echoes = diagnostics.memory_kernel(model.layers, lags).diagonal(dim1=1, dim2=2)
    for name, echo in zip(model.encoder.components[:_MOST_CURVES], echoes.T, strict=False):
        kernel.plot(1 + np.arange(lags), echo, linewidth=1, label=plain(name).lstrip("_"))
    kernel.set(xlabel="steps back", ylabel="memory of its own past")
    kernel.legend(fontsize=8, frameon=False)
    spectrum.plot(rates.real, rates.imag, "o", color=CLOSURE["color"], markersize=3)
    spectrum.axvline(0, **TRUTH)
    spectrum.set(xlabel="growth in a step", ylabel="radians in a step")
    caption = (
        "A white residual has R² = 0.5, and each line is a variable. In the middle is the memory "
        "kernel, and on the right are the eigenvalues of the whole linear part."
    )
    return Picture("Memory", caption, figure)
