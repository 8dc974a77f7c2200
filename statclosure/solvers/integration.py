"""The one way to integrate a full system."""

from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from numpy.typing import ArrayLike
from torch import Tensor

from statclosure.checks import (
    as_count,
    as_numbers,
    as_positive,
    as_times,
    require_choice,
    require_memory,
)
from statclosure.devices import Device, as_device, for_float64, is_wide, parts, uncompiled
from statclosure.errors import InputError
from statclosure.solvers import adaptive
from statclosure.solvers.divergence import all_finite
from statclosure.solvers.fixed_step import METHODS, stream
from statclosure.systems.system import State, System

_WORKING_STATES = 32  # a generous count of the copies of a state that one step makes
_SURELY_FITS = 2**20  # bytes; asking the machine takes longer than a short run of this size


@uncompiled
def integrate(
    system: System,
    start: ArrayLike | Tensor,
    time: ArrayLike | Tensor,
    step: float | None = None,
    *,
    method: str | None = None,
    seed: int | torch.Generator = 0,
    device: Device = None,
    backend: str = "auto",
    rtol: float = 1e-7,
    atol: float = 1e-9,
    adjoint: bool = False,
) -> Float[Tensor, "*batch time state"]:
    """Solve `system` from `start`, of shape (..., state), at `time[0]`, and give it at each time.

    Args:
        system: any `System`.
        start: the states at the first time.
        time: increasing output times.
        step: by default the system's own, or 0.01. It never follows the output times.
        method: by default the system's own, which for most is "rk4"; or "euler". A spectral system
            also takes "etdrk4", "ifrk4" and "semi_implicit_euler". The adaptive methods of
            torchdiffeq, "dopri5", "dopri8", "bosh3" and "adaptive_heun", use `rtol` and `atol`.
        seed: the source of the system's noise.
        device: where to run, if not where `start` is. The result comes back to `start`'s device, so
            an ensemble that would not fit is run in parts. Where a device has no float64, the CPU
            takes a start of that type, and the adaptive methods, which keep their time in it.
        backend: "torch", "compiled", or "auto" for the compiled kernel wherever it applies.
        rtol: the relative tolerance of an adaptive method.
        atol: its absolute tolerance.
        adjoint: whether an adaptive method finds gradients by solving backward, in flat memory.

    Returns:
        The states, of shape (..., time, state), on the device and in the float type of `start`.

    Example:
        >>> decay = statclosure.systems.QuadraticSystem(linear=[[-1.0]])
        >>> states = statclosure.integrate(decay, [1.0], time=[0, 1, 2])
        >>> [round(x, 3) for x in states[:, 0].tolist()]
        [1.0, 0.368, 0.135]
    """
    method = system.method if method is None else method
    require_choice(method, (*METHODS, *adaptive.METHODS), "method")
    single = getattr(time, "dtype", None) in (torch.float32, np.float32)
    given, time, state = time, as_times(time), _as_state(system, start)
    needed = state.numel() * state.element_size() * (len(time) + 2)
    if state.is_cpu and needed > _SURELY_FITS:
        require_memory(needed, f"{state.numel() // system.size:,} members at {len(time):,} times")
    if not all_finite(state):
        as_numbers(state, "start")
    target = state.device if device is None else as_device(device)
    if is_wide(state) or method in adaptive.METHODS:
        target = for_float64(target)
    if target != state.device:
        options: dict[str, Any] = {"method": method, "backend": backend, "adjoint": adjoint}
        options |= {"rtol": rtol, "atol": atol, "seed": as_generator(seed, target)}
        is_shared = state.ndim > 1 and all(each.ndim == 1 for each in system.controls_at().values())
        size = state[0].numel() * state.element_size() * (len(time) + _WORKING_STATES)
        shares = parts(len(state), size, target) if is_shared else [slice(None)]
        runs = (integrate(system, state[x].to(target), given, step, **options) for x in shares)
        return torch.cat([each.to(state.device) for each in runs])
    if method in adaptive.METHODS:
        times = torch.from_numpy(time).to(state.device)
        return adaptive.solve(
            system, state, times, method=method, rtol=rtol, atol=atol, adjoint=adjoint
        )
    if adjoint:
        raise InputError("adjoint=True needs an adaptive method, such as method='dopri5'.")
    states = state.new_empty(*state.shape[:-1], len(time), system.size)
    filled = 0
    for outputs in stream(
        system,
        state,
        time,
        step=as_positive(system.usual_scales.step if step is None else step, "step"),
        method=method,
        generator=as_generator(seed, state.device),
        backend=backend,
        precision=torch.finfo(torch.float32).eps if single else 0.0,
    ):
        if outputs.shape == states.shape:  # A short run comes in one piece, and needs no copy.
            return outputs
        states[..., filled : filled + outputs.shape[-2], :] = outputs
        filled += outputs.shape[-2]
    return states


def as_generator(
    seed: int | torch.Generator, device: torch.device | str = "cpu"
) -> torch.Generator:
    if isinstance(seed, torch.Generator):
        return seed
    return torch.Generator(device).manual_seed(as_count(seed, "seed", minimum=0))


def generator_for(seed: int, *place: int, device: torch.device | str = "cpu") -> torch.Generator:
    """An independent stream for each place, so that parts of a job can run in any order."""
    entropy = np.random.SeedSequence(as_count(seed, "seed", minimum=0), spawn_key=place)
    return as_generator(int(entropy.generate_state(1)[0]), device)


def _as_state(system: System, start: ArrayLike | Tensor) -> State:
    if not isinstance(start, Tensor):
        single = getattr(start, "dtype", None) == np.float32
        start = torch.from_numpy(as_numbers(start, "start")).to(
            torch.float32 if single else torch.float64
        )
    if start.shape[-1:] != (system.size,) or not start.numel():
        raise InputError(
            f"start must have shape (..., {system.size}), but has shape {tuple(start.shape)}."
        )
    controls = system.controls_at()
    shapes = [start.shape, *(x.shape for x in controls.values())]
    try:
        state = start.expand(np.broadcast_shapes(*shapes))
    except ValueError as error:
        *names, last = "start", *controls
        raise InputError(
            f"{', '.join(names)} and {last} have shapes "
            f"{', '.join(str(tuple(s)) for s in shapes)}, which do not broadcast."
        ) from error
    return state if state.is_floating_point() else state.to(torch.get_default_dtype())
