"""The closed equations on the sites, where they can be read, as polynomials."""

from collections.abc import Sequence

import torch
from jaxtyping import Float
from torch import Tensor, nn

from statclosure.analysis.bases import project
from statclosure.data.response.equilibrium import Equilibrium
from statclosure.errors import InputError
from statclosure.systems import QuadraticSystem

MOST_DIRECTIONS = 64
# The change of damping, times the step, that a network sees as one.
_DAMPING_UNIT = 0.01


class Physics:
    def __init__(
        self,
        system: QuadraticSystem,
        equilibrium: Equilibrium,
        mean_modes: Sequence[int],
        modes: Sequence[int],
        step: float,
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
        self.damping_patterns *= _DAMPING_UNIT / step
        self.sizes = (len(means) + 1, len(self.damping_patterns), len(means))
        # The scatter of energy among members, were the equilibrium Gaussian.
        scatter = (everything @ equilibrium.mean).square() + everything.square().sum(
            -1
        ).square() / 2
        self.energy_unit = float(scatter.sum().sqrt())

    def fields(self, point: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        mean_energy, damping, forcing = point.split(self.sizes, dim=-1)
        own_forcing, own_damping = self.system.drivers()
        return (
            self.equilibrium.mean + mean_energy[..., :-1] @ self.mean_patterns,
            self.equilibrium.energy + mean_energy[..., -1] * self.energy_unit,
            own_forcing + forcing @ self.mean_patterns,
            own_damping + damping @ self.damping_patterns,
        )

    def mean_energy_rate(self, point: Tensor) -> Tensor:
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

    def feedback(self) -> Float[Tensor, "direction direction mean_energy"]:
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
        if idle := int((patterns.norm(dim=-1) < 1e-5 * everything.norm()).sum()):
            raise InputError(f"{idle} of the {name} have no variance at equilibrium; set fewer.")
