"""The known physics of the resolved modes, projected from the full system.

Everything is a response, measured in equilibrium standard deviations, so zero is the equilibrium:

- `slow` holds the resolved mean modes, and then the energy;
- `drive` holds the change of damping, then the change of forcing, and then the constant 1;
- fluctuations have the identity as their equilibrium covariance.
"""

from collections.abc import Callable, Sequence

import torch
from jaxtyping import Float
from torch import Tensor, nn

from statclosure.data.equilibrium import Equilibrium
from statclosure.errors import InputError
from statclosure.systems import QuadraticSystem

Slow = Float[Tensor, "*batch slow"]
Drive = Float[Tensor, "*batch drive"]

MOST_DIRECTIONS = 64
# The change of damping that the network sees as one.
_DAMPING_UNIT = 0.2


class ReducedEquations(nn.Module):
    """The mean equation (2.7), the energy budget, and the fluctuations' operator A(ū) of (2.8)."""

    equilibrium_mean: Tensor
    equilibrium_variance: Tensor
    mean_patterns: Tensor  # (mean, site): the field of a unit response
    damping_patterns: Tensor
    fluctuation_patterns: Tensor
    membership: Tensor  # (direction, mode)
    drive_rate: Tensor  # (drive, slow)
    coupling: Tensor  # ((slow + drive) * slow, slow)
    feedback: Tensor  # (direction, direction, slow)
    rotation: Tensor  # (direction, direction)
    stretching: Tensor  # (slow + drive, direction, direction)
    flux_mask: Tensor

    def __init__(
        self,
        system: QuadraticSystem,
        equilibrium: Equilibrium,
        mean_modes: Sequence[int],
        modes: Sequence[int],
    ) -> None:
        super().__init__()
        self.is_uniform = equilibrium.basis.is_fourier and list(mean_modes) == [0]
        self.equilibrium_energy = equilibrium.energy
        physics = _Physics(system, equilibrium, mean_modes, modes)
        self.energy_unit = physics.energy_unit
        self.slow_size, self.damping_size, _ = physics.sizes
        linear, bilinear = _coefficients(physics.slow_rate, sum(physics.sizes))
        slow = slice(self.slow_size)
        bilinear[slow] /= 2
        inputs = torch.eye(sum(physics.sizes) + 1).double()[:, :-1]
        operators = physics.fluctuation_operator(inputs)
        fluctuating = equilibrium.basis.select(modes)
        tensors = {
            "equilibrium_mean": equilibrium.mean,
            "equilibrium_variance": equilibrium.variance[fluctuating.modes],
            "mean_patterns": physics.mean_patterns,
            "damping_patterns": physics.damping_patterns,
            "fluctuation_patterns": physics.fluctuation_patterns,
            "membership": fluctuating.membership(),
            "drive_rate": nn.functional.pad(linear[self.slow_size :], (0, 0, 0, 1)),
            "coupling": torch.cat([bilinear[:, slow], linear[None, slow]]).flatten(0, 1),
            "feedback": physics.feedback(),
            # At equilibrium the flux cancels all growth, and only a rotation is left.
            "rotation": (operators[-1] - operators[-1].T) / 2,
            "stretching": operators - operators[-1],
            "flux_mask": torch.ones(self.slow_size).double(),
        }
        tensors["flux_mask"][-1] = not (self.is_uniform and physics.energy_is_closed())
        for name, tensor in tensors.items():
            self.register_buffer(name, tensor.to(torch.get_default_dtype()), persistent=False)

    def slow_rate(self, point: Tensor, push: Slow) -> Slow:
        """d(slow)/dt at point = cat(slow, drive); `push` holds every term that is free of slow."""
        products = point[:, :, None] * point[:, None, : self.slow_size]
        return torch.addmm(push, products.flatten(1), self.coupling)

    def to_slow(self, mean: Float[Tensor, "*batch site"], energy: Float[Tensor, " *batch"]) -> Slow:
        """Project a response of the mean field and of the energy."""
        return torch.cat(
            [project(mean, self.mean_patterns), energy[..., None].to(mean) / self.energy_unit],
            dim=-1,
        ).to(self.coupling)

    def to_drive(self, forcing: Tensor, damping: Tensor) -> Drive:
        """Project changes of the forcing and damping, each of shape (..., site or 1)."""
        parts = [project(damping, self.damping_patterns), project(forcing, self.mean_patterns)]
        return nn.functional.pad(torch.cat(parts, dim=-1), (0, 1), value=1.0).to(self.coupling)

    def start(self, mean_scale: Tensor, variance_scale: Tensor) -> Slow:
        mean = self.equilibrium_mean.to(mean_scale)
        in_mean = mean.square().sum() / 2
        energy = (mean_scale.square() - 1) * in_mean
        energy = energy + (variance_scale - 1) * (self.equilibrium_energy - in_mean)
        return self.to_slow((mean_scale[:, None] - 1) * mean, energy)


def project(field: Float[Tensor, "*batch site"], patterns: Float[Tensor, "pattern site"]) -> Tensor:
    """The coefficients of orthogonal patterns in a field, which may be uniform with one site."""
    patterns = patterns.to(field)
    duals = patterns / patterns.square().sum(dim=-1, keepdim=True)
    return field * duals.sum(dim=-1) if field.shape[-1] == 1 else field @ duals.T


class _Physics:
    """The same physics on the sites, where it can be read: polynomials of (slow, drive)."""

    def __init__(
        self,
        system: QuadraticSystem,
        equilibrium: Equilibrium,
        mean_modes: Sequence[int],
        modes: Sequence[int],
    ) -> None:
        self.system, self.equilibrium = system, equilibrium
        means, fluctuations, everything = (
            (equilibrium.variance_along(part).sqrt() * part.directions).T
            for part in map(equilibrium.basis.select, (mean_modes, modes, equilibrium.basis.modes))
        )
        _check_patterns(means, fluctuations, everything)
        self.mean_patterns, self.fluctuation_patterns, self.all_patterns = (
            means,
            fluctuations,
            everything,
        )
        self.damping_patterns = torch.ones(1, system.size).double()
        if equilibrium.basis.is_fourier:
            self.damping_patterns = means / means.square().mean(dim=-1, keepdim=True).sqrt()
        self.damping_patterns *= _DAMPING_UNIT
        self.sizes = (len(means) + 1, len(self.damping_patterns), len(means))
        # The scatter of energy among members, were the equilibrium Gaussian.
        scatter = (everything @ equilibrium.mean).square() + everything.square().sum(
            -1
        ).square() / 2
        self.energy_unit = float(scatter.sum().sqrt())

    def fields(self, point: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        slow, damping, forcing = point.split(self.sizes, dim=-1)
        own_forcing, own_damping = self.system.drivers()
        return (
            self.equilibrium.mean + slow[..., :-1] @ self.mean_patterns,
            self.equilibrium.energy + slow[..., -1] * self.energy_unit,
            own_forcing + forcing @ self.mean_patterns,
            own_damping + damping @ self.damping_patterns,
        )

    def slow_rate(self, point: Tensor) -> Slow:
        mean, energy, forcing, damping = self.fields(point)
        mean_rate = project(self.system.tendency(mean, forcing, damping), self.mean_patterns)
        # The total variance is taken to keep its equilibrium shape.
        shape = self.all_patterns / self.all_patterns.norm()
        growth = (shape * self.system.linear(shape)).sum() - damping @ shape.square().sum(dim=0)
        work = (mean * (forcing + self.system.linear(mean) - damping * mean)).sum(dim=-1)
        energy_rate = work + growth * (2 * energy - mean.square().sum(dim=-1))
        return torch.cat([mean_rate, energy_rate[..., None] / self.energy_unit], dim=-1)

    def fluctuation_operator(self, point: Tensor) -> Float[Tensor, "point direction direction"]:
        """A(ū), acting on rows: dz/dt = z @ operator."""
        mean, _, _, damping = (field[:, None] for field in self.fields(point))
        waves, quadratic = self.fluctuation_patterns, self.system.quadratic
        rate = quadratic(mean, waves) + quadratic(waves, mean) - damping * waves
        return project(rate + self.system.linear(waves), waves)

    def feedback(self) -> Float[Tensor, "direction direction slow"]:
        waves = self.fluctuation_patterns
        on_mean = project(self.system.quadratic(waves[:, None], waves), self.mean_patterns)
        return nn.functional.pad(on_mean, (0, 1))

    def energy_is_closed(self) -> bool:
        """Whether B conserves energy and A damps all directions alike, as in Lorenz-96."""
        generator = torch.Generator().manual_seed(0)
        states = torch.randn(4, self.system.size, dtype=torch.float64, generator=generator)
        rates = self.system.quadratic(states, states) + self.system.linear(states)
        growth = (states * rates).sum(dim=-1) / states.square().sum(dim=-1)
        return torch.allclose(growth, growth[0])


def _check_patterns(means: Tensor, fluctuations: Tensor, everything: Tensor) -> None:
    if not len(means):
        raise InputError("mean_modes must name at least one mode.")
    for name, patterns in (("mean_modes", means), ("modes", fluctuations)):
        if len(patterns) > MOST_DIRECTIONS:
            raise InputError(
                f"{name} span {len(patterns)} directions; the limit is {MOST_DIRECTIONS}."
            )
        if (patterns.norm(dim=-1) < 1e-5 * everything.norm()).any():
            raise InputError(f"One of the {name} has no variance at equilibrium; leave it out.")


def _coefficients(polynomial: Callable[[Tensor], Tensor], size: int) -> tuple[Tensor, Tensor]:
    """First and second derivatives at zero. Central differences are exact for this purpose."""
    unit = torch.eye(size, dtype=torch.float64)
    first = (polynomial(unit) - polynomial(-unit)) / 2
    plus, minus = unit[:, None] + unit, unit[:, None] - unit
    second = (polynomial(plus) + polynomial(-plus) - polynomial(minus) - polynomial(-minus)) / 4
    return first, second
