"""The wind-driven double gyre: quasi-geostrophic flow in a square basin."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse
import torch
from torch import Tensor
from torch.nn.functional import pad

from statclosure.checks import as_count, as_positive
from statclosure.errors import InputError
from statclosure.systems.overrides import overridden
from statclosure.systems.quadratic import Control, QuadraticSystem, State, TimeScales

MOST_POINTS = 256
_BETA = _WIND = 1000.0
_REACH = 2  # the points to each side on which an equation depends


class DoubleGyre(QuadraticSystem):
    """∂ζ/∂t = ∇²ζ / R - β ψ_x + ψ_y ζ_x - ψ_x ζ_y - τ sin 2πy, with ζ = ∇²ψ (van den Pol).

    A state is the streamfunction ψ on points × points, walls included, in rows of rising y. The
    east and west walls have no slip. The mass matrix is ∇² inside, and zero on the walls.

    Args:
        reynolds: R. On the default grid the symmetric flow is unstable above 36.6.
        points: along each side of the basin, up to 256.
    """

    has_program = False
    sweep = 1.081  # from R = 37 to 40
    physical_unit = (11.2, "Sv")
    highest_frequency = 115.0  # The gravest Rossby basin mode has β / (2 √2 π).

    sines: Tensor
    inverse_laplacian: Tensor
    wind: Tensor

    def __init__(self, reynolds: float = 37.0, points: int = 36) -> None:
        self.points = points = as_count(points, "points", minimum=8)
        if points > MOST_POINTS:
            raise InputError(f"points must be at most {MOST_POINTS}, not {points:,}.")
        super().__init__(size=points**2)
        self.reynolds, self.spacing = as_positive(reynolds, "reynolds"), 1 / (points - 1)
        self.recipe, self.cell_size = ("double_gyre", (self.reynolds, points)), self.spacing**2
        # Coarser grids put the pitchfork much later.
        self.control = Control("reynolds", 20.0, 42.0 if points >= 36 else 70.0)
        fastest = 8 / (self.reynolds * self.spacing**2) + 20 / self.spacing
        self.time_scales = TimeScales(0.1, 0.1 / int(np.ceil(0.1 * fastest / 2.6)), 5.0)
        inside = self.spacing * torch.arange(1, points - 1, dtype=torch.float64)
        waves = torch.pi * torch.arange(1, points - 1, dtype=torch.float64)
        curvature = (2 * torch.cos(waves * self.spacing) - 2) / self.spacing**2
        self.register_buffer("sines", (2 * self.spacing) ** 0.5 * torch.outer(waves, inside).sin())
        self.register_buffer("inverse_laplacian", 1 / (curvature[:, None] + curvature))
        self.register_buffer("wind", -_WIND * torch.sin(2 * torch.pi * inside)[:, None])

    @property
    def grid(self) -> dict[str, np.ndarray]:
        return dict.fromkeys("yx", np.linspace(0, 1, self.points))

    def varied(self, factor: float) -> tuple[float, "DoubleGyre"]:
        return factor * self.reynolds, DoubleGyre(factor * self.reynolds, self.points)

    def linear(self, state: State) -> State:
        return self._inverted(self._drift(*self._fields(state)))

    def quadratic(self, left: State, right: State) -> State:
        return self._inverted(self._advection(self._fields(left)[0], self._fields(right)[1]))

    def tendency(self, state: State, forcing: State, damping: State) -> State:
        if overridden(self):
            wind = self._inverted(self.wind.to(state).expand(-1, self.points - 2))
            return super().tendency(state, forcing, damping) + wind
        return self._inverted(self._vorticity_rate(state)) + torch.addcmul(
            forcing, damping, state, value=-1
        )

    def residual(self, state: State) -> State:
        """The vorticity's rate inside, and on the walls the condition that ψ is zero."""
        if self.overrides:
            inside = self._laplacian(self._fields(self(0.0, state))[0])
        else:
            forcing, damping = self.drivers()
            driving = self._fields(forcing - damping * state)[0]
            inside = self._vorticity_rate(state) + self._laplacian(driving)
        return _walled(inside).flatten(-2) + self._fields(state)[0].flatten(-2) - state

    @cached_property
    def mass(self) -> scipy.sparse.csc_array:
        return self._matrix(lambda x: _walled(self._laplacian(self._fields(x)[0])).flatten(-2))

    def jacobian(self, state: State) -> scipy.sparse.csc_array:
        if self.overrides or type(self).residual is not DoubleGyre.residual:
            return super().jacobian(state)
        return self._matrix(lambda x: (self.residual(state + x) - self.residual(state - x)) / 2)

    def length(self, state: State) -> Tensor:
        """Over ζ and ψ together, as the thesis scales its eigenvectors."""
        return torch.linalg.vector_norm(torch.cat(self._fields(state), dim=-1), dim=(-2, -1))

    def random_states(
        self, count: int, generator: torch.Generator, dtype: torch.dtype = torch.float64
    ) -> State:
        """Smooth flows, nearly at rest."""
        noise = super().random_states(count, generator, dtype).unflatten(-1, (self.points, -1))
        return self._inverted(noise[..., 1:-1, 1:-1])

    def _fields(self, state: State) -> tuple[Tensor, Tensor]:
        """ψ and ζ on the whole grid. On the east and west walls, ζ is by Woods' formula."""
        stream = state.unflatten(-1, (self.points, -1))[..., 1:-1, 1:-1]
        inside = self._laplacian(walled := _walled(stream))
        west, east = (
            3 / self.spacing**2 * stream[..., n, None] - inside[..., n, None] / 2 for n in (0, -1)
        )
        return walled, pad(torch.cat([west, inside, east], dim=-1), (0, 0, 1, 1))

    def _vorticity_rate(self, state: State) -> Tensor:
        fields = self._fields(state)
        return self._drift(*fields) + self._advection(*fields) + self.wind.to(state)

    def _drift(self, stream: Tensor, vorticity: Tensor) -> Tensor:
        turning = _along_x(stream[..., 1:-1, :]) * (-_BETA / (2 * self.spacing))
        return turning.add(self._laplacian(vorticity), alpha=1 / self.reynolds)

    def _advection(self, stream: Tensor, vorticity: Tensor) -> Tensor:
        """The mean of the advective and the flux form: no other gives the thesis's eigenvalues."""
        up, across = _along_y(stream), _along_x(stream)
        rows, columns = vorticity[..., 1:-1, :], vorticity[..., 1:-1]
        advected = up[..., 1:-1] * _along_x(rows) - across[..., 1:-1, :] * _along_y(columns)
        return (advected + _along_x(rows * up) - _along_y(columns * across)) / (8 * self.spacing**2)

    def _laplacian(self, field: Tensor) -> Tensor:
        around = (
            field[..., 2:, 1:-1]
            + field[..., :-2, 1:-1]
            + field[..., 1:-1, 2:]
            + field[..., 1:-1, :-2]
        )
        return around.add(field[..., 1:-1, 1:-1], alpha=-4) / self.spacing**2

    def _inverted(self, vorticity: Tensor) -> State:
        """Poisson's equation, by the sine transform along each axis."""
        sines, inverse = self.sines.to(vorticity), self.inverse_laplacian.to(vorticity)
        return _walled(sines @ (inverse * (sines @ vorticity @ sines)) @ sines).flatten(-2)

    @torch.no_grad()
    def _matrix(self, operator: Callable[[State], State]) -> scipy.sparse.csc_array:
        """Points that are far enough apart share no equation, so one probe serves for them all."""
        width, places = 2 * _REACH + 1, np.indices((self.points,) * 2).reshape(2, 1, -1)
        colours = np.indices((width,) * 2).reshape(2, -1, 1)
        values = operator(
            torch.from_numpy((places % width == colours).all(axis=0)).double()
        ).numpy()
        probe, row = np.nonzero(abs(values) > 1e-13 * abs(values).max(axis=0))
        y, x = (places + (colours - places + _REACH) % width - _REACH)[:, probe, row]
        entries = values[probe, row], (row, y * self.points + x)
        return scipy.sparse.csc_array(entries, shape=(self.size,) * 2)


def _walled(inside: Tensor) -> Tensor:
    return pad(inside, (1, 1, 1, 1))


def _along_x(field: Tensor) -> Tensor:
    return field[..., 2:] - field[..., :-2]


def _along_y(field: Tensor) -> Tensor:
    return field[..., 2:, :] - field[..., :-2, :]
