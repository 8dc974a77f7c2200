"""A periodic equation in its Fourier modes, where each mode has few interactions (Section 6)."""

from functools import cached_property
from itertools import product
from typing import TypeGuard

import scipy.fft
import torch
from jaxtyping import Complex, Float
from torch import Tensor
from torch.nn.functional import pad

from statclosure.checks import as_count
from statclosure.errors import InputError
from statclosure.systems import PeriodicSystem
from statclosure.systems.program import Program, Rows
from statclosure.systems.spectral import Modal, SpectralSystem
from statclosure.systems.system import State, System
from statclosure.systems.terms import Terms


def has_fourier_modes(system: System) -> TypeGuard[PeriodicSystem]:
    """Whether rest is a steady state with the Fourier modes as eigenmodes, and the mean stays 0."""
    if not isinstance(system, PeriodicSystem) or any(x.any() for x in system.drivers()):
        return False
    noise = system.noise_matrix if system.stochastic else torch.zeros(1)
    is_shaken = noise.mean(dim=0).norm() > 1e-7 * noise.norm()
    return not (is_shaken or system.gains[0] or system.rates[0] > 0)


class FourierEquations:
    """What `ModalEquations` is for other systems. A mode is a wavenumber, from 1 on.

    The m resolved modes reach only the next m. Mode n of those has the terms ξ_i ξ_(n-i).
    """

    def __init__(self, system: PeriodicSystem, resolved: int) -> None:
        self.system, self.centre = system, torch.zeros(system.size, dtype=torch.float64)
        self.resolved = count = as_count(resolved, "resolved")
        if count >= (waves := (system.size - 1) // 2):
            raise InputError(f"resolved must be below the grid's {waves} wavenumbers, not {count}.")
        self.unresolved = min(count, waves - count)
        kept = slice(1, count + self.unresolved + 1)
        self.rates = system.eigenvalues[kept].cpu().to(torch.complex128)
        self.weights = torch.complex(system.gains, system.slopes)[kept].to(self.rates)
        partners = count - 1 + torch.arange(self.unresolved)[:, None] - torch.arange(count)
        self.partners = partners.clamp_max(count - 1)
        self.couplings = (self.weights[count:, None] * (partners < count))[:, None]
        self.factor_rates = self.rates[:count], self.rates[self.partners][:, None]

    def to_modes(self, states: Float[Tensor, "*batch site"]) -> Modal:
        return self.system.to_modes(states)[..., 1 : len(self.rates) + 1]

    def to_states(self, modal: Modal) -> Float[Tensor, "*batch site"]:
        return self.system.to_states(pad(modal, (1, 0)))

    def terms(self, resolved: Modal) -> Complex[Tensor, "*batch unresolved term"]:
        return resolved[..., None, :] * resolved[..., self.partners.to(resolved.device)]

    def parameterize(self, forms: Tensor, resolved: Modal) -> Modal:
        # With the terms reversed, the partners of each mode are a window on the resolved modes.
        partners = pad(resolved, (0, self.unresolved - 1)).unfold(-1, self.resolved, 1)
        weights = forms[:, 0].flip(-1).to(resolved)
        return ((partners * weights) @ resolved.flip(-1)[..., None])[..., 0]


class ReducedWaves(SpectralSystem):
    """The closure (6.23). A state holds the real and imaginary part of each resolved mode."""

    forms: Tensor
    weights: Tensor

    def __init__(self, equations: FourierEquations, forms: Tensor) -> None:
        count, system = equations.resolved, equations.system
        noise = system.noise_matrix if system.stochastic else torch.zeros(system.size, 1).double()
        sources = equations.to_modes(noise.T)[:, :count]
        super().__init__(2 * count, noise=torch.cat([sources.real, sources.imag], dim=1).T)
        self.equations = equations
        # No product of two modes is aliased onto a resolved one on this grid.
        self.points = scipy.fft.next_fast_len(2 * len(equations.rates) + count + 1, real=True)
        self.register_buffer("rates", equations.rates[:count].real)
        self.register_buffer("frequencies", equations.rates[:count].imag)
        self.register_buffer("weights", torch.view_as_real(equations.weights[:count]))
        self.register_buffer("forms", torch.view_as_real(forms))

    def reduce(self, states: Float[Tensor, "*batch site"]) -> State:
        return self.to_states(self.equations.to_modes(states.to(self.rates))[..., : self.size // 2])

    def lift(self, state: State) -> Float[Tensor, "*batch site"]:
        return self.equations.to_states(self._on_manifold(self.to_modes(state)))

    def to_modes(self, state: State) -> Modal:
        return torch.complex(*state.expand(*state.shape[:-1], self.size).chunk(2, dim=-1))

    def to_states(self, modal: Modal) -> State:
        return torch.cat([modal.real, modal.imag], dim=-1)

    def nonlinear(self, modal: Modal) -> Modal:
        field = torch.fft.irfft(pad(self._on_manifold(modal), (1, 0)), self.points, norm="forward")
        square = torch.fft.rfft(field.square(), norm="forward")[..., 1 : modal.shape[-1] + 1]
        return square * torch.view_as_complex(self.weights).to(square)

    @cached_property
    def program(self) -> Program:
        program, count = Program(self.size), self.equations.resolved
        low, weights = (
            program.state.reshape(2, count),
            torch.view_as_complex(self.forms.cpu())[:, 0],
        )
        mode, term = weights.nonzero().T
        partner = self.equations.partners[mode, term]
        high = _add_products(program, len(weights), mode, weights[mode, term], low, term, partner)
        square = _add_square(program, torch.cat([low, high], dim=1), count)
        real, imaginary = self.weights.cpu().T
        turn = torch.stack([torch.stack([real, -imaginary], 1), torch.stack([imaginary, real], 1)])
        advected = program.add_products(program.one, square.T, turn, summed=True)
        growth, turning = self.rates.cpu().diag(), self.frequencies.cpu().diag()
        operator = torch.cat([torch.cat([growth, -turning], 1), torch.cat([turning, growth], 1)])
        linear = program.add_forms(operator[:, None], program.one, program.state)
        program.add_sums(program.add_sums(advected.flatten(), linear), program.forcing)
        return program

    def _on_manifold(self, modal: Modal) -> Modal:
        high = self.equations.parameterize(torch.view_as_complex(self.forms), modal)
        return torch.cat([modal, high], dim=-1)


def _add_square(program: Program, parts: Rows, count: int) -> Rows:
    """The real and imaginary rows of the first modes of a field's square, from those of the field.

    With r and i those of wavenumber k, of either sign, and h = r + i, mode n has the parts
    Σ h(k) h(k + n) and 2 Σ r(k) i(k + n).
    """
    reach = parts.shape[1]
    waves = torch.arange(-reach, reach + count + 1)
    pairs = parts.T[(waves.abs() - 1).clamp(0, reach - 1)]
    signs = torch.stack([waves.sign().abs(), waves.sign()], dim=1) * (waves <= reach)[:, None]
    both = program.add_products(program.one, pairs, signs, summed=True)
    real = program.add_products(program.one, pairs[:-count, 0], 2 * signs[:-count, 0])
    imaginary = program.add_products(program.one, pairs[1:, 1], signs[1:, 1])
    return torch.stack(
        [program.add_correlation(both[:-count], both[1:]), program.add_correlation(real, imaginary)]
    )


def _add_products(
    program: Program, count: int, mode: Rows, weight: Tensor, parts: Rows, first: Rows, second: Rows
) -> Rows:
    """The real and imaginary rows of Σ weight y_first y_second."""
    indices, weights = [], []
    for left, right in product(range(2), repeat=2):
        turned = weight * 1j ** (left + right)
        for part, value in enumerate((turned.real, turned.imag)):
            rows = [part * count + mode, parts[left, first], parts[right, second]]
            indices.append(torch.stack(rows))
            weights.append(value)
    terms = Terms(torch.cat(indices, 1), torch.cat(weights))
    return program.add(terms, 2 * count).reshape(2, count)
