"""The unperturbed statistics from which every response is measured."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import scipy.linalg
import torch
import xarray as xr
from jaxtyping import Float
from torch import Tensor

from statclosure.analysis.bases import Basis, eof_basis, fourier_basis
from statclosure.errors import InputError
from statclosure.systems import QuadraticSystem


@dataclass(frozen=True)
class Equilibrium:
    """The mean, the variance of every mode, and the energy.

    Statistics from elsewhere may lack some of these. The gaps are then filled with guesses, which
    only set scales, and which `known_modes` and `knows_energy` keep out of every result.
    """

    basis: Basis
    mean: Float[Tensor, " site"]
    variance: Float[Tensor, " mode"]
    energy: float
    known_modes: list[int]
    knows_energy: bool = True

    def variance_along(self, part: Basis) -> Float[Tensor, " direction"]:
        return self.variance[part.mode_of] * part.variance_unit

    def to_dataset(self) -> xr.Dataset:
        modes = np.array(self.known_modes, dtype=int)
        return xr.Dataset(self.variables(modes), {"mode": modes})

    def variables(self, modes: np.ndarray) -> dict[str, Any]:
        """As a Dataset takes them, for some modes."""
        variables: dict[str, Any] = {
            "equilibrium_mean": (("site",), self.mean.numpy().copy()),
            "equilibrium_variance": (("mode",), self.variance.numpy()[modes]),
        }
        if self.knows_energy:
            variables["equilibrium_energy"] = (), self.energy
        if not self.basis.is_fourier:
            variables["eof"] = ("mode", "site"), self.basis.directions.T.numpy()[modes]
        return variables

    def describe(self) -> dict[str, Any]:
        """Plain values, from which `from_description` rebuilds it."""
        values = {field.name: getattr(self, field.name) for field in fields(self)[1:]}
        values["eof"] = None if self.basis.is_fourier else self.basis.directions.T
        return {k: v.tolist() if isinstance(v, Tensor) else v for k, v in values.items()}

    @staticmethod
    def from_description(description: dict[str, Any]) -> "Equilibrium":
        values = dict(description)
        for name in ("mean", "variance"):
            values[name] = torch.tensor(values[name], dtype=torch.float64)
        if (eof := values.pop("eof")) is None:
            return Equilibrium(fourier_basis(len(values["mean"])), **values)
        return Equilibrium(eof_basis(torch.tensor(eof, dtype=torch.float64).T), **values)


def equilibrium_of(statistics: xr.Dataset, system: QuadraticSystem) -> Equilibrium:
    """The equilibrium that response statistics state, or from which their runs start."""
    basis = _basis_of(statistics, system)
    mean = torch.tensor(_unperturbed(statistics, "mean")).double().expand(system.size).clone()
    if basis.is_fourier:
        mean = mean.mean().repeat(system.size)
    variance = torch.full((len(basis.modes),), torch.nan, dtype=torch.float64)
    known = statistics["mode"].values.tolist() if "variance" in statistics else []
    if known:
        basis.select(known)
        variance[known] = torch.tensor(_unperturbed(statistics, "variance")).double()
    along = variance[basis.mode_of] * basis.variance_unit
    if "energy" in statistics:
        energy = float(_unperturbed(statistics, "energy"))
        guess = (2 * energy - mean.square().sum() - along.nansum()) / along.isnan().sum()
        if along.isnan().any() and not guess > 0:
            raise InputError("The energy must be half the sum of <u²> over the sites; it is less.")
    else:
        guess = along.nanmean() if known else torch.tensor(_spread_of_mean(statistics, system))
        energy = float(mean.square().sum() + along.nan_to_num(float(guess)).sum()) / 2
    variance = variance.nan_to_num(float(guess) / basis.variance_unit)
    return Equilibrium(basis, mean, variance, energy, known, "energy" in statistics)


def _spread_of_mean(statistics: xr.Dataset, system: QuadraticSystem) -> float:
    """A variance along one direction, for want of any: that of the mean field among the data."""
    mean = statistics["mean"]
    return float(mean.var(["scenario", "time"]).mean()) * (
        system.size if "site" not in mean.dims else 1
    )


def _unperturbed(statistics: xr.Dataset, name: str) -> np.ndarray:
    if f"equilibrium_{name}" in statistics:
        return statistics[f"equilibrium_{name}"].values
    starts = statistics.isel(time=0)
    still = np.isclose(starts["mean_scale"], 1) & np.isclose(starts["variance_scale"], 1)
    if not still.any():
        raise InputError(f"Give equilibrium_{name}, or a scenario that starts from equilibrium.")
    return starts[name][still].mean("scenario").values


def _basis_of(statistics: xr.Dataset, system: QuadraticSystem) -> Basis:
    if "eof" not in statistics:
        if system.is_homogeneous():
            return fourier_basis(system.size)
        if "variance" in statistics:
            raise InputError(f"{system.name} is not homogeneous, so `variance` needs an `eof`.")
        return eof_basis(torch.eye(system.size).double())
    given = statistics["eof"].values.astype(float)
    if statistics["mode"].values.tolist() != list(range(len(given))):
        raise InputError("The modes of `eof` must be numbered 0, 1, 2 and so on.")
    if not np.allclose(given @ given.T, np.eye(len(given)), atol=1e-4):
        raise InputError("The patterns in `eof` must be orthonormal.")
    return eof_basis(torch.tensor(np.hstack([given.T, scipy.linalg.null_space(given)])))
