"""Running a multilayer model on from an observed past (Appendix B)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from statclosure.closures.multilayer.layers import Layers, Values
from statclosure.data.series.encoder import AnomalyEncoder
from statclosure.data.series.origins import normal_numbers
from statclosure.data.series.seasons import Cycle, at_season
from statclosure.devices import parts
from statclosure.errors import InputError
from statclosure.solvers.divergence import divergence
from statclosure.solvers.integration import as_generator
from statclosure.solvers.step_plan import MOST_STEPS
from statclosure.solvers.stepping import between_steps

# A linear model can grow for long without overflowing, so this many standard deviations end a run.
RUNAWAY = 1e4
_NUMBERS_AT_ONCE = 2**21


@dataclass(frozen=True)
class Ensembles:
    layers: Layers
    encoder: AnomalyEncoder
    floor: float | None
    noise_cycle: Cycle | None

    def seasons(self, season: Any, steps: np.ndarray) -> Tensor:
        """The fraction of the year, some steps after `season`."""
        per_year = self.encoder.cadence.per_year or np.inf
        return torch.as_tensor(season, dtype=torch.float64).cpu()[..., None] + torch.from_numpy(
            steps / per_year
        )

    def run(
        self,
        past: Values,
        season: Any,
        steps: np.ndarray,
        generator: torch.Generator,
        *,
        paired: bool = False,
    ) -> Values:
        """x at increasing numbers of `steps` after the last of `past`, which may be fractions.

        `paired` members, along the first axis, get opposite noise. Their mean is then far steadier.
        """
        layers, levels = self.layers, self.layers.levels
        if steps[-1] > MOST_STEPS:
            raise InputError(
                f"This run takes {steps[-1]:.3g} steps; the limit is {MOST_STEPS:.0e}."
            )
        steps = np.where(abs(steps - steps.round()) < 1e-6, steps.round(), steps)
        past = past[..., -levels - 1 :, :].to(layers.main)
        state = layers.start(past, self.seasons(season, np.arange(-levels, 1)).to(past))
        # The noise needs `levels` steps to reach x, so the run begins that far back.
        latest, end = past[..., :1, :], max(1, int(np.ceil(steps[-1])))
        outputs: list[Tensor] = []
        length = max(1, _NUMBERS_AT_ONCE // latest.numel())
        for first in range(-levels, end, length):
            clock = np.arange(first, min(first + length, end) + 1)
            seasons = self.seasons(season, clock).to(past)
            shape = (*past.shape[:-2], len(clock) - 1, layers.size)
            normal = normal_numbers(shape, generator, past, paired=paired)
            noise = self.kicks(normal, seasons[..., :-1])
            state, values = layers(state, seasons[..., :-1], noise, self.floors(seasons[..., 1:]))
            if (failed := ~(values.detach().abs().amax(dim=-1) < RUNAWAY)).any():
                advice = "Time counts steps. Try more ridge, constraints, or a linear main level."
                raise divergence(failed, clock[1:], advice=advice)
            values = torch.cat([latest, values], dim=-2)
            due = steps[
                sum(each.shape[-2] for each in outputs) : np.searchsorted(steps, clock[-1], "right")
            ]
            outputs.append(between_steps(values, due - first))
            latest = values[..., -1:, :]
        return torch.cat(outputs, dim=-2)

    def run_in_parts(
        self, past: Values, season: Any, steps: np.ndarray, seed: int, *, paired: bool = False
    ) -> Values:
        """The same for members that need not all fit in the device. The result is on the CPU."""
        device = self.layers.main.device
        size = 16 * (len(steps) * self.layers.size + self.layers.terms.count)
        generator, shares = as_generator(seed, device), parts(len(past), size, device)
        return torch.cat(
            [self.run(past[x], season, steps, generator, paired=paired).cpu() for x in shares]
        )

    def kicks(self, normal: Values, seasons: Tensor) -> Values:
        """The last level's noise, from standard normal numbers."""
        kicks = normal.to(self.layers.noise) @ self.layers.noise.T
        if self.noise_cycle is None:
            return kicks
        return kicks * at_season(self.noise_cycle, seasons).exp()

    def floors(self, seasons: Tensor) -> Values | None:
        """The floor of each component that has one. The others meet it once they are decoded."""
        if self.floor is None:
            return None
        parts = [
            (self.floor - x.normal(seasons)) / x.spread(seasons) * x.analysis.to(seasons)
            if x.is_linear and not x.trend and not x.grid.dims
            else seasons.new_full((*seasons.shape, len(x.patterns)), -RUNAWAY)
            for x in self.encoder.variables
        ]
        return torch.cat(parts, dim=-1)
