"""Partial differential equations on a periodic line, by the pseudo-spectral method."""

import math
from collections.abc import Callable, Sequence

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from statclosure.checks import as_count, as_numbers, as_positive, require_memory
from statclosure.errors import InputError
from statclosure.systems.overrides import OPERATORS
from statclosure.systems.quadratic import QuadraticSystem, not_quadratic
from statclosure.systems.schedule import ControlValue
from statclosure.systems.spectral import Modal, SpectralSystem
from statclosure.systems.system import State, SystemDescription

# A function of the wavenumbers, or its values.
Factor = Callable[[Tensor], Tensor | complex] | Tensor | ArrayLike


class PeriodicSystem(SpectralSystem, QuadraticSystem):
    """∂û/∂t = linear(k) û + quadratic(k) (u²)^, for the Fourier coefficient û of each wavenumber k.

    A state is u on an even grid. A derivative ∂/∂x is the factor `1j * k`.

    Args:
        linear: the factor of û, as a torch function of the wavenumbers 2π n / length, for n from 0
            to points / 2; or its values. It may be complex.
        quadratic: that of the coefficient of u², in the same forms.
        length: the period.
        points: the number of grid points.
        forcing: F on the grid, as for `QuadraticSystem`.
        damping: d, likewise.
        noise: the amplitude of white noise, likewise.
        name: the system's name in files and reports.

    Example:
        >>> burgers = PeriodicSystem(lambda k: -0.1 * k**2, lambda k: -0.5j * k, points=64)
    """

    method = "etdrk4"
    has_program = False

    gains: Tensor  # the real part of `quadratic(k)`
    slopes: Tensor  # its imaginary part

    def __init__(
        self,
        linear: Factor,
        quadratic: Factor,
        *,
        length: float = 2 * math.pi,
        points: int = 256,
        forcing: ControlValue = 0.0,
        damping: ControlValue = 0.0,
        noise: ArrayLike | Tensor = 0.0,
        name: str | None = None,
    ) -> None:
        points, period = as_count(points, "points", minimum=8), as_positive(length, "length")
        require_memory(400 * points, f"A grid of {points:,} points")
        super().__init__(size=points, forcing=forcing, damping=damping, noise=noise, name=name)
        self.period, self.cell_size = period, period / points
        parts = (*self._parts_of(linear, "linear"), *self._parts_of(quadratic, "quadratic"))
        for part, values in zip(("rates", "frequencies", "gains", "slopes"), parts, strict=True):
            self.register_buffer(part, values)

    def to_modes(self, state: State) -> Modal:
        return torch.fft.rfft(state, norm="forward")

    def to_states(self, modal: Modal) -> State:
        return torch.fft.irfft(modal, self.size, norm="forward")

    def nonlinear(self, modal: Modal) -> Modal:
        return self._weighted(self.to_states(modal).square())

    def linear(self, state: State) -> State:
        modal = self.to_modes(state)
        return self.to_states(self.eigenvalues.to(modal) * modal)

    def quadratic(self, left: State, right: State) -> State:
        return self.to_states(self._weighted(left * right))

    def tendency(self, state: State, forcing: State, damping: State) -> State:
        is_plain = all(
            getattr(getattr(self, name), "__func__", None) is getattr(PeriodicSystem, name)
            for name in OPERATORS
        )
        form = SpectralSystem if is_plain else QuadraticSystem
        return form.tendency(self, state, forcing, damping)

    def random_states(
        self, count: int, generator: torch.Generator, dtype: torch.dtype = torch.float64
    ) -> State:
        """With no spatial mean, which many such equations conserve."""
        states = super().random_states(count, generator, dtype)
        return states - states.mean(dim=-1, keepdim=True)

    def equations_as_data(self) -> SystemDescription:
        equations = super().equations_as_data()
        return equations if "recipe" in equations else equations | {"length": self.period}

    def _coefficients(self) -> tuple[Sequence[Tensor], Sequence[Tensor]]:
        if self.overrides:
            raise not_quadratic(self.name, "A closure", self.overrides)
        return (self.rates, self.frequencies), (self.gains, self.slopes)

    def _weighted(self, product: State) -> Modal:
        modal = self.to_modes(product)
        return modal * torch.complex(self.gains, self.slopes).to(modal)

    def _arrange(self, like: State) -> None:
        # A graph is slow to convert complex numbers.
        self.gains, self.slopes = self.gains.to(like), self.slopes.to(like)

    def _parts_of(self, factor: Factor, name: str) -> tuple[Tensor, Tensor]:
        wavenumber = 2 * math.pi / self.period * torch.arange(self.size // 2 + 1).double()
        try:
            given = factor(wavenumber) if callable(factor) else factor
            values = torch.as_tensor(given, dtype=torch.complex128).expand_as(wavenumber)
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(
                f"{name} must give a number for each of the {len(wavenumber)} wavenumbers: {error}"
            ) from error
        if values.requires_grad:
            raise InputError(
                f"{name} is evaluated once, so it cannot be trained. Keep the parameter in a "
                f"subclass, and use it in an override of `{name}`."
            )
        real, imaginary = (torch.tensor(as_numbers(x, name)) for x in (values.real, values.imag))
        # The mean has no sine, and on an even grid nor has the shortest wave.
        imaginary[[0] if self.size % 2 else [0, -1]] = 0
        return real, imaginary
