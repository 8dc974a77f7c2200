"""What a fit chose for each variable, for the report."""

from typing import Any

import torch
from torch import Tensor

from statclosure.closures.multilayer.model import MultilayerClosure
from statclosure.data.series.seasons import at_season
from statclosure.data.series.variable import Variable
from statclosure.report.page import Table

_YEAR = torch.arange(48).double() / 48


def as_plain(model: MultilayerClosure) -> dict[str, Any]:
    return {
        each.name: {
            "trend": each.trend.drift.memory if each.trend else False,
            "slope": bool(each.trend and each.trend.drift.has_slope),
            "changing_cycle": bool(each.trend and each.trend.swing),
            "power": each.bounds.power if each.bounds else False,
            "cycle": len(each.cycle) // 2,
            "seasonal_spread": _seasonal_ratio(each, noise),
        }
        for each, noise in _noises(model)
    }


def table(model: MultilayerClosure) -> Table:
    rows = [
        [x.name, _level(x), _shape(x), str(len(x.cycle) // 2), _spread(x, noise), _patterns(x)]
        for x, noise in _noises(model)
    ]
    caption = (
        "From the training period alone. The options data.trend, data.power, data.cycle and "
        "data.eofs overrule these choices."
    )
    headings = ["Variable", "Level", "Values", "Harmonics", "Noise", "EOFs"]
    return Table("What was chosen", caption, headings, rows)


def _level(variable: Variable) -> str:
    if not (trend := variable.trend):
        return "fixed: no trend"
    words = f"drifts: followed over {trend.drift.memory:.0f} steps"
    words += ", with its slope" * trend.drift.has_slope
    return words + (f"; its cycle over {trend.swing.memory:.0f}" if trend.swing else "")


def _shape(variable: Variable) -> str:
    if not (bounds := variable.bounds):
        return "unbounded"
    words = ["never negative" if bounds.ceiling is None else f"from 0 to {bounds.ceiling:g}"]
    words += ["with zeros"] * bounds.has_zeros
    if bounds.power != 1:
        words.append(f"to the power {bounds.power:.2g}" if bounds.power else "as a log")
    return ", ".join(words)


def _noises(model: MultilayerClosure) -> list[tuple[Variable, Tensor]]:
    """The size of each component's noise through the year, over that in all of training."""
    steady = torch.zeros(1, model.layers.size)
    cycle = steady if model.noise_cycle is None else model.noise_cycle.cpu()
    return model.encoder.split(at_season(cycle, _YEAR).exp())


def _seasonal_ratio(variable: Variable, noise: Tensor) -> float:
    sizes = noise.mean(dim=1, keepdim=True) * variable.spread(_YEAR)
    return float((sizes.amax(dim=0) / sizes.amin(dim=0)).median())


def _spread(variable: Variable, noise: Tensor) -> str:
    ratio, recent = _seasonal_ratio(variable, noise), float(noise.square().mean().sqrt())
    words = f"varies {ratio:.1f}-fold with the season" if ratio > 1.05 else "alike in all seasons"
    return words + f"; of late {recent:.1f} times its mean size" * (abs(recent - 1) > 0.05)


def _patterns(variable: Variable) -> str:
    if not variable.grid.dims:
        return ""
    area, count = variable.grid.area, len(variable.patterns)
    if variable.leftover is None:
        return f"{count}, with all the variance"
    kept, rest = variable.patterns.square().sum(dim=0) @ area, variable.leftover[0].square() @ area
    return (
        f"{count}, with {kept / (kept + rest):.0%} of the variance; the rest is noise in each cell"
    )
