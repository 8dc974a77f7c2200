"""The known physics of the resolved modes, projected from the full system.

Everything is a response, measured in equilibrium standard deviations, so zero is the equilibrium:

- `mean_energy` holds the resolved mean modes, and then the energy;
- `drive` holds the change of damping, then the change of forcing, and then the constant 1;
- fluctuations have the identity as their equilibrium covariance.
"""

from collections.abc import Callable, Sequence

import torch
from jaxtyping import Float
from torch import Tensor, nn

from statclosure.analysis.bases import project
from statclosure.closures.response.physics import Physics
from statclosure.data.response.equilibrium import Equilibrium
from statclosure.systems import QuadraticSystem

MeanEnergy = Float[Tensor, "*batch mean_energy"]
Drive = Float[Tensor, "*batch drive"]

# Per step, for a mean or an energy that would grow without its flux.
_LEAST_DAMPING = 0.05


class ReducedEquations(nn.Module):
    """The mean equation (2.7), the energy budget, and the fluctuations' operator A(ū) of (2.8)."""

    equilibrium_mean: Tensor
    equilibrium_variance: Tensor
    mean_patterns: Tensor  # (mean, site): the field of a unit response
    damping_patterns: Tensor
    fluctuation_patterns: Tensor
    membership: Tensor  # (direction, mode)
    averaging: Tensor  # (direction, mode)
    drive_rate: Tensor  # (drive, mean_energy)
    coupling: Tensor  # ((mean_energy + drive) * mean_energy, mean_energy)
    feedback: Tensor  # (direction, direction, mean_energy)
    stress_patterns: Tensor  # (mean, direction, direction): the covariances that push the mean
    rotation: Tensor  # (direction, direction)
    stretching: Tensor  # (mean_energy + drive, direction, direction)
    equilibrium_growth: Tensor  # (mode,): of each variance, before the flux
    flux_mask: Tensor

    def __init__(
        self,
        system: QuadraticSystem,
        equilibrium: Equilibrium,
        mean_modes: Sequence[int],
        modes: Sequence[int],
        step: float,
    ) -> None:
        super().__init__()
        self.is_uniform = equilibrium.basis.is_fourier and list(mean_modes) == [0]
        self.is_coupled = bool(modes) and not self.is_uniform
        self.equilibrium_energy = equilibrium.energy
        physics = Physics(system, equilibrium, mean_modes, modes, step)
        self.energy_unit = physics.energy_unit
        self.mean_energy_size, self.damping_size, _ = physics.sizes
        linear, bilinear = _coefficients(physics.mean_energy_rate, sum(physics.sizes))
        mean_energy = slice(self.mean_energy_size)
        bilinear[mean_energy] /= 2
        linear[mean_energy] = _stabilised(linear[mean_energy], _LEAST_DAMPING / step)
        inputs = torch.eye(sum(physics.sizes) + 1).double()[:, :-1]
        operators = physics.fluctuation_operator(inputs)
        fluctuating = equilibrium.basis.select(modes)
        averaging = fluctuating.membership() / fluctuating.membership().sum(dim=0)
        feedback = physics.feedback()
        stress = (feedback + feedback.transpose(0, 1)).permute(2, 0, 1)[:-1]
        tensors = {
            "equilibrium_mean": equilibrium.mean,
            "equilibrium_variance": equilibrium.variance[fluctuating.modes],
            "mean_patterns": physics.mean_patterns,
            "damping_patterns": physics.damping_patterns,
            "fluctuation_patterns": physics.fluctuation_patterns,
            "membership": fluctuating.membership(),
            "drive_rate": nn.functional.pad(linear[self.mean_energy_size :], (0, 0, 0, 1)),
            "coupling": torch.cat([bilinear[:, mean_energy], linear[None, mean_energy]]).flatten(
                0, 1
            ),
            "feedback": feedback,
            "stress_patterns": stress
            / stress.norm(dim=(1, 2), keepdim=True).clamp_min(1e-9)
            * len(feedback) ** 0.5,
            # At equilibrium the flux cancels all growth, and only a rotation is left.
            "rotation": (operators[-1] - operators[-1].T) / 2,
            "stretching": operators - operators[-1],
            "equilibrium_growth": 2 * operators[-1].diagonal() @ averaging,
            "averaging": averaging,
            "flux_mask": torch.ones(self.mean_energy_size).double(),
        }
        tensors["flux_mask"][-1] = not (self.is_uniform and physics.energy_is_closed())
        for name, tensor in tensors.items():
            self.register_buffer(name, tensor.to(torch.get_default_dtype()), persistent=False)

    def mean_energy_rate(self, point: Tensor, push: MeanEnergy) -> MeanEnergy:
        """The rate at point = cat(mean_energy, drive). `push` holds the terms free of it."""
        products = point[:, :, None] * point[:, None, : self.mean_energy_size]
        return torch.addmm(push, products.flatten(1), self.coupling)

    def to_mean_energy(
        self, mean: Float[Tensor, "*batch site"], energy: Float[Tensor, " *batch"]
    ) -> MeanEnergy:
        """Project a response of the mean field and of the energy."""
        return torch.cat(
            [project(mean, self.mean_patterns), energy[..., None].to(mean) / self.energy_unit],
            dim=-1,
        ).to(self.coupling)

    def variance_growth(self) -> Float[Tensor, "point mode"]:
        """How a point changes each variance's rate of growth."""
        return 2 * self.stretching.diagonal(dim1=1, dim2=2) @ self.averaging

    def variance_feedback(self) -> Float[Tensor, "mode mean_energy"]:
        """How the variances alone, with no cross-covariance, push the mean."""
        return (self.feedback.diagonal() @ self.membership).T

    def projected(self, forcing: Tensor, damping: Tensor) -> list[Tensor]:
        """Changes of the forcing and damping by mode, from shapes (..., site or 1)."""
        pairs = (forcing, self.mean_patterns), (damping, self.damping_patterns)
        return [project(change, patterns.to(change.device)) for change, patterns in pairs]

    def to_drive(self, forcing: Tensor, damping: Tensor) -> Drive:
        """From the `projected` changes."""
        changes = torch.cat([damping, forcing], dim=-1)
        return nn.functional.pad(changes, (0, 1), value=1.0).to(self.coupling)

    def start(self, mean_scale: Tensor, variance_scale: Tensor) -> MeanEnergy:
        mean = self.equilibrium_mean.to(mean_scale)
        in_mean = mean.square().sum() / 2
        energy = (mean_scale.square() - 1) * in_mean
        energy = energy + (variance_scale - 1) * (self.equilibrium_energy - in_mean)
        return self.to_mean_energy((mean_scale[:, None] - 1) * mean, energy)


def _stabilised(jacobian: Tensor, rate: float) -> Tensor:
    """Add an effective damping where the mean or the energy is unstable, as in Lorenz-63.

    It is a first guess at their flux, from which training can start without a blow-up.
    """
    jacobian = jacobian.clone()
    for part in (slice(-1), slice(-1, None)):
        block = jacobian[part, part]
        if torch.linalg.eigvals(block).real.max() >= 0:
            growth, directions = torch.linalg.eigh((block + block.T) / 2)
            block -= directions * (growth + rate).clamp_min(0) @ directions.T
    return jacobian


def _coefficients(polynomial: Callable[[Tensor], Tensor], size: int) -> tuple[Tensor, Tensor]:
    """First and second derivatives at zero. Central differences are exact for this purpose."""
    unit = torch.eye(size, dtype=torch.float64)
    first = (polynomial(unit) - polynomial(-unit)) / 2
    plus, minus = unit[:, None] + unit, unit[:, None] - unit
    second = (polynomial(plus) + polynomial(-plus) - polynomial(minus) - polynomial(-minus)) / 4
    return first, second
