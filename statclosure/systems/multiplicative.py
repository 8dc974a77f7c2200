"""Noise in proportion to the distance from a state, for any quadratic system."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from statclosure.checks import as_positive, require_choice
from statclosure.errors import InputError
from statclosure.systems.program import Program
from statclosure.systems.quadratic import QuadraticSystem, State
from statclosure.systems.schedule import as_tensor

CALCULI = ("stratonovich", "ito")


class MultiplicativeNoise(QuadraticSystem):
    """du = f(u) dt + strength · gain · (u - centre) dW, with one Wiener process W for all sites.

    A state is u and then W, so a run holds the path of its own noise. The solver keeps dW/dt
    constant over a step, which gives Stratonovich's solution; Itô's is that with a drift.
    """

    centre: Tensor
    gain: Tensor

    def __init__(
        self,
        system: QuadraticSystem,
        strength: float,
        centre: Any = 0.0,
        *,
        gain: Any = 1.0,
        calculus: str = "stratonovich",
    ) -> None:
        if not isinstance(system, QuadraticSystem):
            raise InputError(
                "MultiplicativeNoise needs a QuadraticSystem. Any other System takes a function of "
                "the state as its own noise."
            )
        require_choice(calculus, CALCULI, "calculus")
        forcing, damping = (pad(x.expand(system.size), (0, 1)) for x in system.drivers())
        own = system.noise_matrix.cpu() if system.stochastic else torch.zeros(system.size, 0)
        super().__init__(
            size=system.size + 1,
            forcing=forcing,
            damping=damping,
            noise=torch.block_diag(own.double(), torch.ones(1, 1).double()),
            name=system.name,
        )
        self.system, self.time_scales, self.advice = system, system.time_scales, system.advice
        self.strength = as_positive(strength, "noise")
        self.drift = -self.strength / 2 if calculus == "ito" else 0.0
        for name, values in (("centre", centre), ("gain", gain)):
            self.register_buffer(name, as_tensor(values, name).expand(system.size).clone())

    def tendency(self, state: State, forcing: State, damping: State) -> State:
        own, shaking = state[..., :-1], forcing[..., -1:].expand_as(state[..., -1:])
        rate = self.system.tendency(own, forcing[..., :-1], damping[..., :-1])
        away = (own - self.centre.to(state)) * (self.strength * self.gain.to(state))
        return torch.cat([rate.addcmul(away, shaking + self.drift), shaking], dim=-1)

    @property
    def has_program(self) -> bool:
        return self.system.has_program

    @cached_property
    def program(self) -> Program:
        program, gain = Program(self.size), self.strength * self.gain.cpu()
        inputs = (program.state[:-1], program.forcing[:-1], program.damping[:-1])
        rates, shaking = program.add_program(self.system.program, *inputs), program.forcing[-1:]
        weights = torch.stack([gain, -gain * self.centre.cpu()], dim=1)
        sources = torch.stack([inputs[0], program.one.expand(len(gain))], dim=1)
        away = program.add_products(sources, program.one, weights, summed=True)
        both, weights = torch.cat([shaking, program.one]), gain.new_tensor([1, self.drift])
        pushes = program.add_products(away[:, None], both, weights, summed=True)
        none = program.add_products(program.one, program.one, 0.0)
        program.add_sums(torch.cat([rates, shaking]), torch.cat([pushes, none]))
        return program
