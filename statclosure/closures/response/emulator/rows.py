"""The training scenarios end to end: a row for each scenario and time."""

from collections.abc import Iterator

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from statclosure.data.runs.ensembles import Ensemble
from statclosure.data.runs.response_runs import ResponseRuns

_MOST_FOLDS, _FEWEST_FOLDS = 8, 3


class Rows:
    def __init__(self, runs: ResponseRuns) -> None:
        self.names, self.scenarios = list(runs.training), list(runs.training.values())
        self.lengths = [len(each.time) for each in self.scenarios]
        self.scenario = np.repeat(np.arange(len(self.lengths)), self.lengths)
        self.step = np.concatenate([np.arange(length) for length in self.lengths])
        self.seasons = runs.clock.seasons(np.concatenate([each.time for each in self.scenarios]))
        self.outputs = runs.outputs
        # With too few scenarios to leave any out, halves of them are left out.
        halves = 2 * self.step // np.array(self.lengths)[self.scenario]
        self.has_whole_folds = len(self.lengths) >= _FEWEST_FOLDS
        fold = self.scenario % _MOST_FOLDS if self.has_whole_folds else 2 * self.scenario + halves
        self.folds = [np.flatnonzero(fold == each) for each in np.unique(fold)]

    def __len__(self) -> int:
        return len(self.step)

    def ensembles(self, name: str) -> Iterator[Ensemble]:
        """An output in each scenario, with no members where the scenario lacks it."""
        cells = len(self.outputs[name].grid.area)
        for scenario, length in zip(self.scenarios, self.lengths, strict=True):
            zeros = np.broadcast_to(0.0, (length, cells))
            yield scenario.outputs.get(name) or Ensemble(zeros[:, 0], zeros, zeros, zeros[None][:0])

    def column(self, name: str, part: str) -> np.ndarray:
        """An output's count, mean or variance."""
        return np.concatenate([getattr(each, part) for each in self.ensembles(name)])

    def padded(self, values: np.ndarray) -> Float[Tensor, "scenario time *rest"]:
        return pad_sequence(list(torch.from_numpy(values).split(self.lengths)), batch_first=True)

    def flat(self, values: Float[Tensor, "scenario time *rest"]) -> np.ndarray:
        return values.detach().cpu().double().numpy()[self.scenario, self.step]

    def correlation_time(self, errors: Float[np.ndarray, "row column"]) -> np.ndarray:
        """The rows that make one independent value: twice the first lobe of the correlation."""
        series, length = self.padded(errors).numpy(), max(self.lengths)
        power = (abs(np.fft.rfft(series, 2 * length, axis=1)) ** 2).sum(axis=0)
        covariance = np.fft.irfft(power, axis=0)[:length]
        correlation = covariance / (covariance[0] + 1e-300)
        return (2 * (correlation * np.cumprod(correlation > 0, axis=0)).sum(axis=0) - 1).clip(1)
