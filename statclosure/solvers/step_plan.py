"""The plan of a fixed-step run, which every stepper follows.

A run advances on the grid time[0] + n * step whatever its output times are. An output between
two grid points is a shorter step aside, from which the run does not continue.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from jaxtyping import Float
from numpy.typing import NDArray
from torch import Tensor

from statclosure.errors import InputError
from statclosure.solvers.noise import WhiteNoise
from statclosure.systems import System

MOST_STEPS = 10**10
# The most numbers in any array of one stretch: this keeps memory flat in a run's length.
_BUDGET = 2**21
_NARROWEST = 16  # what a move's times take, in numbers
# A blow-up shows at the end of a stretch, which is long in coming without the kernel.
_MOST_SLOW_MOVES = 256


@dataclass(frozen=True)
class StepPlan:
    """A stretch of a run. The controls are taken at each move's start, middle and end."""

    begins: NDArray[np.float64]
    sizes: NDArray[np.float64]
    is_output: NDArray[np.bool_]
    controls: dict[str, Float[Tensor, "*batch move 3 site"]]
    is_driven: bool  # False if all are zero, and need no gradient
    # Of unit amplitude, where the system's amplitude is a function.
    noise: Float[Tensor, "move *batch site"] | None = None
    source: WhiteNoise | None = None  # of noise that is not drawn yet

    def __getitem__(self, part: slice) -> "StepPlan":
        times = (self.begins[part], self.sizes[part], self.is_output[part])
        controls = {name: x[..., part, :, :] for name, x in self.controls.items()}
        noise = None if self.noise is None else self.noise[part]
        return StepPlan(*times, controls, self.is_driven, noise, self.source)

    def for_torch(self, system: System, state: Tensor) -> Iterator["StepPlan"]:
        """The same moves in shorter stretches, each with its noise drawn."""
        most = len(self.sizes) if system.noise_is_forcing else _MOST_SLOW_MOVES
        if self.source:
            # A GPU waits for the host after each stretch, and its states are large.
            room = _BUDGET if state.is_cpu else 16 * _BUDGET
            most = min(most, max(1, room // state.numel()))
        for first in range(0, len(self.sizes), most):
            part = self[first : first + most]
            noise = self.source.during(part.sizes, part.is_output) if self.source else part.noise
            yield replace(part, noise=noise, source=None)


def locate(
    time: NDArray[np.float64], step: float, precision: float = 0.0
) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """For each time, the whole steps since the first and the fraction of a step left over."""
    position = (time - time[0]) / step
    if position[-1] > MOST_STEPS:
        raise InputError(
            f"A run from t={time[0]:g} to {time[-1]:g} takes {position[-1]:.3g} steps of {step:g}; "
            f"the limit is {MOST_STEPS:.0e}. Check the unit of time."
        )
    rounding = 1e-9 + max(precision, 4e-16) * np.abs(time) / step
    on_grid = np.abs(position - position.round()) <= np.minimum(rounding, 0.01)
    position = np.where(on_grid, position.round(), position)
    return position.astype(np.int64), position % 1


def plan(
    system: System,
    state: Tensor,
    time: NDArray[np.float64],
    step: float,
    generator: torch.Generator | None,
    *,
    precision: float,
    output_size: int,
) -> Iterator[StepPlan]:
    """The moves of a run, in stretches. `precision` is the relative rounding error of `time`."""
    system.require_rate_of_controls()
    whole, fraction = locate(time, step, precision)
    output_places = whole + np.arange(len(time))
    most_outputs = max(1, _BUDGET // output_size)
    widths = [x.numel() for x in system.controls_at().values()]
    most_moves = max(1, _BUDGET // (8 * max(state.shape[-1], sum(widths) // 2, _NARROWEST)))
    source = WhiteNoise(system, state, generator) if system.stochastic else None
    first = 0
    while first <= output_places[-1]:
        last_output = min(int(np.searchsorted(output_places, first)) + most_outputs, len(time)) - 1
        places = np.arange(first, min(first + most_moves, output_places[last_output] + 1))
        outputs_before = np.searchsorted(output_places, places)
        is_output = output_places[outputs_before] == places
        begins = time[0] + step * (places - outputs_before)
        sizes = step * np.where(is_output, fraction[outputs_before], 1.0)
        stages = torch.from_numpy(begins[:, None] + sizes[:, None] * [0.0, 0.5, 1.0]).flatten()
        controls = {
            name: schedule(stages).to(state).unflatten(-2, (-1, 3))
            for name, schedule in system.control_schedules.items()
        }
        yield StepPlan(begins, sizes, is_output, controls, system.is_driven, source=source)
        first += len(places)
