"""The exported step of a manifold closure with memory."""

import torch
from torch import Tensor

from statclosure.closures.memory.model import MemoryClosure
from statclosure.closures.one_step import Named, OneStep, built_in_step
from statclosure.closures.system_step import flow_under_noise, named_variables
from statclosure.solvers.integration import as_generator


@built_in_step.register
def memory_step(model: MemoryClosure) -> OneStep:
    """It starts where the full system has given it a past, as `forward` does with seed 0."""
    system, layers = model.manifold.reduced().without_noise(), model.memory.ensembles.layers
    size, start = system.size, model.past(model.starts[:1], as_generator(0))[0]
    flow = flow_under_noise(system, start[-1, :size], model.interval, **model.manifold.solver)
    mean, scale = (each.to(start) for each in model.memory.scaling)
    seasons = start.new_zeros(len(start))

    def advance(state: Named, _: Named, noise: Tensor) -> tuple[Named, Named]:
        past = state["past"]
        # Of the kicks over the past, only the first has time to reach the new value.
        kicks = (noise @ layers.noise.T)[:, None].expand_as(past)
        values = layers(layers.start((past - mean) / scale, seasons), seasons, kicks)[1]
        left_out = (mean + scale * values[:, -1])[:, size:]
        resolved = flow(past[:, -1, :size], None) + left_out[:, :size]
        newest = torch.cat([resolved, left_out], dim=-1)
        variables = system.lift(resolved) + left_out[:, size:] @ model.patterns
        return {"past": torch.cat([past[:, 1:], newest[:, None]], dim=1)}, {"variables": variables}

    return OneStep(
        advance,
        {"past": start},
        model.interval,
        noises=layers.size,
        start_time=len(start) * model.interval,
        notes=named_variables(model.system.variables),
    )
