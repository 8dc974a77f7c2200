"""The exported steps of the manifold closures."""

from torch.nn.functional import pad

from statclosure.closures.manifold.model import ManifoldClosure
from statclosure.closures.manifold.stochastic_model import StochasticManifoldClosure
from statclosure.closures.one_step import OneStep, built_in_step
from statclosure.closures.system_step import system_step


@built_in_step.register
def manifold_step(model: ManifoldClosure) -> OneStep:
    system = model.reduced()
    start = system.reduce(model.starts[0])
    return system_step(system, start, system.lift, model.system.variables, **model.solver)


@built_in_step.register
def stochastic_step(model: StochasticManifoldClosure) -> OneStep:
    manifold, system = model.reduced()
    return system_step(
        system,
        pad(manifold.reduce(model.starts[0]), (0, system.size - manifold.size)),
        lambda state: manifold.lift(state[..., : manifold.size]),
        model.system.variables,
        step=model.step,
    )
