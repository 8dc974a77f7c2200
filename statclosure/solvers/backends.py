"""The choice between the compiled kernel and a stepper in torch."""

from collections.abc import Callable, Iterable
from functools import cached_property, partial
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from statclosure.checks import require_choice
from statclosure.errors import InputError
from statclosure.solvers import exponential, runge_kutta
from statclosure.solvers.step_plan import StepPlan
from statclosure.systems.spectral import SpectralSystem
from statclosure.systems.system import State, System, require_system

if TYPE_CHECKING:
    from statclosure.solvers.kernel.equations import Equations

Stepper = Callable[..., tuple[State, Tensor]]
_FLOAT_TYPES = (torch.float32, torch.float64)


class Backend(NamedTuple):
    """The path that `integrate` takes.

    Args:
        name: "compiled" or "torch".
        reason: what keeps the compiled kernel from running, or "" if it runs.
    """

    name: str
    reason: str


def backend_of(
    system: System, start: Tensor | None = None, *, method: str | None = None
) -> Backend:
    """Whether `integrate` runs a system in the compiled kernel, and if not, why.

    Args:
        system: any `System`.
        start: states on the device and in the float type of the run; by default, in float64 on
            the CPU.
        method: as for `integrate`; by default the system's own.

    Returns:
        A pair of `name`, which is "compiled" or "torch", and `reason`.

    Example:
        >>> backend_of(System(lambda u, c: u - u**3 + u.sin(), size=1))
        Backend(name='compiled', reason='')
        >>> backend_of(System(lambda u, c: -u.erf(), size=1))
        Backend(name='torch', reason='its rate uses erf')
    """
    require_system(system).require_rate_of_controls()
    if start is None:
        start = system.random_states(1, torch.Generator().manual_seed(0))
    if not isinstance(start, Tensor) or start.shape[-1:] != (system.size,) or not start.numel():
        raise InputError(f"start must be a tensor of shape (..., {system.size}).")
    controls = [each[..., None, None, :] for each in system.controls_at().values()]
    reasons = Choice(system, start, method or system.method).obstacles(start, controls)
    return Backend("torch" if reasons else "compiled", " and ".join(reasons))


class Choice:
    """One serves a run, and is asked for each stretch: a control may need a gradient later."""

    def __init__(self, system: System, like: State, method: str, backend: str = "auto") -> None:
        require_choice(backend, ("auto", "torch", "compiled"), "backend")
        self.system, self.like, self.method, self.backend = system, like, method, backend

    def stepper(self, state: State, moves: StepPlan) -> Stepper:
        """For moves whose noise, if any, is given."""
        return self.kernel(state, moves) or self.torch_stepper

    def kernel(self, state: State, moves: StepPlan) -> Stepper | None:
        if self.backend == "torch":
            return None
        given = [] if moves.noise is None else [moves.noise]
        if found := self.obstacles(state, list(moves.controls.values()), given):
            if self.backend == "compiled":
                raise InputError(f"The compiled kernel cannot run here: {' and '.join(found)}.")
            return None
        from statclosure.solvers.kernel.runner import Kernel  # numba is slow to import

        assert not isinstance(self._equations, str)
        return Kernel(self._equations, self.method)

    @cached_property
    def torch_stepper(self) -> Stepper:
        system, method = self.system, self.method
        if method not in exponential.METHODS:
            return runge_kutta.advance if method == "rk4" else runge_kutta.advance_by_euler
        if not isinstance(system, SpectralSystem):
            raise InputError(
                f"{method} needs a spectral system, such as a PeriodicSystem, and {system.name} "
                "is not one."
            )
        if system.has_noise_function:
            raise InputError(f"{method} cannot follow the `noise` of {system.name}. Use rk4.")
        return partial(exponential.advance, method)

    def obstacles(
        self, state: State, controls: list[Tensor], others: Iterable[Tensor] = ()
    ) -> list[str]:
        inputs = (state, *controls, *others, *self.system.buffers(), *self.system.parameters())
        is_recorded = torch.is_grad_enabled() and any(x.requires_grad for x in inputs)
        obstacles = {
            "a gradient is needed": is_recorded or _is_transformed(),
            "the state is not on the CPU": state.device.type != "cpu",
            "the state is not float32 or float64": state.dtype not in _FLOAT_TYPES,
            "members are driven differently": any(x.ndim > 3 for x in controls),
            "the method is not rk4 or euler": self.method not in ("rk4", "euler"),
        }
        if found := [reason for reason, holds in obstacles.items() if holds]:
            return found
        return [self._equations] if isinstance(self._equations, str) else []

    @cached_property
    def _equations(self) -> "Equations | str":
        from statclosure.solvers.kernel.equations import equations_of
        from statclosure.solvers.kernel.tape import UntraceableError

        try:
            return equations_of(self.system, self.like)
        except UntraceableError as error:
            return str(error)


def _is_transformed() -> bool:
    """Forward gradients and `torch.func` leave no mark in `requires_grad`."""
    is_forward = torch.autograd.forward_ad._current_level >= 0
    return is_forward or torch._C._are_functorch_transforms_active()
