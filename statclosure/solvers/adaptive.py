"""Adaptive solves and adjoints, through torchdiffeq."""

import torch
from jaxtyping import Float
from torch import Tensor

from statclosure.devices import moved
from statclosure.errors import InputError
from statclosure.solvers.divergence import divergence
from statclosure.systems.schedule import Schedule
from statclosure.systems.system import State, System

METHODS = ("dopri5", "dopri8", "bosh3", "adaptive_heun")


def solve(
    system: System,
    start: State,
    time: Float[Tensor, " time"],
    *,
    method: str,
    rtol: float,
    atol: float,
    adjoint: bool,
) -> Float[Tensor, "*batch time state"]:
    import torchdiffeq

    if system.stochastic:
        raise InputError(f"A system with noise needs fixed steps: use method='rk4', not {method}.")
    system = system if start.is_cpu else moved(system, start.device)
    watched = _Watched(system, time[0], start)
    # Steps end at a schedule's corners; a long one could otherwise jump over a pulse.
    corners = [each.time.to(time) for each in system.modules() if isinstance(each, Schedule)]
    # dopri8 interpolates at a lower order, so its steps end at the outputs too.
    stops = torch.cat([time if method == "dopri8" else time[:1], *corners]).unique()
    # A step that happens to land on a stop makes torchdiffeq ignore all later ones. Steps that grow
    # tenfold, as they do by default, land on round numbers.
    options = {"step_t": stops, "ifactor": torch.pi**2}
    settings = {"method": method, "rtol": rtol, "atol": atol, "options": options}
    try:
        if adjoint:
            inputs = (*system.parameters(), *system.buffers())
            learned = tuple(tensor for tensor in inputs if tensor.requires_grad)
            states = torchdiffeq.odeint_adjoint(
                watched, start, time, adjoint_params=learned, **settings
            )
        else:
            states = torchdiffeq.odeint(watched, start, time, **settings)
    except AssertionError as error:  # torchdiffeq's way to say that its step has vanished
        magnitude = watched.state.abs().amax(dim=-1, keepdim=True).nan_to_num(torch.inf)
        raise divergence(
            magnitude >= magnitude.max() / 1e3,
            [float(watched.time)],
            advice="The adaptive step shrank to nothing there.",
        ) from error
    return states.movedim(0, -2).contiguous()


class _Watched(torch.nn.Module):
    """A system that remembers where the solver last began a step."""

    def __init__(self, system: System, time: Tensor, state: State) -> None:
        super().__init__()
        self.system = system
        self.callback_step(time, state)

    def forward(self, time: Tensor, state: State) -> State:
        return self.system(time, state)

    def callback_step(self, time: Tensor, state: State, step: Tensor | None = None) -> None:
        self.time, self.state = time.detach(), state.detach()
