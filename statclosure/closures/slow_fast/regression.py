"""The oscillators that best give each step of the residual: the paper's way to fit them."""

from typing import NamedTuple

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from statclosure.errors import InputError

# Without it an oscillator's amplitude would have no bound.
_LEAST_SATURATION = 1e-3


class Network(NamedTuple):
    """The coefficients of Equation 12."""

    coupling: Complex[Tensor, "wave wave"]
    saturation: Complex[Tensor, " wave"]
    noise: Complex[Tensor, "wave wave"]


def products(
    residual: Complex[Tensor, "time wave"], frequency: Float[Tensor, " wave"], step: float
) -> Complex[Tensor, "term term"]:
    """Sums over a record, which add up. The terms are 1, η, |η|² η and the change of η."""
    now = residual[:-1]
    # The rotation is taken out exactly, since a finite difference would mistake it for damping.
    change = (residual[1:] * torch.exp(-1j * frequency * step) - now) / step
    terms = torch.cat([torch.ones_like(now[:, :1]), now, now.abs().square() * now, change], dim=1)
    return terms.mH @ terms


def regressed(sums: Complex[Tensor, "term term"], frequency: Tensor, step: float) -> Network:
    waves, samples = len(frequency), round(float(sums[0, 0].real))
    if samples < (needed := 10 * len(sums)):
        raise InputError(
            f"The training windows hold {samples} steps, but the oscillators need {needed}."
        )
    linear = list(range(1, 1 + waves))
    # Each row gives the noise of one oscillator, as a combination of the terms.
    noises = sums.new_zeros(waves, len(sums))
    for wave, row in enumerate(noises):
        cubic, change = len(sums) - 2 * waves + wave, len(sums) - waves + wave
        row[change] = 1
        _fill(row, sums, [*linear, cubic])
        if row[cubic].real < _LEAST_SATURATION:
            row[cubic], row[linear] = _LEAST_SATURATION + 1j * row[cubic].imag, 0
            _fill(row, sums, linear)
    coupling = (1j * frequency).diag() - noises[:, linear]
    covariance = noises @ sums.T @ noises.mH * step / (2 * samples)
    saturation = noises[:, -2 * waves : -waves].diagonal()
    noise = torch.linalg.cholesky(covariance + 1e-14 * torch.eye(waves))
    return Network(coupling, saturation, noise)


def _fill(row: Tensor, sums: Tensor, free: list[int]) -> None:
    """Set the free entries, which are zero, so that the combination's mean square is least."""
    row[free] = -torch.linalg.pinv(sums[free][:, free], hermitian=True) @ sums[free] @ row
