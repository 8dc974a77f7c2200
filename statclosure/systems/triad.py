"""The forced triad: the smallest system that moves energy as turbulence does."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor

from statclosure.checks import as_numbers
from statclosure.errors import InputError
from statclosure.systems.quadratic import QuadraticSystem
from statclosure.systems.schedule import ControlValue


class Triad(QuadraticSystem):
    """du_1/dt = L_2 u_3 - L_3 u_2 - γ_1 u_1 + B_1 u_2 u_3 + F_1 + σ_1 dW_1/dt, and cyclically.

    Args:
        coupling: B, which conserves energy if it sums to zero.
        dissipation: γ.
        dispersion: L.
        forcing: F, in any form that a control takes.
        noise: σ.
    """

    def __init__(
        self,
        *,
        coupling: Sequence[float] = (1.0, -0.6, -0.4),
        dissipation: Sequence[float] = (0.4, 0.8, 0.8),
        dispersion: Sequence[float] = (0.5, -0.3, 0.2),
        forcing: ControlValue = (0.0, 1.0, 0.5),
        noise: ArrayLike | Tensor = (1.5, 1.0, 1.0),
    ) -> None:
        given = {"coupling": coupling, "dissipation": dissipation, "dispersion": dispersion}
        for name, values in given.items():
            if (shape := as_numbers(values, name).shape) != (3,):
                raise InputError(f"{name} must have shape (3,), but has shape {shape}.")
        quadratic = np.zeros((3, 3, 3))
        quadratic[[0, 1, 2], [1, 2, 0], [2, 0, 1]] = coupling
        linear = np.cross(np.eye(3), dispersion) - np.diag(dissipation)
        super().__init__(
            linear=linear,
            quadratic=quadratic,
            forcing=forcing,
            noise=noise,
            variables=("u1", "u2", "u3"),
        )
