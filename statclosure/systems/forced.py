"""Systems whose controls are a forcing and a damping, whether they are quadratic or not."""

from collections.abc import Mapping, Sequence

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from statclosure.systems.overrides import overridden
from statclosure.systems.program import Program
from statclosure.systems.schedule import ControlValue, as_tensor, is_trained
from statclosure.systems.system import State, System


class ForcedSystem(System):
    """du/dt = tendency(u, F(t) + noise dW/dt, d(t)). Its `program` is the same for the kernel."""

    forcing: nn.Module
    damping: nn.Module

    def __init__(
        self,
        size: int,
        *,
        forcing: ControlValue = 0.0,
        damping: ControlValue = 0.0,
        noise: ArrayLike | Tensor = 0.0,
        variables: Sequence[str] | None = None,
        name: str | None = None,
    ) -> None:
        noise = noise if is_trained(noise) else as_tensor(noise, "noise")
        controls = {"forcing": forcing, "damping": damping}
        super().__init__(noise=noise, controls=controls, size=size, variables=variables, name=name)
        self.noise_is_forcing = not callable(self.noise)

    def _keep_schedules(self, schedules: dict[str, nn.Module]) -> None:
        self.forcing, self.damping = schedules["forcing"], schedules["damping"]

    @property
    def control_schedules(self) -> dict[str, nn.Module]:
        return {"forcing": self.forcing, "damping": self.damping}

    def drivers(self, time: float | Tensor = 0.0) -> tuple[State, State]:
        """The forcing and the damping at one time."""
        controls = self.controls_at(time)
        return controls["forcing"], controls["damping"]

    def tendency(self, state: State, forcing: State, damping: State) -> State:
        raise NotImplementedError

    def rate_under(self, state: State, controls: Mapping[str, Tensor]) -> State:
        return self.tendency(state, controls["forcing"], controls["damping"])

    @property
    def program(self) -> Program:
        raise NotImplementedError

    @property
    def has_program(self) -> bool:  # type: ignore[override]
        """Whoever overrides the equations may override `program` with them."""
        return self.noise_is_forcing and not overridden(self, since="program")

    def random_states(
        self, count: int, generator: torch.Generator, dtype: torch.dtype = torch.float64
    ) -> State:
        """Where a spin-up begins: standard normal states, unless a subclass knows better.

        Args:
            count: the number of states.
            generator: the source of randomness.
            dtype: their float type.

        Returns:
            States of shape (count, variable).
        """
        return torch.randn(count, self.size, dtype=dtype, generator=generator)
