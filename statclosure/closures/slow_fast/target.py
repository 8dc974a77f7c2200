"""The statistics of the true slow flow that the oscillators are tuned to."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from statclosure.analysis.climate import autocorrelation, sojourns
from statclosure.checks import as_positive, require_choice
from statclosure.errors import InputError

Array = NDArray[np.floating]

_BINS = 40
# The error of each kind that counts as one. Each is best near its sampling error in a short run.
_TOLERANCES = {"std": 0.02, "memory": 0.05, "density": 0.05, "sojourn": 0.1, "roughness": 0.2}
# A closure that strays further than this beyond the truth's extremes is about to blow up.
_REACH, _OVERREACH = 1.2, 0.05


def as_tolerances(given: Mapping[str, float] | None) -> dict[str, float]:
    if not isinstance(given := given or {}, Mapping):
        raise InputError(f"tolerances must be given by name, as in {_TOLERANCES}.")
    for name in given:
        require_choice(name, _TOLERANCES, "tolerance")
    return _TOLERANCES | {k: as_positive(x, f"The tolerance {k}") for k, x in given.items()}


class Target:
    """Runs are (member, time, slow). `lobe` is the variable that switches past ±`threshold`."""

    def __init__(
        self,
        truth: Array,
        lags: int,
        lobe: int | None,
        threshold: float,
        tolerances: dict[str, float],
    ) -> None:
        self.lags, self.lobe, self.threshold, self.tolerances = lags, lobe, threshold, tolerances
        self.ranges = list(zip(truth.min(axis=(0, 1)), truth.max(axis=(0, 1)), strict=True))
        self.true = self._statistics(truth)

    def distance(self, runs: Array) -> float:
        ours, true, unit = self._statistics(runs), self.true, self.tolerances
        errors = [
            (ours["std"] / true["std"] - 1) / unit["std"],
            abs(ours["memory"] - true["memory"]).max(axis=0) / unit["memory"],
            abs(ours["density"] - true["density"]).sum(axis=1) / 2 / unit["density"],
            np.log(ours["sojourn"] / true["sojourn"]) / unit["sojourn"],
            np.log(ours["roughness"] / true["roughness"]) / unit["roughness"],
            (ours["reach"] / true["reach"] - _REACH).clip(0) / _OVERREACH,
        ]
        return float(sum(np.mean(np.square(each)) for each in errors))

    def _statistics(self, runs: Array) -> dict[str, Array]:
        # With time along memory, every reduction below is several times faster.
        series = np.ascontiguousarray(np.moveaxis(runs, -1, 0))
        runs, samples = np.moveaxis(series, 0, -1), series[0].size
        counts = [np.histogram(x, _BINS, r)[0] for x, r in zip(series, self.ranges, strict=True)]
        stays = np.ones(1) if self.lobe is None else sojourns(series[self.lobe], self.threshold)
        return {
            "std": series.std(axis=(1, 2)).clip(1e-12),
            "memory": autocorrelation(runs, self.lags),
            "density": np.stack(counts) / samples,
            "sojourn": np.atleast_1d(stays.mean() if len(stays) else samples),
            # The variance of second differences is that of the fast waves.
            "roughness": np.diff(series, 2).var(axis=(1, 2)).clip(1e-30),
            "reach": abs(series).max(axis=(1, 2)),
        }
