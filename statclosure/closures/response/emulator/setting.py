"""What an emulator knows of its runs before it is fitted."""

from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from statclosure.data.grids import Grid
from statclosure.data.runs.clock import Clock
from statclosure.data.runs.ensembles import Output, Scenario
from statclosure.data.runs.response_runs import ResponseRuns


@dataclass(frozen=True)
class Setting:
    subject: str
    clock: Clock
    outputs: dict[str, Output]
    controls: dict[str, float]  # at equilibrium
    ranges: list[list[float]]  # of each control in training
    units: list[float]  # the usual size of each control's change
    scenarios: list[str]
    steps: int  # of the longest scenario

    @classmethod
    def of(cls, runs: ResponseRuns) -> Self:
        rest = np.array(list(runs.controls.values()))
        values = np.concatenate([rest[None], *(each.controls for each in runs.training.values())])
        return cls(
            str(runs.name),
            runs.clock,
            runs.outputs,
            runs.controls,
            np.c_[values.min(axis=0), values.max(axis=0)].tolist(),
            np.sqrt(((values - rest) ** 2).mean(axis=0)).tolist(),
            list(runs.training),
            max(len(each.time) for each in runs.training.values()),
        )

    def describe(self) -> dict[str, Any]:
        """Tensors and plain values, from which `from_description` rebuilds it."""
        outputs = {name: [vars(x.grid), x.notes] for name, x in self.outputs.items()}
        return vars(self) | {"clock": asdict(self.clock), "outputs": outputs}

    @classmethod
    def from_description(cls, description: dict[str, Any]) -> Self:
        outputs = {k: Output(Grid(**x), notes) for k, (x, notes) in description["outputs"].items()}
        parts: dict[str, Any] = {"clock": Clock(**description["clock"]), "outputs": outputs}
        return cls(**description | parts)

    def inputs(self, now: Tensor, drive: Tensor) -> tuple[Tensor, Tensor]:
        """Controls over (..., step, control) as changes from equilibrium, in their usual size."""
        rest, units = now.new_tensor(list(self.controls.values())), now.new_tensor(self.units)
        # Unless values are means over a step, the first is the equilibrium that the run leaves.
        has_begun = (torch.arange(now.shape[-2]) + self.clock.averaged).clamp(max=1)[:, None]
        return has_begun * (now - rest) / units, has_begun * (drive - rest) / units

    def inputs_of(self, scenario: Scenario) -> tuple[Tensor, Tensor]:
        pair = self.clock.resampled(scenario.time, torch.tensor(scenario.controls.T), scenario.time)
        return self.inputs(*(each.T for each in pair))
