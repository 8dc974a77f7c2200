"""States drawn from a system's equilibrium, from which Monte-Carlo runs start."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from statclosure.analysis.bases import fourier_basis
from statclosure.checks import as_positive, require_memory
from statclosure.data.response.equilibrium import Equilibrium
from statclosure.data.response.variables import eofs_led_by
from statclosure.devices import FILLING_NUMBERS
from statclosure.errors import InputError
from statclosure.solvers.fixed_step import stream_moments
from statclosure.solvers.integration import generator_for, integrate
from statclosure.solvers.moments import EnsembleMoments, merge_moments
from statclosure.solvers.time_scales import estimate_time_scales
from statclosure.systems.system import System, require_system
from statclosure.workers import ALONE, Workers

_SNAPSHOTS, _SHARD = 101, 8192
# The equilibrium's error is common to all scenarios, so its sample is larger than an ensemble.
_SURPLUS, _AMPLE = 16, 2**17


def ample_for(members: int) -> int:
    """The size of a sample from which ensembles of `members` start."""
    return max(members, min(_SURPLUS * members, _AMPLE))


def solver_settings(system: System, step: float | None, spin_up: float | None) -> dict[str, Any]:
    """The step and the spin-up: as given, or else from a pilot run."""
    require_system(system).steady_controls()
    given = {"step": step, "spin_up": spin_up}
    usual = estimate_time_scales(system)._asdict() if None in given.values() else {}
    return {name: usual[name] if x is None else as_positive(x, name) for name, x in given.items()}


@dataclass(frozen=True)
class EquilibriumSample:
    system: System
    equilibrium: Equilibrium
    states: Float[Tensor, "member site"]
    step: float
    spin_up: float

    @classmethod
    def measure(
        cls,
        system: System,
        count: int,
        *,
        step: float,
        spin_up: float,
        seed: int,
        workers: Workers = ALONE,
        device: Any = "cpu",
        chosen: Sequence[int] = (),
    ) -> Self:
        """`count` states, with statistics over a second spin-up time."""
        states = _spun_up(system, count, step, spin_up, seed, workers, device)
        if system.is_homogeneous():
            basis = fourier_basis(system.size)
        else:
            basis = eofs_led_by(chosen, torch.atleast_2d(states.double().T.cov()))
        time = np.linspace(0.0, spin_up, _SNAPSHOTS)
        shards = states.tensor_split(-(-count // _shard_size(system, device)))

        def observe(index: int) -> dict[str, Any]:
            generator = generator_for(seed, 1, index, device=device)
            start, directions = shards[index].to(device), basis.directions
            return vars(
                stream_moments(system, start, time, directions, step=step, generator=generator)
            )

        key = ("moments", system.describe(), states, basis.directions, step, spin_up, seed)
        found = workers.map(observe, range(len(shards)), key=(*key, *device_key(device)))
        moments = merge_moments([EnsembleMoments(**each) for each in found])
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
        system: System,
        equilibrium: Equilibrium,
        members: int,
        *,
        step: float,
        spin_up: float,
        seed: int,
    ) -> Self:
        """A sample of an equilibrium that is already known."""
        states = _spun_up(system, members, step, spin_up, seed, ALONE, "cpu")
        return cls(system, equilibrium, states, step, spin_up)

    def perturbed(
        self,
        members: int,
        mean_scale: float,
        variance_scale: float,
        generator: torch.Generator,
        part: slice = slice(None),
    ) -> Float[Tensor, "member site"]:
        """Randomly chosen states, scaled as in Qi and Harlim's eq. 4.1."""
        chosen = self.states[torch.randperm(len(self.states), generator=generator)[:members][part]]
        mean = self.equilibrium.mean.to(chosen)
        return mean_scale * mean + variance_scale**0.5 * (chosen - mean)


def device_key(device: Any) -> list[str]:
    """What sets a device's finished shards apart: it has other noise, and larger ones."""
    kind = torch.device(device).type
    return [] if kind == "cpu" else [kind]


def _shard_size(system: System, device: Any) -> int:
    return _SHARD if torch.device(device).type == "cpu" else max(2, FILLING_NUMBERS // system.size)


def _spun_up(
    system: System,
    members: int,
    step: float,
    spin_up: float,
    seed: int,
    workers: Workers,
    device: Any,
) -> Tensor:
    require_memory(32 * members * system.size, f"An ensemble of {members:,} members")
    shard = _shard_size(system, device)

    def run(first: int) -> Tensor:
        count, noise = min(shard, members - first), generator_for(seed, 2, first, device=device)
        start = system.random_states(count, generator_for(seed, 0, first), torch.float32)
        return integrate(system, start, [0.0, spin_up], step, seed=noise, device=device)[
            :, -1
        ].clone()

    key = ("states", system.describe(), members, step, spin_up, seed, *device_key(device))
    return torch.cat(workers.map(run, range(0, members, shard), key=key))
