"""The fluctuation equation (3.9), solved by its exact moments or by an ensemble.

    dZ = (A(ū) - D) Z dt + Σ dW

At equilibrium D cancels the growth in A and adds half the `relaxation` rate, and the noise makes
up what that removes. So the equilibrium is a fixed point, and an ensemble forgets its sampling
error. A closure changes D and adds to Σ², neither of which can make a variance negative.

A step is half the relaxation, then the growth, then the other half.
"""

import math
from abc import ABC, abstractmethod
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from statclosure.closures.response.equations import MeanEnergy, ReducedEquations

ByMode = Float[Tensor, "batch mode"]
Members = Float[Tensor, "batch member direction"]


class Fluctuations(ABC):
    """The state of the resolved fluctuations during one rollout."""

    variance: ByMode  # R / R_eq - 1
    feedback: MeanEnergy  # the response of the Reynolds stress in the mean equation
    members: Members | None = None

    def __init__(self, equations: ReducedEquations, step: float, relaxation: float) -> None:
        self.equations, self.step = equations, step
        self.memory = math.exp(-relaxation * step / 2)

    @abstractmethod
    def start(self, variance: ByMode) -> None: ...

    def draw(self, *, with_source: bool = False) -> None:  # noqa: B027
        """Draw the noise of the next step, which a graph cannot take from a generator."""

    @abstractmethod
    def advance(self, point: Tensor, growth: ByMode, source: Tensor | None = None) -> None:
        """Take a step, given cat(mean_energy, drive) at its middle.

        The flux adds `growth` times R, and `source` times R_eq, to each dR/dt. Where modes are
        coupled, `growth` may go on with a rate for the stress on each mean mode.
        """


class Variances(Fluctuations):
    """One variance for each mode (3.13): the exact moments while statistics are homogeneous."""

    def start(self, variance: ByMode) -> None:
        self.growth = self.equations.variance_growth()
        self.weights = self.equations.variance_feedback()
        self._set(variance)

    def advance(self, point: Tensor, growth: ByMode, source: Tensor | None = None) -> None:
        gain = torch.addmm(growth, point, self.growth, beta=self.step, alpha=self.step).expm1()
        relaxed = self.variance * self.memory
        variance = torch.addcmul(relaxed + gain, relaxed, gain) * self.memory
        self._set(variance if source is None else variance + self.step * source)

    def _set(self, variance: ByMode) -> None:
        self.variance, self.feedback = variance, variance @ self.weights


class _Coupled(Fluctuations):
    """Fluctuations in which an uneven mean or damping couples the modes."""

    def __init__(self, equations: ReducedEquations, step: float, relaxation: float) -> None:
        super().__init__(equations, step, relaxation)
        rotation = equations.rotation
        self.identity = torch.eye(len(rotation)).to(rotation)
        self.half_turn = torch.linalg.matrix_exp(rotation.cpu().double() * step / 2).to(rotation)
        by_mode = torch.diag_embed(equations.membership.T)
        patterns = torch.cat([equations.stretching, by_mode / 2, equations.stress_patterns / 2])
        self.exponent = step * patterns.flatten(1)

    def propagator(
        self, point: Tensor, growth: ByMode
    ) -> Float[Tensor, "batch direction direction"]:
        rates = torch.cat([point, growth], dim=-1)
        exponent = (rates @ self.exponent[: rates.shape[1]]).unflatten(1, self.identity.shape)
        series = torch.add(self.identity, exponent, alpha=1 / 3)
        for order in (2, 1):
            series = torch.baddbmm(self.identity, exponent, series, alpha=1 / order)
        return self.half_turn @ series @ self.half_turn

    def _by_direction(self, values: ByMode) -> Float[Tensor, "batch 1 direction"]:
        return (values @ self.equations.membership.T)[:, None]

    def _set(self, excess: Float[Tensor, "batch direction direction"]) -> None:
        self.excess = excess  # the covariance less the identity
        self.variance = excess.diagonal(dim1=1, dim2=2) @ self.equations.averaging
        self.feedback = excess.flatten(1) @ self.equations.feedback.flatten(0, 1)


class Covariances(_Coupled):
    """The whole covariance of the resolved modes: the exact moments of any ensemble."""

    def resume(self, excess: Float[Tensor, "batch direction direction"]) -> None:
        self._set(excess)

    def start(self, variance: ByMode) -> None:
        self._set(self._by_direction(variance) * self.identity)

    def advance(self, point: Tensor, growth: ByMode, source: Tensor | None = None) -> None:
        propagator = self.propagator(point, growth)
        relaxed = torch.add(self.identity, self.excess, alpha=self.memory) @ propagator
        excess = (propagator.mT @ relaxed - self.identity) * self.memory
        if source is not None:
            excess = excess + self.step * self._by_direction(source) * self.identity
        self._set(excess)


class Ensemble(_Coupled):
    """Samples of the fluctuations, whose second moments stand in for the covariance (2.13)."""

    members: Members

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
        self.drawn: list[Tensor] = []

    def start(self, variance: ByMode) -> None:
        self.set_members(self._by_direction(1 + variance).sqrt() * self._normal())

    def start_exactly(self, variance: ByMode) -> None:
        """Start with no sampling error in the variances."""
        self.start(variance)
        self.set_members(
            self.members * self._by_direction((1 + variance) / (1 + self.variance)).sqrt()
        )

    def draw(self, *, with_source: bool = False) -> None:
        self.drawn = [self._normal() for _ in range(2 * (self.memory != 1) + with_source)]

    def advance(self, point: Tensor, growth: ByMode, source: Tensor | None = None) -> None:
        members = self._relax(self._relax(self.members, 0) @ self.propagator(point, growth), 1)
        if source is not None:
            # The floor keeps the square root's gradient finite where there is no noise.
            spread = (self.step * self._by_direction(source)).clamp_min(1e-12).sqrt()
            members = members + spread * self.drawn[-1]
        self.set_members(members)

    def set_members(self, members: Members) -> None:
        self.members = members
        # The mean is known to be zero, so M is the unbiased divisor.
        self._set(members.mT @ members / self.size - self.identity)

    def _relax(self, members: Members, half: int) -> Members:
        if self.memory == 1:
            return members
        kick = (1 - self.memory) ** 0.5 * self.drawn[half]
        return torch.add(kick, members, alpha=self.memory**0.5)

    def _normal(self) -> Float[Tensor, "member direction"]:
        # Scenarios share their noise, so a result does not depend on the rest of its batch.
        shape = (self.size, len(self.identity))
        normal = self.identity.new_empty(shape, dtype=torch.float32)  # the same in any float type
        return normal.normal_(generator=self.generator).to(self.identity)


class MatchedEnsemble(Ensemble):
    """Members that are rescaled to the exact variances, which alone act on the mean."""

    def __init__(
        self, equations: ReducedEquations, step: float, relaxation: float, *others: Any
    ) -> None:
        super().__init__(equations, step, relaxation, *others)
        self.exact = exact_moments(equations, step, relaxation)

    def start(self, variance: ByMode) -> None:
        self.exact.start(variance)
        super().start(variance)

    def advance(self, point: Tensor, growth: ByMode, source: Tensor | None = None) -> None:
        self.exact.advance(point, growth, source)
        super().advance(point, growth, source)

    def set_members(self, members: Members) -> None:
        self.variance, self.feedback = self.exact.variance, self.exact.feedback
        own = members.square().mean(dim=-2) @ self.equations.averaging
        self.members = members * self._by_direction((1 + self.variance) / own).sqrt()


def exact_moments(equations: ReducedEquations, step: float, relaxation: float) -> Fluctuations:
    return (Covariances if equations.is_coupled else Variances)(equations, step, relaxation)
