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

# (r + j i)² from r², i² and (r + i)², which spares one product in four.
_SQUARED = (1 - 1j, -1 - 1j, 1j)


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
        # With one weight for all of its terms, as QSA gives, a mode is part of the field's square.
        alike = forms[..., -1:] * forms.new_ones(len(forms), count).triu()[:, None]
        self.is_square = not forms.requires_grad and torch.equal(forms, alike)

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
        low = program.state.reshape(2, count)
        modes = torch.cat([low, self._add_unresolved(program, low)], dim=1)
        squares = _add_squares(program, modes, range(1, count + 1))
        # Each rate is a sum of the three squares, its mode's two parts, and the forcing.
        from_squares = torch.view_as_complex(self.weights.cpu())[:, None] * torch.tensor(_SQUARED)
        from_mode = self.eigenvalues.cpu()[:, None] * torch.tensor([1, 1j])
        factors = torch.view_as_real(torch.cat([from_squares, from_mode], dim=1)).permute(2, 0, 1)
        sources = torch.cat([squares, low]).T.expand(2, -1, -1)
        sources = torch.cat([sources, program.forcing.reshape(2, count, 1)], dim=-1)
        program.add_products(program.one, sources, pad(factors, (0, 1), value=1), summed=True)
        return program

    def _add_unresolved(self, program: Program, low: Rows) -> Rows:
        forms, count = torch.view_as_complex(self.forms.cpu())[:, 0], self.equations.resolved
        if self.is_square:
            squares = _add_squares(program, low, range(count + 1, count + len(forms) + 1))
            factors = torch.view_as_real(forms[:, -1:] * torch.tensor(_SQUARED)).permute(2, 0, 1)
            return program.add_products(program.one, squares.T, factors, summed=True)
        mode, term = forms.nonzero().T
        partner = self.equations.partners[mode, term]
        return _add_products(program, len(forms), mode, forms[mode, term], low, term, partner)

    def _on_manifold(self, modal: Modal) -> Modal:
        forms, count = torch.view_as_complex(self.forms), self.equations.resolved
        if not self.is_square:
            return torch.cat([modal, self.equations.parameterize(forms, modal)], dim=-1)
        # Entry n of this convolution belongs to the wavenumber n + 2.
        spectrum = torch.fft.fft(modal, scipy.fft.next_fast_len(2 * count))
        square = torch.fft.ifft(spectrum * spectrum)[..., count - 1 : count - 1 + len(forms)]
        return torch.cat([modal, square * forms[:, 0, -1].to(square)], dim=-1)


def _add_squares(program: Program, parts: Rows, powers: range) -> Rows:
    """Some coefficients of r², i² and (r + i)², for the parts r and i of a field's modes."""
    reach = parts.shape[1]
    waves = torch.arange(-reach, reach + 1)
    pairs = parts.T[(waves.abs() - 1).clamp_min(0)]
    signs = torch.stack([waves.sign().abs(), waves.sign()], dim=1)
    series = (
        program.add_products(program.one, pairs, signs * torch.tensor(kept), summed=True)
        for kept in ([1, 0], [0, 1], [1, 1])
    )
    return torch.stack([program.add_square(each, powers) for each in series])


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
