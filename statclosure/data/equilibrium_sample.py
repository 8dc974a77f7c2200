"""States drawn from a system's equilibrium, from which Monte-Carlo runs start."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from statclosure.analysis.bases import empirical_orthogonal_functions, fourier_basis
from statclosure.checks import as_positive, require_memory
from statclosure.data.equilibrium import Equilibrium
from statclosure.errors import InputError
from statclosure.solvers.fixed_step import stream_moments
from statclosure.solvers.integration import as_generator, integrate
from statclosure.solvers.time_scales import estimate_time_scales
from statclosure.systems import QuadraticSystem

_SNAPSHOTS = 101
# The equilibrium's error is common to all scenarios, so its sample is larger than an ensemble.
_SURPLUS, _AMPLE = 16, 2**17


def solver_settings(
    system: QuadraticSystem, step: float | None, spin_up: float | None
) -> dict[str, float]:
    """The step and the spin-up: as given, or else from a pilot run."""
    if not isinstance(system, QuadraticSystem):
        raise InputError(f"system must be a QuadraticSystem, not {type(system).__name__}.")
    system.describe()  # refuses a system that is not steady
    given = {"step": step, "spin_up": spin_up}
    usual = estimate_time_scales(system)._asdict() if None in given.values() else {}
    return {name: usual[name] if x is None else as_positive(x, name) for name, x in given.items()}


@dataclass(frozen=True)
class EquilibriumSample:
    system: QuadraticSystem
    equilibrium: Equilibrium
    states: Float[Tensor, "member site"]
    step: float
    spin_up: float

    @classmethod
    def measure(
        cls, system: QuadraticSystem, members: int, *, step: float, spin_up: float, seed: int
    ) -> Self:
        """A sample for ensembles of `members`, with statistics over a second spin-up time."""
        generator = as_generator(seed)
        states = _spun_up(
            system, max(members, min(_SURPLUS * members, _AMPLE)), step, spin_up, generator
        )
        if system.is_homogeneous():
            basis = fourier_basis(system.size)
        else:
            basis = empirical_orthogonal_functions(torch.atleast_2d(states.double().T.cov()))
        time = np.linspace(0.0, spin_up, _SNAPSHOTS)
        moments = stream_moments(
            system, states, time, basis.directions, step=step, generator=generator
        )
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
        equilibrium = Equilibrium(basis, mean, basis.by_mode(variance), energy, basis.modes)
        return cls(system, equilibrium, states, step, spin_up)

    @classmethod
    def draw(
        cls,
        system: QuadraticSystem,
        equilibrium: Equilibrium,
        members: int,
        *,
        step: float,
        spin_up: float,
        seed: int,
    ) -> Self:
        """A sample of an equilibrium that is already known."""
        states = _spun_up(system, members, step, spin_up, as_generator(seed))
        return cls(system, equilibrium, states, step, spin_up)

    def perturbed(
        self, members: int, mean_scale: float, variance_scale: float, generator: torch.Generator
    ) -> Float[Tensor, "member site"]:
        """Randomly chosen states, scaled as in Qi and Harlim's eq. 4.1."""
        chosen = self.states[torch.randperm(len(self.states), generator=generator)[:members]]
        mean = self.equilibrium.mean.to(chosen)
        return mean_scale * mean + variance_scale**0.5 * (chosen - mean)


def _spun_up(
    system: QuadraticSystem, members: int, step: float, spin_up: float, generator: torch.Generator
) -> Tensor:
    require_memory(32 * members * system.size, f"An ensemble of {members:,} members")
    start = system.random_states(members, generator, torch.float32)
    return integrate(system, start, [0.0, spin_up], step, seed=generator)[:, -1]
