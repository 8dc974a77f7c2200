"""Systems whose stiff linear part is diagonal in modes that are quick to reach."""

from jaxtyping import Complex
from torch import Tensor

from statclosure.systems.quadratic import QuadraticSystem, State

Modal = Complex[Tensor, "*batch mode"]


class SpectralSystem(QuadraticSystem):
    """dy/dt = rates y + nonlinear(y), for the modes y. Exponential methods can solve it."""

    rates: Tensor

    def to_modes(self, state: State) -> Modal:
        raise NotImplementedError

    def to_states(self, modal: Modal) -> State:
        raise NotImplementedError

    def nonlinear(self, modal: Modal) -> Modal:
        raise NotImplementedError

    def linear(self, state: State) -> State:
        return self.to_states(self.rates.to(state) * self.to_modes(state))

    def tendency(self, state: State, forcing: State, damping: State) -> State:
        modal = self.to_modes(state)
        rate = self.rates.to(state) * modal + self.nonlinear(modal)
        return self.to_states(rate) - damping * state + forcing
