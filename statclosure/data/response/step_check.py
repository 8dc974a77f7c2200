"""Whether a step can follow the hardest scenarios of a design."""

import numpy as np
import torch
from numpy.typing import NDArray

from statclosure.data.response.equilibrium_sample import EquilibriumSample
from statclosure.data.response.scenarios import Scenarios
from statclosure.errors import DivergenceError
from statclosure.solvers.integration import generator_for, integrate

MOST_HALVINGS = 4
_MEMBERS, _OF_EACH_KIND = 64, 3
# What the two may differ by, as a share of the states' spread, after so few steps that chaos has
# no part in it.
_TOLERANCE, _STEPS = 0.01, 4


def step_for(sample: EquilibriumSample, scenarios: Scenarios, time: NDArray[np.float64]) -> float:
    """The sample's step, halved until it agrees with half of itself wherever those runs go."""
    step = sample.step
    for index in _hardest(sample, scenarios):
        while step > sample.step / 2**MOST_HALVINGS and not _follows(
            sample, scenarios, index, time, step
        ):
            step /= 2
    return step


def _hardest(sample: EquilibriumSample, scenarios: Scenarios) -> list[int]:
    """Those with the most forcing, the least damping, the widest start, and most of all these."""
    own = sample.system.controls_at()["forcing"]
    strains = [
        (scenarios.forcing.values - own).norm(dim=-1).mean(dim=-1),
        scenarios.forcing.values.norm(dim=-1).mean(dim=-1),
        -scenarios.damping.values.mean(dim=(1, 2)),
        scenarios.mean_scale + scenarios.variance_scale,
    ]
    strains.append(torch.stack([(x - x.mean()) / (x.std() + 1e-30) for x in strains]).sum(dim=0))
    return torch.cat([x.argsort()[-_OF_EACH_KIND:] for x in strains]).unique().tolist()


def _follows(
    sample: EquilibriumSample,
    scenarios: Scenarios,
    index: int,
    time: NDArray[np.float64],
    step: float,
) -> bool:
    scales = float(scenarios.mean_scale[index]), float(scenarios.variance_scale[index])
    starts = sample.perturbed(_MEMBERS, *scales, generator_for(0, index))
    system = sample.system.driven(**scenarios.controls_of(index))
    try:
        runs = integrate(system, starts, time, step)
        widest = int(runs[:, :-1].norm(dim=-1).amax(dim=0).argmax())
        span = [time[widest], time[widest] + _STEPS * step]
        coarse, fine = (
            integrate(system.without_noise(), runs[:, widest], span, each)
            for each in (step, step / 2)
        )
    except DivergenceError:
        return False
    spread = sample.states.var(dim=0).sum().sqrt()
    return bool((coarse - fine)[:, -1].square().sum(-1).mean().sqrt() <= _TOLERANCE * spread)
