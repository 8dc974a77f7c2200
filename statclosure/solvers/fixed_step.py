"""A fixed-step run as a stream of outputs, by torch or by the compiled kernel."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from numpy.typing import NDArray
from torch import Tensor

from statclosure.devices import moved, sent
from statclosure.errors import DivergenceError
from statclosure.solvers import exponential
from statclosure.solvers.backends import Choice, Stepper
from statclosure.solvers.divergence import all_finite, divergence
from statclosure.solvers.moments import EnsembleMoments
from statclosure.solvers.step_plan import StepPlan, plan
from statclosure.systems.system import State, System

METHODS = ("rk4", "euler", *exponential.METHODS)


def stream(
    system: System,
    state: State,
    time: NDArray[np.float64],
    *,
    step: float,
    generator: torch.Generator | None = None,
    method: str | None = None,
    backend: str = "auto",
    precision: float = 0.0,
    directions: Tensor | None = None,
) -> Iterator[Float[Tensor, "*batch time state"]]:
    """Yield the states at `time`, a few times at once, and keep none of them."""
    method = method or system.method
    # The plan is made from the system as it is given, whose schedules are in float64.
    given, system = system, system if state.is_cpu else moved(system, state.device)
    choose = Choice(system, state, method, backend)
    # For each direction, the kernel holds a vector of sums, and the moments of each of its tasks.
    size = state.numel() if directions is None else max(16, len(state) // 256) * state[0].numel()
    for stretch in plan(given, state, time, step, generator, precision=precision, output_size=size):
        kernel = choose.kernel(state, stretch)
        advance = kernel or choose.torch_stepper
        for moves in [stretch] if kernel else stretch.for_torch(system, state):
            rewind = _bookmark(moves)
            following, outputs = advance(system, state, moves, directions)
            if not (all_finite(following) and all_finite(outputs)):
                rewind()
                raise _trace_divergence(advance, system, state, moves)
            state = following
            if outputs.shape[-2]:
                yield outputs


def stream_moments(
    system: System,
    members: Float[Tensor, "member *group state"],
    time: NDArray[np.float64],
    directions: Float[Tensor, "state direction"],
    **options: Any,
) -> EnsembleMoments:
    """The moments of an ensemble at each time, taken as it runs: no trajectory is stored.

    Several ensembles of one size may run side by side as groups.
    """
    parts = stream(system, members, time, directions=sent(directions, members.device), **options)
    mean, variance = torch.cat([each.cpu() for each in parts], dim=-2).double()
    return EnsembleMoments(len(members), mean, variance)


def flow(
    system: System, like: State, duration: float, *, step: float, method: str
) -> Callable[[State], State]:
    """The map over a time, for a steady system without noise. It checks nothing, so it is cheap."""
    time = np.array([0, duration])
    stretches = list(plan(system, like, time, step, None, precision=0.0, output_size=1))
    system = system if like.is_cpu else moved(system, like.device)
    advance = Choice(system, like, method).stepper(like, stretches[0])

    def apply(state: State) -> State:
        for moves in stretches:
            state, outputs = advance(system, state, moves)
        return outputs[..., -1, :]

    return apply


def along_path(
    system: System,
    state: State,
    time: NDArray[np.float64],
    step: float,
    path: Float[Tensor, "*batch time state"],
) -> Float[Tensor, "*batch time state"]:
    """A run under a given noise in place of its own. `path` is that noise's integral."""
    rates = path.diff(dim=-2).movedim(-2, 0)
    rates = rates / torch.from_numpy(np.diff(time)).to(rates).reshape(-1, *[1] * state.ndim)
    system, parts = system.without_noise(), []
    # Traced equations have a place only for their own noise.
    choose = Choice(system, state, "rk4", "auto" if system.has_program else "torch")
    for moves in plan(system, state, time, step, None, precision=0.0, output_size=state.numel()):
        places = np.searchsorted(time, moves.begins + moves.sizes / 2).clip(1, len(rates)) - 1
        given = replace(moves, noise=rates[places])
        state, outputs = choose.stepper(state, given)(system, state, given)
        parts.append(outputs)
    if not all_finite(runs := torch.cat(parts, dim=-2)):
        raise divergence(~runs.isfinite().all(dim=-1), time, advice=system.advice)
    return runs


def _bookmark(moves: StepPlan) -> Callable[[], None]:
    """A call that takes back the noise that the kernel draws from here on."""
    return moves.source.bookmark() if moves.source else lambda: None


@torch.no_grad()
def _trace_divergence(
    advance: Stepper, system: System, state: State, moves: StepPlan
) -> DivergenceError:
    """Repeat a failed stretch in halves, so that healthy runs need no check at each step."""
    count = len(moves.sizes)
    survived = torch.full(state.shape[:-1], count, device=state.device)

    def repeat(state: State, first: int, end: int) -> State:
        rewind = _bookmark(moves)
        following, outputs = advance(system, state, moves[first:end])
        healthy = following.isfinite().all(-1) & outputs.isfinite().all((-2, -1))
        if (failed := ~healthy & (survived == count)).any() and end > first + 1:
            rewind()
            middle = (first + end) // 2
            return repeat(repeat(state, first, middle), middle, end)
        survived.masked_fill_(failed, first)
        return following

    repeat(state, 0, count)
    failures = survived.cpu()[survived.cpu() < len(moves.sizes)].unique()
    return divergence(
        survived.cpu().unsqueeze(-1) == failures,
        (moves.begins + moves.sizes)[failures.numpy()],
        advice=system.advice,
    )
