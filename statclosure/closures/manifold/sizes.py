"""How many modes a closure may resolve, and how long a step it may take."""

from contextlib import suppress
from itertools import takewhile

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from statclosure.analysis.eigenmodes import modes_at
from statclosure.closures.manifold.fourier import ReducedWaves, has_fourier_modes
from statclosure.closures.manifold.reduced import ReducedSystem
from statclosure.data.trajectories.trajectory_data import TrajectoryData
from statclosure.errors import DivergenceError
from statclosure.solvers.integration import integrate
from statclosure.systems import System

_COUNTS, _SMALL = 4, 17  # A system of up to this size affords a search at every count.
_MOST_COUPLINGS = 8000  # of two resolved modes to an unresolved one; a fit's cost follows them
_HALVINGS, _STEPS, _STATES = 3, 8, 128
_TOLERANCE = 0.01  # of the states' spread


def mode_counts(data: TrajectoryData) -> list[int]:
    """The numbers of resolved modes to try, from the usual one to the most that can be fitted."""
    system = data.system
    if has_fourier_modes(system):
        usual = max([1, *(system.rates > 0).nonzero()[:, 0].tolist()])
        most = min(2 * usual + 2, (system.size - 1) // 2 - 1)
    else:
        times = len(np.arange(0, data.window, data.sampling))

        def is_feasible(count: int) -> bool:
            terms = (count + 1) * (count + 2) // 2
            return terms <= times and count**2 * (system.size - count) <= _MOST_COUPLINGS

        most = max(takewhile(is_feasible, range(1, system.size)), default=1)
        usual = min((system.size + 1) // 2, most)
        mean = torch.tensor(data.validation["state"].mean(["member", "time"]).values)
        usual = usual - modes_at(system, mean).splits_a_pair(usual) or 2
    return np.unique(np.linspace(usual, max(usual, most), _COUNTS).round().astype(int)).tolist()


def affordable_searches(system: System) -> int:
    """The counts that may get a whole search. In dense modes, each costs as the size squared."""
    if has_fourier_modes(system):
        return 2
    return int(np.clip(_COUNTS * (_SMALL / system.size) ** 2, 1, _COUNTS))


def accurate_step(
    closure: ReducedSystem | ReducedWaves,
    true: Float[Tensor, "sample site"],
    step: float,
    method: str,
) -> float:
    """`step`, halved until halving it again hardly changes short runs from the true states."""
    starts = closure.reduce(true[:: -(-len(true) // _STATES)])
    quiet, time = closure.without_noise(), [0, _STEPS * step]
    # States at rest have no spread but that of rounding.
    spread = (starts - starts.mean(dim=0)).norm(dim=-1).mean() + 1e-6 * true.norm(dim=-1).mean()
    for trial in (step / 2**n for n in range(_HALVINGS + 1)):
        with suppress(DivergenceError):
            coarse, fine = (
                integrate(quiet, starts, time, x, method=method) for x in (trial, trial / 2)
            )
            if (coarse - fine).norm(dim=-1).max() <= _TOLERANCE * spread:
                return trial
    return step  # The closure itself is at fault, and a shorter step would only cost more.
