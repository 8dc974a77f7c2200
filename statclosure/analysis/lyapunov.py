"""Long runs with their leading Lyapunov exponent."""

from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from statclosure.solvers.integration import integrate
from statclosure.systems import System

# Small enough to stay linear over one leg of a run, and far above the rounding of float64.
_SEPARATION = 1e-10
_LONGEST_LEG = 64


def run_with_lyapunov(
    system: System,
    start: Float[Tensor, "member state"],
    *,
    interval: float,
    outputs: int,
    generator: torch.Generator,
    **solver: Any,
) -> tuple[Float[Tensor, "member time state"], Float[Tensor, " member"]]:
    """Each member has a twin that is drawn back in after each leg of the run.

    The run is a quarter longer than asked for, and that first part is left out of both results.
    """
    leg = min(_LONGEST_LEG, max(1, outputs // 16))
    time, legs = interval * np.arange(leg + 1), -(-outputs // leg)
    size = _SEPARATION * (1 + start.norm(dim=-1, keepdim=True))
    state, offset = start, torch.linspace(1, 2, start.shape[-1]).to(start).square().cos()
    runs, growth = start.new_empty(len(start), legs * leg, start.shape[-1]), []
    for index in range(-(legs // 4), legs):
        pair = torch.stack([state, state + size * offset / offset.norm(dim=-1, keepdim=True)])
        if system.stochastic:  # A twin must feel the same noise.
            seed = int(torch.randint(2**31, (), generator=generator))
            states, twins = (integrate(system, x, time, seed=seed, **solver) for x in pair)
        else:
            states, twins = integrate(system, pair, time, **solver)
        state = states[:, -1]
        offset = twins[:, -1] - state + 1e-9 * size  # Twins that have met must be able to part.
        if index >= 0:
            runs[:, index * leg : (index + 1) * leg] = states[:, 1:]
            growth.append((offset.norm(dim=-1) / size[:, 0]).log())
    return runs[:, :outputs], torch.stack(growth).mean(dim=0) / time[-1]
