"""The exported step of a manifold closure with memory."""

from dataclasses import replace

from statclosure.closures.memory.model import MemoryClosure
from statclosure.closures.one_step import OneStep, built_in_step
from statclosure.closures.system_step import system_step
from statclosure.solvers.integration import as_generator


@built_in_step.register
def memory_step(model: MemoryClosure) -> OneStep:
    """It starts where the full system has given it a past, as `forward` does with seed 0."""
    model.require_fitted()
    past = model.past(model.starts[:1], as_generator(0))[0]
    system = model._reduced(past)
    step = system_step(
        system,
        system.reduce(past),
        lambda state: system.lift(system.newest(state)),
        model.system.variables,
        step=model.interval,
        method=system.method,
    )
    return replace(step, start_time=len(past) * model.interval)
