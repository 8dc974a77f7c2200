"""The exported steps of the response closures. Their controls are means over the step."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from statclosure.closures.one_step import Named, OneStep, built_in_step
from statclosure.closures.response import history_rollout
from statclosure.closures.response.base import ResponseModel
from statclosure.closures.response.fluctuations import (
    Covariances,
    Ensemble,
    Fluctuations,
    exact_moments,
)
from statclosure.closures.response.history_model import HistoryClosure
from statclosure.closures.response.history_rollout import Windows
from statclosure.closures.response.model import ResponseClosure
from statclosure.data.response.scenarios import as_scenarios
from statclosure.errors import InputError

# From the parts of the state and the drive to the next parts. It advances the fluctuations itself.
Move = Callable[[Named, Tensor], Named]


@built_in_step.register
def response_step(model: ResponseClosure) -> OneStep:
    _require_trained(getattr(model.flux, "uniform", model.flux).read_out.weight)
    equations = model.equations
    fluctuations = exact_moments(equations, model.step, model.hparams["relaxation"])
    fluctuations.start(torch.zeros(1, len(model.modes)))
    mean_energy = torch.zeros(1, equations.mean_energy_size)
    first = model.first_memory(fluctuations, mean_energy)
    # The rest of a network's memory is weights, which a step hands on as they are.
    drive = torch.zeros(1, len(equations.drive_rate))
    second = model.advance(copy.copy(fluctuations), mean_energy, first, drive)[1]
    changing = {f"memory_{n}": n for n, each in enumerate(first) if each is not second[n]}

    def move(state: Named, drive: Tensor) -> Named:
        memory = tuple(state.get(f"memory_{n}", each) for n, each in enumerate(first))
        mean_energy, memory = model.advance(fluctuations, state["mean_energy"], memory, drive)
        return {"mean_energy": mean_energy} | {name: memory[n] for name, n in changing.items()}

    start = {"mean_energy": mean_energy} | {name: first[n] for name, n in changing.items()}
    return _step(model, fluctuations, start, move)


@built_in_step.register
def history_step(model: HistoryClosure) -> OneStep:
    """It starts after a history at equilibrium, which Monte Carlo gives as it does for seed 0."""
    _require_trained(model.fluctuation_flux.read_out.weight)
    at_rest = as_scenarios(model.system, np.array([0, model.history_time]))
    past, fluctuations = model.history(at_rest, model.length, None, 0)
    first = history_rollout.windows_of(fluctuations, past, model.drive(at_rest, model.length))
    networks: tuple[Any, Any] = model.mean_fluxes, model.fluctuation_flux

    def as_parts(mean_energy: Tensor, windows: Windows) -> Named:
        # In the direct model, each member's window follows the last along the batch's axis.
        flux = windows.flux.unflatten(0, (-1, len(first.flux)))
        return {"mean_energy": mean_energy} | windows._replace(flux=flux)._asdict()

    def move(state: Named, drive: Tensor) -> Named:
        windows = Windows(state["statistics"], state["mean_flux"], state["flux"].flatten(0, 1))
        mean_energy, windows = history_rollout.advance(
            *networks, fluctuations, state["mean_energy"], windows, drive
        )
        return as_parts(mean_energy, windows)

    return _step(model, fluctuations, as_parts(past.mean_energy[:, -1], first), move)


def _step(model: ResponseModel, fluctuations: Fluctuations, start: Named, move: Move) -> OneStep:
    """Around a `move` from a `start` with a batch of one: controls in, and statistics out."""
    equations, rest = model.equations, _controls_at_rest(model)
    known = [model.modes.index(mode) for mode in model.known_modes]
    name, resume = _kept_by(fluctuations)

    def advance(state: Named, controls: Named, _: Tensor) -> tuple[Named, Named]:
        changes = (controls[k] - x.float() for k, x in rest.items())
        resume(state[name])
        drive = equations.to_drive(*equations.projected(*changes))
        following = move(state, drive) | {name: getattr(fluctuations, name)}
        response = model.in_own_units(following["mean_energy"], fluctuations.variance.clamp_min(-1))
        outputs = {"mean": response.mean}
        if known:
            outputs["variance"] = response.variance[:, known]
        if model.equilibrium.knows_energy:
            outputs["energy"] = response.energy
        return following, outputs

    return OneStep(
        advance,
        {k: x[0] for k, x in (start | {name: getattr(fluctuations, name)}).items()},
        model.step,
        {k: x.tolist() for k, x in rest.items()},
        start_time=model.history_time,
        notes={
            "mean": {"names": model.system.variables} if model.system.variables else {},
            "variance": {"modes": model.known_modes},
        },
    )


def _controls_at_rest(model: ResponseModel) -> Named:
    """One value for a control that can only be uniform, and otherwise one for each site."""
    equations, controls = model.equations, {}
    patterns = equations.mean_patterns, equations.damping_patterns
    for (name, own), shapes in zip(model.system.controls_at().items(), patterns, strict=True):
        is_uniform = (own == own[0]).all() and torch.allclose(shapes, shapes[:, :1], atol=0)
        controls[name] = own[:1] if is_uniform else own.expand(model.system.size)
    return controls


def _kept_by(fluctuations: Fluctuations) -> tuple[str, Callable[[Tensor], None]]:
    """The attribute that holds all their state, and how to go on from a value of it."""
    if isinstance(fluctuations, Ensemble):
        return "members", fluctuations.set_members
    if isinstance(fluctuations, Covariances):
        return "excess", fluctuations.resume
    return "variance", fluctuations.start


def _require_trained(read_out: Tensor) -> None:
    """A network's read-out is zero until its first update."""
    if not read_out.any():
        raise InputError("This closure is not fitted yet: call statclosure.fit.")
