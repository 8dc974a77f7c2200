"""A simulator that hides most of its state, for `experiment=two_scale`."""

import numpy as np
import torch

from statclosure.solvers.integration import as_generator, integrate
from statclosure.systems.simulator import Simulator, States
from statclosure.systems.two_scale_lorenz96 import TwoScaleLorenz96

_SLOW = 8


def two_scale_simulator() -> Simulator:
    """Two-scale Lorenz-96, with the control F, of which only the eight slow X are seen."""
    system = TwoScaleLorenz96()
    is_slow = np.arange(system.size) < _SLOW

    def advance(states: States, controls: dict[str, float], duration: float, _: object) -> States:
        driven = system.driven(forcing=controls["F"] * is_slow)
        return integrate(driven, states, [0.0, duration])[:, -1].numpy()

    start = system.random_states(16, as_generator(0), torch.float32).numpy()
    return Simulator(
        advance, start, {"F": 20.0}, lambda x: {"X": x[:, :_SLOW]}, name="two-scale Lorenz-96"
    )
