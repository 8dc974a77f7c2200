"""Orthonormal bases in which a covariance is diagonal."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from jaxtyping import Float, Int
from torch import Tensor

from statclosure.errors import InputError


@dataclass(frozen=True)
class Basis:
    """Real orthonormal directions, grouped in modes: a Fourier mode is a cosine and a sine."""

    is_fourier: bool
    directions: Float[Tensor, "site direction"]
    mode_of: Int[Tensor, " direction"]

    @property
    def modes(self) -> list[int]:
        return self.mode_of.unique().tolist()

    @property
    def variance_unit(self) -> float:
        """The variance along a direction whose mode has variance 1; R_k = <|FFT(u')_k / N|²>."""
        return float(len(self.directions)) if self.is_fourier else 1.0

    def membership(self) -> Float[Tensor, "direction mode"]:
        return (self.mode_of[:, None] == self.mode_of.unique()).to(self.directions)

    def by_mode(self, variance: Float[Tensor, "*batch direction"]) -> Float[Tensor, "*batch mode"]:
        membership = self.membership()
        return variance @ (membership / membership.sum(dim=0)) / self.variance_unit

    def select(self, modes: Sequence[int]) -> "Basis":
        if unknown := sorted(set(modes) - set(self.modes)):
            raise InputError(
                f"There is no mode {unknown[0]}: this system has modes "
                f"{self.modes[0]} to {self.modes[-1]}."
            )
        kept = torch.isin(self.mode_of, torch.tensor(list(modes), dtype=torch.long))
        return Basis(self.is_fourier, self.directions[:, kept], self.mode_of[kept])


def fourier_basis(size: int) -> Basis:
    """Wavenumbers 0 to size // 2, in the order 1, cos x, sin x, cos 2x, ..."""
    index = torch.arange(size)
    wavenumber = (index + 1) // 2
    angle = 2 * torch.pi * torch.outer(index, wavenumber).double() / size
    waves = torch.where((index % 2 == 0) & (index > 0), angle.sin(), angle.cos())
    return Basis(True, waves / waves.norm(dim=0), wavenumber)


def eof_basis(patterns: Float[Tensor, "site mode"]) -> Basis:
    return Basis(False, patterns, torch.arange(patterns.shape[1]))


def empirical_orthogonal_functions(covariance: Float[Tensor, "site site"]) -> Basis:
    """The eigenvectors by falling variance, each with its largest entry positive."""
    patterns = torch.linalg.eigh(covariance).eigenvectors.flip(-1)
    return eof_basis(patterns * patterns.gather(0, patterns.abs().argmax(0, keepdim=True)).sign())


def project(field: Float[Tensor, "*batch site"], patterns: Float[Tensor, "pattern site"]) -> Tensor:
    """The coefficients of orthogonal patterns in a field, which may be uniform with one site."""
    patterns = patterns.to(field)
    duals = patterns / patterns.square().sum(dim=-1, keepdim=True)
    return field * duals.sum(dim=-1) if field.shape[-1] == 1 else field @ duals.T
