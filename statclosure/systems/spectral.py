"""Systems whose stiff linear part is diagonal in modes that are quick to reach."""

import torch
from jaxtyping import Complex
from torch import Tensor

from statclosure.systems.forced import ForcedSystem
from statclosure.systems.system import State

Modal = Complex[Tensor, "*batch mode"]


class SpectralSystem(ForcedSystem):
    """dy/dt = eigenvalues y + nonlinear(y), for the modes y. Exponential methods can solve it."""

    # The parts of the eigenvalues are kept apart, so that a change of float type leaves them whole.
    rates: Tensor
    frequencies: Tensor

    @property
    def eigenvalues(self) -> Complex[Tensor, " mode"]:
        return torch.complex(self.rates, self.frequencies)

    def to_modes(self, state: State) -> Modal:
        raise NotImplementedError

    def to_states(self, modal: Modal) -> State:
        raise NotImplementedError

    def nonlinear(self, modal: Modal) -> Modal:
        raise NotImplementedError

    def tendency(self, state: State, forcing: State, damping: State) -> State:
        modal = self.to_modes(state)
        rate = self.eigenvalues.to(modal) * modal + self.nonlinear(modal)
        return self.to_states(rate) - damping * state + forcing
