"""The exported step of the multilayer model."""

import numpy as np
from torch import Tensor

from statclosure.closures.multilayer.model import MultilayerClosure
from statclosure.closures.one_step import Named, OneStep, built_in_step
from statclosure.data.series.eofs import leftover_step


@built_in_step.register
def multilayer_step(model: MultilayerClosure) -> OneStep:
    """The noise needs `levels` steps to reach x, so the start is that far before time 0."""
    ensembles, layers, levels = model.ensembles, model.layers, model.levels
    past, per_year = model.starts[0, -levels - 1 :], model.encoder.cadence.per_year
    seasons = ensembles.seasons(model.start_season, np.arange(-levels, 1)).to(past)
    year, floor = per_year or 1.0, ensembles.floor
    # Each cell has a red noise of its own, for what the EOFs leave over.
    leftovers = {x.name: x.leftover for x in model.encoder.variables if x.leftover is not None}
    widths = [layers.size, *(each.shape[1] for each in leftovers.values())]

    def advance(state: Named, _: Named, noise: Tensor) -> tuple[Named, Named]:
        # Whole steps are counted, since fractions of a year would gather rounding errors.
        count = (state["step_of_year"] + 1) % year
        before, after = (seasons[-1] + x / year for x in (state["step_of_year"], count))
        shared, *own = noise.split(widths, dim=-1)
        kicks = ensembles.kicks(shared[:, None], before)
        following, values = layers(state["levels"], before, kicks, ensembles.floors(after))
        rests = {
            f"{name}_leftover": leftover_step(each, state[f"{name}_leftover"], drawn)
            for (name, each), drawn in zip(leftovers.items(), own, strict=True)
        }
        outputs = {}
        for each, part in model.encoder.split(values):
            departures = part[:, 0] @ each.patterns.to(part) + rests.get(f"{each.name}_leftover", 0)
            cells = each.values(departures, after[:, 0])
            outputs[each.name] = each.grid.filled(
                cells if floor is None else cells.clamp_min(floor)
            )
        return {"levels": following, "step_of_year": count} | rests, outputs

    start = {"levels": layers.start(past, seasons)}
    start["step_of_year"] = past.new_tensor([-levels % year])
    return OneStep(
        advance,
        start | {f"{name}_leftover": past.new_zeros(x.shape[1]) for name, x in leftovers.items()},
        model.interval,
        noises=sum(widths),
        start_time=-levels * model.interval,
        notes={each.name: each.attributes | each.grid.axes for each in model.encoder.variables},
    )
