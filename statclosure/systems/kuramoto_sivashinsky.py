"""The Kuramoto-Sivashinsky equation, by the pseudo-spectral method."""

import math

from statclosure.checks import as_positive
from statclosure.systems.periodic import PeriodicSystem
from statclosure.systems.system import TimeScales


class KuramotoSivashinsky(PeriodicSystem):
    """u_t = -viscosity u_xxxx - instability u_xx - advection u u_x, on a periodic grid.

    The defaults are regime A of Chekroun, Liu and McWilliams, with 31 unstable wavenumbers. The
    modes are the Fourier coefficients of the wavenumbers 0 to points / 2.

    Args:
        viscosity: what damps the short waves.
        instability: what makes the long ones grow.
        advection: the weight of the nonlinear term.
        length: the period.
        points: the number of grid points.
    """

    def __init__(
        self,
        viscosity: float = 2e-4,
        instability: float = 0.2,
        advection: float = 1.0,
        length: float = 2 * math.pi,
        points: int = 256,
    ) -> None:
        viscosity, instability, advection, length = (
            as_positive(viscosity, "viscosity"),
            as_positive(instability, "instability"),
            as_positive(advection, "advection"),
            as_positive(length, "length"),
        )
        super().__init__(
            linear=lambda k: instability * k**2 - viscosity * k**4,
            quadratic=lambda k: -0.5j * advection * k,
            length=length,
            points=points,
        )
        self.recipe = "kuramoto_sivashinsky", (viscosity, instability, advection, length, self.size)
        unit = viscosity / instability**2
        self.time_scales = TimeScales(*(float(f"{x * unit:.2g}") for x in (2, 0.2, 400)))
