"""The unperturbed statistics from which every response is measured."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
import xarray as xr
from jaxtyping import Float
from torch import Tensor

from statclosure.analysis.bases import (
    Basis,
    empirical_orthogonal_functions,
    eof_basis,
    fourier_basis,
)
from statclosure.errors import InputError
from statclosure.solvers.fixed_step import stream_moments
from statclosure.solvers.integration import integrate
from statclosure.systems import QuadraticSystem

_SNAPSHOTS = 101


@dataclass(frozen=True)
class Equilibrium:
    basis: Basis
    mean: Float[Tensor, " site"]
    variance: Float[Tensor, " mode"]
    energy: float

    def variance_along(self, part: Basis) -> Float[Tensor, " direction"]:
        return self.variance[part.mode_of] * part.variance_unit

    def to_dataset(self) -> xr.Dataset:
        variables: dict[str, Any] = {
            "equilibrium_mean": ("site", self.mean.numpy()),
            "equilibrium_variance": ("mode", self.variance.numpy()),
            "equilibrium_energy": self.energy,
        }
        if not self.basis.is_fourier:
            variables["eof"] = (("mode", "site"), self.basis.directions.T.numpy())
        return xr.Dataset(variables, {"mode": self.basis.modes})

    def describe(self) -> dict[str, Any]:
        """Plain values, from which `from_description` rebuilds it."""
        return {
            "mean": self.mean.tolist(),
            "variance": self.variance.tolist(),
            "energy": self.energy,
            "eof": None if self.basis.is_fourier else self.basis.directions.T.tolist(),
        }

    @staticmethod
    def from_description(description: dict[str, Any]) -> "Equilibrium":
        mean, variance = (
            torch.tensor(description[name], dtype=torch.float64) for name in ("mean", "variance")
        )
        if description["eof"] is None:
            basis = fourier_basis(len(mean))
        else:
            basis = eof_basis(torch.tensor(description["eof"], dtype=torch.float64).T)
        return Equilibrium(basis, mean, variance, float(description["energy"]))


def sample_equilibrium(
    system: QuadraticSystem,
    *,
    members: int,
    spin_up: float,
    step: float,
    generator: torch.Generator,
) -> tuple[Equilibrium, Float[Tensor, "member site"]]:
    """The equilibrium, averaged over as long again as the spin-up, and a sample of it."""
    start = torch.randn(members, system.size, generator=generator)
    sample = integrate(system, start, [0.0, spin_up], step, seed=generator)[:, -1]
    if system.is_homogeneous():
        basis = fourier_basis(system.size)
    else:
        basis = empirical_orthogonal_functions(sample.double().T.cov())
    time = np.linspace(0.0, spin_up, _SNAPSHOTS)
    moments = stream_moments(system, sample, time, basis.directions, step=step, generator=generator)
    mean = basis.directions @ moments.mean.mean(dim=0)
    variance = moments.variance.mean(dim=0)
    if variance.sum() <= 1e-10 * (1 + mean.square().sum()):
        raise InputError(
            f"{system.name} comes to rest, so it has no statistics to close. "
            "Give it noise, or a forcing under which it is chaotic."
        )
    if basis.is_fourier:
        mean = mean.mean().repeat(system.size)
    energy = float(mean.square().sum() + variance.sum()) / 2
    return Equilibrium(basis, mean, basis.by_mode(variance), energy), sample
