"""Stepping the closed equations through a scenario."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from statclosure.closures.response.equations import Drive, MeanEnergy
from statclosure.closures.response.fluctuations import ByMode, Fluctuations
from statclosure.solvers.step_plan import locate


class Trace(NamedTuple):
    """A response in the reduced variables, at one time or with time as the second axis."""

    mean_energy: Tensor
    variance: Tensor
    members: Tensor | None = None

    def during(self, steps: int | slice) -> "Trace":
        return Trace(*(values[:, steps] for values in self if values is not None))


def midpoint_step(
    fluctuations: Fluctuations,
    mean_energy: MeanEnergy,
    drive: Drive,
    push: MeanEnergy,
    growth: ByMode,
    source: Tensor | None = None,
) -> MeanEnergy:
    """Advance the fluctuations, and return the new mean and energy. `push` is forcing and flux."""
    rate, step = fluctuations.equations.mean_energy_rate, fluctuations.step
    before = push + fluctuations.feedback
    half = mean_energy.add(rate(torch.cat([mean_energy, drive], dim=-1), before), alpha=step / 2)
    middle = torch.cat([half, drive], dim=-1)
    fluctuations.advance(middle, growth, source)
    return mean_energy.add(rate(middle, before.lerp(push + fluctuations.feedback, 0.5)), alpha=step)


class Sampler:
    """Reads a rollout at any times, by cubics through the last four steps."""

    def __init__(self, start: float, time: NDArray[np.float64], step: float) -> None:
        whole, fraction = (part[1:] for part in locate(np.append(start, time), step, 1e-7))
        self.stencil, self.weights = whole[:, None], np.ones((len(time), 1))
        if fraction.any():
            self.stencil = np.maximum(whole + (fraction > 0) - 3, 0)[:, None] + np.arange(4)
            offsets = (whole + fraction)[:, None] - self.stencil
            self.weights = np.stack(
                [
                    np.prod([offsets[:, j] / (i - j) for j in range(4) if j != i], axis=0)
                    for i in range(4)
                ],
                axis=1,
            )
        self.steps = max(1, int(self.stencil.max()))

    def __call__(self, rollout: Iterator[Trace]) -> Trace:
        needed, places = np.unique(self.stencil, return_inverse=True)
        wanted = set(needed.tolist())
        kept = [trace for index, trace in enumerate(rollout) if index in wanted]
        columns = places.reshape(self.stencil.shape).T

        def read(values: tuple[Tensor, ...]) -> Tensor:
            stacked = torch.stack(values, dim=1)
            if len(columns) == 1:
                return stacked if len(needed) == columns.size else stacked[:, columns[0]]
            weights = stacked.new_tensor(self.weights.T).reshape(4, -1, *[1] * (stacked.ndim - 2))
            result = stacked[:, columns[0]] * weights[0]
            for column, weight in zip(columns[1:], weights[1:], strict=True):
                result = result.addcmul(stacked[:, column], weight)
            return result

        mean_energy, variance, members = zip(*kept, strict=True)
        # A cubic can overshoot where a variance starts from nothing.
        return Trace(
            read(mean_energy),
            read(variance).clamp_min(-1),
            None if members[0] is None else read(members),
        )
