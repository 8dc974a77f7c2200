"""The Kuramoto-Sivashinsky equation, by the pseudo-spectral method."""

import math

import torch
from torch import Tensor

from statclosure.checks import as_count, as_positive, require_memory
from statclosure.systems.quadratic import State, TimeScales
from statclosure.systems.spectral import Modal, SpectralSystem


class KuramotoSivashinsky(SpectralSystem):
    """u_t = -viscosity u_xxxx - instability u_xx - advection u u_x, on a periodic grid.

    The defaults are regime A of Chekroun, Liu and McWilliams, with 31 unstable wavenumbers. The
    modes are the Fourier coefficients of the wavenumbers 0 to points / 2.
    """

    method = "etdrk4"
    slopes: Tensor

    def __init__(
        self,
        viscosity: float = 2e-4,
        instability: float = 0.2,
        advection: float = 1.0,
        length: float = 2 * math.pi,
        points: int = 256,
    ) -> None:
        points = as_count(points, "points", minimum=8)
        require_memory(400 * points, f"A grid of {points:,} points")
        super().__init__(size=points)
        viscosity, instability, advection, length = (
            as_positive(viscosity, "viscosity"),
            as_positive(instability, "instability"),
            as_positive(advection, "advection"),
            as_positive(length, "length"),
        )
        self.recipe = "kuramoto_sivashinsky", (viscosity, instability, advection, length, points)
        self.cell_size, unit = length / points, viscosity / instability**2
        self.time_scales = TimeScales(*(float(f"{x * unit:.2g}") for x in (2, 0.2, 400)))
        wavenumber = 2 * math.pi / length * torch.arange(points // 2 + 1, dtype=torch.float64)
        self.register_buffer("rates", instability * wavenumber**2 - viscosity * wavenumber**4)
        if points % 2 == 0:
            wavenumber[-1] = 0  # The shortest wave has no sine, and so no slope on the grid.
        self.register_buffer("slopes", -advection / 2 * wavenumber)

    def to_modes(self, state: State) -> Modal:
        return torch.fft.rfft(state, norm="forward")

    def to_states(self, modal: Modal) -> State:
        return torch.fft.irfft(modal, self.size, norm="forward")

    def nonlinear(self, modal: Modal) -> Modal:
        return self._advected(self.to_states(modal).square())

    def quadratic(self, left: State, right: State) -> State:
        return self.to_states(self._advected(left * right))

    def random_states(
        self, count: int, generator: torch.Generator, dtype: torch.dtype = torch.float64
    ) -> State:
        """With no spatial mean, which the equation conserves."""
        states = super().random_states(count, generator, dtype)
        return states - states.mean(dim=-1, keepdim=True)

    def _advected(self, product: State) -> Modal:
        return self.to_modes(product) * (1j * self.slopes.to(product))
