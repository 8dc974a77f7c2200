"""Lorenz's nine-variable model of shallow water on a rotating plane (1980)."""

import torch

from statclosure.checks import as_positive
from statclosure.systems.quadratic import Control, QuadraticSystem, State, TimeScales
from statclosure.systems.terms import spelled_out

_A, _B, _C, _TOPOGRAPHY = (1.0, 1.0, 3.0), (-1.5, -1.5, 0.5), 0.75**0.5, (-1.0, 0.0, 0.0)
_GRAVITY, _VISCOSITY = 8.0, 1 / 48


class Lorenz80(QuadraticSystem):
    """Divergence x, streamfunction y and height z of a triad. Eight time units are one day.

    Args:
        forcing: F₁. At 0.0697 the flow is slow chaos, at 0.240932 a burst of gravity waves dies
            away, and at 0.3027 the bursts go on.
    """

    control = Control("forcing", 0.001, 0.31)
    time_scales = TimeScales(interval=0.25, step=1 / 240, spin_up=832.0)

    def __init__(self, forcing: float = 0.3027) -> None:
        a, b, c, h, nu = _A, _B, _C, _TOPOGRAPHY, _VISCOSITY
        x, y, z = range(3), range(3, 6), range(6, 9)
        equations: list[dict[tuple[int, ...], float]] = [{}] * 9
        for i, j, k in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
            equations[x[i]] = {
                (x[j], x[k]): b[i],
                (x[j], y[k]): -c * (a[i] - a[k]) / a[i],
                (y[j], x[k]): c * (a[i] - a[j]) / a[i],
                (y[j], y[k]): -2 * c**2 / a[i],
                (x[i],): -nu * a[i],
                (y[i],): 1,
                (z[i],): -1,
            }
            equations[y[i]] = {
                (x[j], y[k]): -a[k] * b[k] / a[i],
                (y[j], x[k]): -a[j] * b[j] / a[i],
                (y[j], y[k]): c * (a[k] - a[j]) / a[i],
                (x[i],): -1,
                (y[i],): -nu * a[i],
            }
            equations[z[i]] = {
                (x[j], z[k]): -b[k],
                (z[j], x[k]): -b[j],
                (y[j], z[k]): c,
                (z[j], y[k]): -c,
                (x[j],): b[k] * h[k],
                (x[k],): b[j] * h[j],
                (y[j],): -c * h[k],
                (y[k],): c * h[j],
                (x[i],): _GRAVITY * a[i],
                (z[i],): -nu * a[i],
            }
        linear, quadratic = spelled_out(equations)
        super().__init__(
            linear=linear,
            quadratic=quadratic,
            forcing=[0.0] * 6 + [as_positive(forcing, "forcing"), 0.0, 0.0],
            variables=[f"{letter}{number}" for letter in "xyz" for number in (1, 2, 3)],
        )

    def hadley_state(self) -> State:
        """The steady zonal flow, with Lorenz's small disturbance.

        Returns:
            One state, from which the usual runs start.
        """
        zonal = float(self.drivers()[0][6]) / ((1 + _GRAVITY) * _VISCOSITY)
        state = [-_VISCOSITY * zonal, 0, 0, zonal, -1e-5, 0, zonal, 1e-5, 0]
        return torch.tensor(state, dtype=torch.float64)

    def random_states(
        self, count: int, generator: torch.Generator, dtype: torch.dtype = torch.float64
    ) -> State:
        """Near the zonal flow: a start far from balance may blow up."""
        return self.hadley_state().to(dtype) + 1e-5 * super().random_states(count, generator, dtype)
