"""Densities of one noisy variable, from its Fokker-Planck equation."""

from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.special
from numpy.typing import NDArray
from scipy.integrate import cumulative_trapezoid

from statclosure.checks import as_positive, require_choice
from statclosure.errors import InputError
from statclosure.systems.multiplicative import CALCULI

Array = NDArray[np.floating]

_POINTS, _NEAREST = 4000, 1e-6


def stationary_density(
    drift: Callable[[Array], Array], noise: float, largest: float, calculus: str = "stratonovich"
) -> tuple[Array, Array]:
    """Find the density on which an amplitude a settles under da = drift(a) dt + noise a dW.

    Args:
        drift: a numpy function of the amplitudes.
        noise: the strength of the noise.
        largest: the end of the range of amplitudes. They never change sign, so its sign picks the
            side.
        calculus: how the noise is meant: "stratonovich" or "ito".

    Returns:
        Amplitudes between 0 and `largest`, and the density at each.

    Example:
        >>> a, density = statclosure.stationary_density(lambda a: a - a**3, 0.5, largest=3)
        >>> round(float(np.trapezoid(a**2 * density, a)), 2)
        1.0
    """
    require_choice(calculus, CALCULI, "calculus")
    logarithm = np.log(_NEAREST) * np.linspace(1, 0, _POINTS) ** 2
    amplitude, variance = largest * np.exp(logarithm), as_positive(noise, "noise") ** 2
    # log |a| has additive noise, and this drift.
    growth = drift(amplitude) / amplitude - (calculus == "ito") * variance / 2
    if not growth[0] > 0:
        raise InputError(
            f"The density cannot be normalised: small amplitudes decay, at the rate "
            f"{-growth[0]:.3g}, so all the probability ends at zero."
        )
    if not growth[-1] < 0:
        raise InputError(
            f"The density cannot be normalised: amplitudes still grow at {largest:.4g}."
        )
    exponent = cumulative_trapezoid(2 * growth / variance, logarithm, initial=0)
    weight = np.exp(exponent - exponent.max())
    total = np.trapezoid(weight, logarithm) + weight[0] * variance / (2 * growth[0])
    return amplitude, weight / total / abs(amplitude)


def driven_density(
    drift: Callable[[Array, float], Array], noise: float, grid: Array, controls: Array, step: float
) -> Array:
    """The probability of each point of an even grid under dx = drift(x, c) dt + noise dW.

    It starts stationary at c = 0, and c is `controls[k]` during step k. The fluxes between points
    are Scharfetter and Gummel's, which keep the stationary density exact.
    """
    spacing, middles = grid[1] - grid[0], (grid[:-1] + grid[1:]) / 2
    diffusion = noise**2 / 2
    logarithm = np.r_[0, np.cumsum(drift(middles, 0.0)) * spacing / diffusion]
    path = [scipy.special.softmax(logarithm)]
    for control in controls:
        peclet = drift(middles, control) * spacing / diffusion
        up, down = (diffusion / spacing**2 / scipy.special.exprel(x) for x in (-peclet, peclet))
        rates = np.diag(up, -1) + np.diag(down, 1)
        path.append(scipy.linalg.expm(step * (rates - np.diag(rates.sum(axis=0)))) @ path[-1])
    return np.array(path)
