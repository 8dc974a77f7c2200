"""The exported step of the slow-fast closure."""

from statclosure.closures.one_step import OneStep, built_in_step
from statclosure.closures.slow_fast.model import SlowFastClosure
from statclosure.closures.slow_fast.oscillators import DrivenBalance
from statclosure.closures.system_step import system_step


@built_in_step.register
def slow_fast_step(model: SlowFastClosure) -> OneStep:
    model.require_fitted()
    return system_step(
        DrivenBalance(model.balance, model.oscillators),
        model._reduce(model.starts[0]),
        lambda state: state[..., : len(model.names)],
        model.names,
        step=model.step,
    )
