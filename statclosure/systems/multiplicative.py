"""Noise in proportion to the distance from a state, for any quadratic system."""

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from statclosure.checks import as_positive, require_choice
from statclosure.errors import InputError
from statclosure.systems.forced import ForcedSystem
from statclosure.systems.program import Program
from statclosure.systems.schedule import Padded, as_tensor
from statclosure.systems.system import State

CALCULI = ("stratonovich", "ito")


class MultiplicativeNoise(ForcedSystem):
    """du = f(u) dt + strength · gain · (u - centre) dW, with one Wiener process W for all sites.

    A state is u and then W, so a run holds the path of its own noise. The solver keeps dW/dt
    constant over a step, which gives Stratonovich's solution; Itô's is that with a drift.

    Args:
        system: the quadratic system whose rate is f.
        strength: that of the noise.
        centre: the state at which the noise vanishes.
        gain: a factor on the noise: a number, or one for each variable.
        calculus: how the noise is meant: "stratonovich" or "ito".
    """

    centre: Tensor
    gain: Tensor

    def __init__(
        self,
        system: ForcedSystem,
        strength: float,
        centre: ArrayLike | Tensor = 0.0,
        *,
        gain: ArrayLike | Tensor = 1.0,
        calculus: str = "stratonovich",
    ) -> None:
        if not isinstance(system, ForcedSystem) or not system.noise_is_forcing:
            raise InputError(
                "MultiplicativeNoise needs a QuadraticSystem. Any other System takes a function of "
                "the state as its own noise."
            )
        require_choice(calculus, CALCULI, "calculus")
        system.require_rate_of_controls()
        forcing, damping = (Padded(x, system.size, 1) for x in (system.forcing, system.damping))
        super().__init__(system.size + 1, forcing=forcing, damping=damping, name=system.name)
        self.system, self.time_scales, self.advice = system, system.time_scales, system.advice
        self.stochastic, self.has_quadratic_rate = True, system.has_quadratic_rate
        self.noise = self.noise_amplitude.detach()
        self._programs: dict[Program, Program] = {}
        self.strength = as_positive(strength, "noise")
        self.drift = -self.strength / 2 if calculus == "ito" else 0.0
        for name, values in (("centre", centre), ("gain", gain)):
            self.register_buffer(name, as_tensor(values, name).expand(system.size).clone())

    @property
    def noise_amplitude(self) -> Tensor:
        own = self.system.noise_matrix[:, : None if self.system.stochastic else 0]
        return torch.block_diag(own, own.new_ones(1, 1)) * self.stochastic

    def tendency(self, state: State, forcing: State, damping: State) -> State:
        own, shaking = state[..., :-1], forcing[..., -1:].expand_as(state[..., -1:])
        controls = {"forcing": forcing[..., :-1], "damping": damping[..., :-1]}
        rate = self.system.rate_under(own, controls)
        away = (own - self.centre.to(state)) * (self.strength * self.gain.to(state))
        return torch.cat([rate.addcmul(away, shaking + self.drift), shaking], dim=-1)

    @property
    def has_program(self) -> bool:  # type: ignore[override]
        return super().has_program and self.system.has_program

    @property
    def program(self) -> Program:
        if (inner := self.system.program) not in self._programs:  # It may have been trained.
            self._programs = {inner: self._around(inner)}
        return self._programs[inner]

    def _around(self, inner: Program) -> Program:
        program, gain = Program(self.size), self.strength * self.gain.cpu()
        inputs = (program.state[:-1], program.forcing[:-1], program.damping[:-1])
        rates, shaking = program.add_program(inner, *inputs), program.forcing[-1:]
        weights = torch.stack([gain, -gain * self.centre.cpu()], dim=1)
        sources = torch.stack([inputs[0], program.one.expand(len(gain))], dim=1)
        away = program.add_products(sources, program.one, weights, summed=True)
        both, weights = torch.cat([shaking, program.one]), gain.new_tensor([1, self.drift])
        pushes = program.add_products(away[:, None], both, weights, summed=True)
        none = program.add_products(program.one, program.one, 0.0)
        program.add_sums(torch.cat([rates, shaking]), torch.cat([pushes, none]))
        return program
