"""The exported step of the multilayer model."""

import numpy as np
from torch import Tensor

from statclosure.closures.multilayer.model import MultilayerClosure
from statclosure.closures.one_step import Named, OneStep, built_in_step


@built_in_step.register
def multilayer_step(model: MultilayerClosure) -> OneStep:
    """The noise needs `levels` steps to reach x, so the start is that far before time 0."""
    ensembles, layers, levels = model.ensembles, model.layers, model.levels
    past, per_year = model.starts[0, -levels - 1 :], model.encoder.cadence.per_year
    seasons = ensembles.seasons(model.start_season, np.arange(-levels, 1)).to(past)
    year = per_year or 1.0

    def advance(state: Named, _: Named, noise: Tensor) -> tuple[Named, Named]:
        # Whole steps are counted, since fractions of a year would gather rounding errors.
        count = (state["step_of_year"] + 1) % year
        before, after = (seasons[-1] + x / year for x in (state["step_of_year"], count))
        kicks = (noise @ layers.noise.T)[:, None]
        following, values = layers(state["levels"], before, kicks, ensembles._floors(after))
        outputs = {
            each.name: each.grid.filled((part @ each.patterns.to(part) + each.normal(after))[:, 0])
            for each, part in model.encoder.split(values)
        }
        return {"levels": following, "step_of_year": count}, outputs

    return OneStep(
        advance,
        {"levels": layers.start(past, seasons), "step_of_year": past.new_tensor([-levels % year])},
        model.interval,
        noises=layers.size,
        start_time=-levels * model.interval,
        notes={each.name: each.attributes | each.grid.axes for each in model.encoder.variables},
    )
