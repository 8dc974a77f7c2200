"""The balance equation driven by Stuart-Landau oscillators (Equations 12 and 13), as a system."""

from functools import cached_property
from typing import NamedTuple

import torch
from jaxtyping import Complex, Float
from torch import Tensor
from torch.nn.functional import pad

from statclosure.closures.slow_fast.balance import SINGULAR, BalanceManifold
from statclosure.systems.forced import ForcedSystem
from statclosure.systems.program import Program
from statclosure.systems.system import State

_STIFFNESS = 10  # how much faster ζ returns to its circle than it wanders round it


class Oscillators(NamedTuple):
    """dη = [(coupling · (1, y)) η - saturation |η|² η] dt + noise dW.

    The real and imaginary parts of W are independent Wiener processes. There is an oscillator for
    each wave, and a last one, ζ, for bursts: x = Φ(y) + (amplitude · (1, Re ζ)) Re η.
    """

    coupling: Complex[Tensor, "wave+1 wave+1 1+slow"]
    saturation: Complex[Tensor, " wave+1"]
    noise: Complex[Tensor, "wave+1 wave+1"]
    amplitude: Float[Tensor, "wave 2"]

    @classmethod
    def of_waves(
        cls,
        coupling: Tensor,
        saturation: Tensor,
        noise: Tensor,
        amplitude: Tensor,
        depth: float = 0.0,
        rate: float = 0.0,
    ) -> "Oscillators":
        """ζ wanders round the unit circle at `rate`. It is bounded, and so are the bursts."""
        coupling, noise = pad(coupling, (0, 0, 0, 1, 0, 1)), pad(noise, (0, 1, 0, 1))
        coupling[-1, -1, 0], noise[-1, -1] = (_STIFFNESS - 1) * rate, rate**0.5
        shares = amplitude.new_tensor([1, depth]) / (1 + depth**2 / 2) ** 0.5
        saturation = pad(saturation, (0, 1), value=_STIFFNESS * rate)
        return cls(coupling, saturation, noise, amplitude[:, None] * shares)

    def silent(self) -> "Oscillators":
        """Those that leave the balance equation alone."""
        return self._replace(amplitude=0 * self.amplitude)


class DrivenBalance(ForcedSystem):
    """A state holds y, Re η and Im η."""

    advice = SINGULAR

    coupling: Tensor
    saturation: Tensor
    amplitude: Tensor

    def __init__(self, balance: BalanceManifold, oscillators: Oscillators) -> None:
        count = len(balance.slow)
        noise = pad(_as_real(oscillators.noise), (0, 0, count, 0))
        super().__init__(size=len(noise), noise=noise.cpu())
        self.balance = balance
        self.register_buffer("coupling", _as_real(oscillators.coupling))
        self.register_buffer("saturation", _as_real(oscillators.saturation.diag()))
        self.register_buffer("amplitude", oscillators.amplitude)

    def tendency(self, state: State, forcing: State, damping: State) -> State:
        count = len(self.balance.slow)
        slow, parts = state[..., :count], state[..., count:]
        real, imaginary = parts.chunk(2, dim=-1)
        waves, heights = self.balance.unchecked(slow)
        steady, bursting = self.amplitude.to(state).T
        waves = waves + (steady + bursting * real[..., -1:]) * real[..., :-1]
        rate = self.balance.slow_rate(slow, waves, heights)
        terms = pad(slow, (1, 0), value=1.0)
        pairs = (parts[..., None] * terms[..., None, :]).flatten(-2)
        coupled = pairs @ self.coupling.to(state).flatten(1).T
        power = (real.square() + imaginary.square()).tile(2)
        saturated = power * (parts @ self.saturation.to(state).T)
        return torch.cat([rate, coupled - saturated], dim=-1) + forcing

    @cached_property
    def program(self) -> Program:
        program, count = Program(self.size), len(self.balance.slow)
        one, slow, parts = program.one, program.state[:count], program.state[count:]
        pairs = parts.reshape(2, -1).T
        waves, heights = self.balance.add_to(program, slow)
        weights = pad(self.amplitude.cpu(), (1, 0), value=1.0)
        sources = torch.stack([waves, pairs[:-1, 0], pairs[:-1, 0]], dim=1)
        factors = torch.cat([one, one, pairs[-1:, 0]])
        driven = program.add_products(sources, factors, weights, summed=True)
        full = torch.cat([one, slow, heights, driven])
        rate = program.add_forms(self.balance.forms[:count].cpu(), full, full)
        coupled = program.add_forms(self.coupling.cpu(), parts, torch.cat([one, slow]))
        power = program.add_products(pairs, pairs, summed=True).tile(2)
        forms = -self.saturation.cpu()[..., None] * torch.eye(len(parts))[:, None]
        fast = program.add_sums(coupled, program.add_forms(forms, parts, power))
        program.add_sums(torch.cat([rate, fast]), program.forcing)
        return program


def _as_real(matrix: Tensor) -> Tensor:
    """The same map on (real part, imaginary part), along the first two axes."""
    real, imaginary = matrix.real, matrix.imag
    return torch.cat([torch.cat([real, -imaginary], 1), torch.cat([imaginary, real], 1)])
