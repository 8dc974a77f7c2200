"""Whether a spin-up is long enough for the statistics to stop drifting."""

import warnings

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from statclosure.solvers.integration import generator_for, integrate
from statclosure.systems.system import System

_MOST_DOUBLINGS = 4
_FEWEST_MEMBERS, _MOST_MEMBERS, _MOST_NUMBERS, _SNAPSHOTS = 64, 4096, 2**17, 25
_CLEAR = 5.0  # standard errors; there are many statistics to be unlucky in
_ROUNDING = 1e-4  # of a statistic's size


def spin_up_for(
    system: System, *, step: float, spin_up: float, seed: int, most: int = _MOST_MEMBERS
) -> float:
    """`spin_up`, doubled until as long again changes no mean or variance of `most` members.

    A drift would pass for a response, in every scenario.
    """
    members = max(_FEWEST_MEMBERS, min(_MOST_NUMBERS // system.size, _MOST_MEMBERS, most))
    generator, now, earlier = generator_for(seed, 6), 0.0, None
    states = system.random_states(members, generator, torch.float32)
    for doublings in range(_MOST_DOUBLINGS + 1):
        time = np.r_[now, (longer := spin_up * 2**doublings) * np.linspace(1, 1.25, _SNAPSHOTS)]
        runs = integrate(system, states, time, step, seed=generator)[:, 1:]
        states, now, later = runs[:, -1], time[-1], _averages(runs.double(), system)
        if earlier is not None and not _differ(earlier, later):
            # Where a drift was seen, a smaller one may be left, so the later time is safer.
            return spin_up if doublings == 1 else longer
        earlier = later
    warnings.warn(
        f"The statistics of {system.name} still drift after a spin-up of {longer:g}, and that "
        "drift will pass for a response. Set a longer spin_up.",
        stacklevel=1,
    )
    return longer


def _averages(runs: Tensor, system: System) -> Float[Tensor, "member statistic"]:
    """Means and mean squares over time; on a ring, by wavenumber."""
    means, squares = runs, runs.square()
    if system.is_homogeneous():
        means, squares = runs.mean(-1, keepdim=True), torch.fft.rfft(runs, norm="ortho").abs() ** 2
    return torch.cat([means, squares, squares.mean(-1, keepdim=True)], dim=-1).mean(dim=1)


def _differ(earlier: Tensor, later: Tensor) -> bool:
    change = later - earlier
    chance = _CLEAR * change.std(dim=0) / len(change) ** 0.5
    return bool((change.mean(dim=0).abs() > chance + _ROUNDING * later.abs().mean() + 1e-8).any())
