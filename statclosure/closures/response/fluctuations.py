"""The fluctuation equation (3.9), solved by its exact moments or by an ensemble.

    dZ = (A(ū) - D) Z dt + Σ dW

At equilibrium D cancels the growth in A and adds half the `relaxation` rate, and the noise makes
up what that removes. So the equilibrium is a fixed point, and an ensemble forgets its sampling
error. The learned flux changes D, which cannot make a variance negative.

A step is half the relaxation, then the growth, then the other half.
"""

import math
from abc import ABC, abstractmethod

import torch
from jaxtyping import Float
from torch import Tensor

from statclosure.closures.response.equations import ReducedEquations, Slow

ByMode = Float[Tensor, "batch mode"]


class Fluctuations(ABC):
    """The state of the resolved fluctuations during one rollout."""

    variance: ByMode  # R / R_eq - 1
    feedback: Slow  # the response of the Reynolds stress in the mean equation
    members: Float[Tensor, "batch member direction"] | None = None

    def __init__(self, equations: ReducedEquations, step: float, relaxation: float) -> None:
        self.equations, self.step = equations, step
        self.memory = math.exp(-relaxation * step / 2)
        self.averaging = equations.membership / equations.membership.sum(dim=0)

    @abstractmethod
    def start(self, variance_scale: Float[Tensor, " batch"]) -> None: ...

    @abstractmethod
    def advance(self, point: Float[Tensor, "batch point"], flux: ByMode) -> None:
        """Take a step, given cat(slow, drive) at its middle and the flux over the variance."""


class Variances(Fluctuations):
    """One variance for each mode (3.13): the exact moments while statistics are homogeneous."""

    def start(self, variance_scale: Tensor) -> None:
        self.growth = 2 * self.equations.stretching.diagonal(dim1=1, dim2=2) @ self.averaging
        self.weights = (self.equations.feedback.diagonal() @ self.equations.membership).T
        self._set((variance_scale[:, None] - 1).expand(-1, self.averaging.shape[1]))

    def advance(self, point: Tensor, flux: ByMode) -> None:
        gain = torch.addmm(flux, point, self.growth, beta=self.step, alpha=self.step).expm1()
        relaxed = self.variance * self.memory
        self._set(torch.addcmul(relaxed + gain, relaxed, gain) * self.memory)

    def _set(self, variance: ByMode) -> None:
        self.variance, self.feedback = variance, variance @ self.weights


class _Coupled(Fluctuations):
    """Fluctuations in which an uneven mean or damping couples the modes."""

    def __init__(self, equations: ReducedEquations, step: float, relaxation: float) -> None:
        super().__init__(equations, step, relaxation)
        rotation = equations.rotation
        self.identity = torch.eye(len(rotation)).to(rotation)
        self.half_turn = torch.linalg.matrix_exp(rotation.double() * step / 2).to(rotation)
        flux = torch.diag_embed(equations.membership.T) / 2
        self.exponent = step * torch.cat([equations.stretching, flux]).flatten(1)

    def _propagator(
        self, point: Tensor, flux: ByMode
    ) -> Float[Tensor, "batch direction direction"]:
        exponent = (torch.cat([point, flux], dim=-1) @ self.exponent).unflatten(
            1, self.identity.shape
        )
        series = self.identity + exponent / 3
        for order in (2, 1):
            series = torch.baddbmm(self.identity, exponent, series, alpha=1 / order)
        return self.half_turn @ series @ self.half_turn

    def _set(self, excess: Float[Tensor, "batch direction direction"]) -> None:
        self.excess = excess  # the covariance less the identity
        self.variance = excess.diagonal(dim1=1, dim2=2) @ self.averaging
        self.feedback = excess.flatten(1) @ self.equations.feedback.flatten(0, 1)


class Covariances(_Coupled):
    """The whole covariance of the resolved modes: the exact moments of any ensemble."""

    def start(self, variance_scale: Tensor) -> None:
        self._set((variance_scale[:, None, None] - 1) * self.identity)

    def advance(self, point: Tensor, flux: ByMode) -> None:
        propagator = self._propagator(point, flux)
        relaxed = torch.add(self.identity, self.excess, alpha=self.memory) @ propagator
        self._set((propagator.mT @ relaxed - self.identity) * self.memory)


class Ensemble(_Coupled):
    """Samples of the fluctuations, whose second moments stand in for the covariance (2.13)."""

    def __init__(
        self,
        equations: ReducedEquations,
        step: float,
        relaxation: float,
        size: int,
        generator: torch.Generator,
    ) -> None:
        super().__init__(equations, step, relaxation)
        self.size, self.generator = size, generator

    def start(self, variance_scale: Tensor) -> None:
        self._set_members(variance_scale[:, None, None].sqrt() * self._normal())

    def advance(self, point: Tensor, flux: ByMode) -> None:
        assert self.members is not None
        self._set_members(self._relax(self._relax(self.members) @ self._propagator(point, flux)))

    def _relax(self, members: Tensor) -> Tensor:
        return torch.add((1 - self.memory) ** 0.5 * self._normal(), members, alpha=self.memory**0.5)

    def _normal(self) -> Float[Tensor, "member direction"]:
        # Scenarios share their noise, so a result does not depend on the rest of its batch.
        shape = (self.size, len(self.identity))
        return self.identity.new_empty(shape).normal_(generator=self.generator)

    def _set_members(self, members: Tensor) -> None:
        self.members = members
        # The mean is known to be zero, so M is the unbiased divisor.
        self._set(members.mT @ members / self.size - self.identity)
