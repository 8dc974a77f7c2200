"""An output's true statistics as channels, and the closed-form fit of its linear part."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from jaxtyping import Float

from statclosure.closures.response.emulator.design import Design
from statclosure.closures.response.emulator.memory_fit import Regression, Solution
from statclosure.closures.response.emulator.moments import (
    Moments,
    Patterns,
    seasonal_log_mean,
    seasonal_mean,
)
from statclosure.closures.response.emulator.rows import Rows
from statclosure.errors import InputError

_FEWEST_VALUES, _PRIOR_MEMBERS = 8, 16
# A noiseless output is measured against this share of its response's variance.
_LEAST_NOISE = 1e-4
# With ensembles in a smaller share of the rows than this, lone runs must show the variance too.
_ENOUGH_ENSEMBLES = 0.2


@dataclass
class Target:
    """One statistic of one output."""

    changes: Float[np.ndarray, "row cell"]  # from the base
    weights: Float[np.ndarray, " row"]  # the number of independent members
    patterns: Patterns

    def __post_init__(self) -> None:
        self.values = self.changes @ self.patterns.to_channels


class OutputFit:
    def __init__(self, rows: Rows, name: str) -> None:
        self.rows, self.name = rows, name
        self.area = rows.outputs[name].grid.area.numpy()
        self.count, mean = rows.column(name, "count"), rows.column(name, "mean")
        if (known := self.count > 0).sum() < _FEWEST_VALUES:
            raise InputError(
                f"{name} has values at only {known.sum()} times in training, and "
                f"{_FEWEST_VALUES} or more are needed."
            )
        self.has_ensembles = (self.count > 1).sum() >= _ENOUGH_ENSEMBLES * known.sum()
        self.mean_base = seasonal_mean(rows.seasons, mean, self.count)
        changes = (mean - rows.seasons @ self.mean_base) * known[:, None]
        if self.has_ensembles:
            noise = np.average(rows.column(name, "variance"), 0, (self.count - 1).clip(0))
        else:
            noise = (np.diff(changes[known], axis=0) ** 2).mean(axis=0) / 2
        noise = noise + _LEAST_NOISE * np.average(changes**2, 0, self.count)
        rounding = (1e-7 * self.mean_base[0]) ** 2 + 1e-200
        scale = np.sqrt(noise + 1e-6 * np.median(noise) + rounding)
        self.mean = Target(changes, self.count, Patterns.of(changes, self.count, scale, self.area))
        self.variance: Target | None = None

    def solve_linearly(self, design: Design, may_bend: bool) -> tuple[np.ndarray, np.ndarray]:
        """The weights and the rows of a linear fit, which also gives the index that may bend."""
        mean = Regression(design, self.mean.values, self.count)
        self.variance = self._variance_target(mean.predicted(mean.weights()))
        variance = Regression(design, self.variance.values, self.variance.weights, mean.shared)
        self.design = replace(design, index=np.outer(*mean.shared) if may_bend else None)
        weights = np.hstack([mean.weights(), variance.weights()])
        return weights, mean.predicted(weights)

    def solve(self, explained: Float[np.ndarray, "row channel"]) -> list[Solution]:
        """Fit the mean's and the variance's channels, less what networks have `explained`."""
        of_mean, of_variance = np.split(explained, 2, axis=1)
        regression = Regression(self.design, self.mean.values - of_mean, self.count)
        mean = regression.solution()
        if not self.has_ensembles:
            self.variance = self._variance_target(mean.fitted + of_mean)
        left, weights = self.targets[1].values - of_variance, self.targets[1].weights
        return [mean, Regression(self.design, left, weights, regression.shared).solution()]

    def _variance_target(self, fitted: np.ndarray) -> Target:
        variance, freedom = self.rows.column(self.name, "variance"), (self.count - 1).clip(0)
        if not self.has_ensembles:  # The fitted mean stands in for an ensemble's.
            misfit = self.mean.changes - fitted @ self.mean.patterns.to_cells
            share = 1 / self.count.clip(1)[:, None]
            variance, freedom = (1 - share) * variance + misfit**2, self.count
        self.log_variance_base = seasonal_log_mean(self.rows.seasons, variance, freedom)
        base = np.exp(self.rows.seasons @ self.log_variance_base)
        changes = (variance / base - 1) * (freedom > 0)[:, None] * (base > 1e-290)
        patterns = Patterns.of(changes, freedom, np.ones_like(self.area), self.area)
        return Target(changes, freedom, patterns)

    @property
    def targets(self) -> list[Target]:
        assert self.variance
        return [self.mean, self.variance]

    def is_taught(self) -> np.ndarray:
        """The channels that networks may learn. A lone run's variance changes with its fit."""
        return np.repeat([True, self.has_ensembles], self.mean.values.shape[1])

    def noise(self) -> Float[np.ndarray, "row channel"]:
        """The variance that one member has in each channel, as far as ensembles show it."""
        if not self.has_ensembles:
            return np.zeros((len(self.rows), 2 * self.mean.values.shape[1]))
        members, count = self.members(), self.count[:, None]
        members = members * np.sqrt(count / (count - 1).clip(1), dtype=np.float32)
        base = np.exp(self.rows.seasons @ self.log_variance_base)
        squares = members**2 / base - 1 - self.targets[1].changes
        kept = np.isfinite(members).any(axis=-1).sum(axis=0)[:, None]
        pairs = zip((members, squares), self.targets, strict=True)
        sums = np.hstack(
            [((np.nan_to_num(x) @ y.patterns.to_channels) ** 2).sum(0) for x, y in pairs]
        )
        # A row with few members kept leans on the others.
        return (sums + _PRIOR_MEMBERS * sums.sum(axis=0) / kept.sum()) / (kept + _PRIOR_MEMBERS)

    def noise_by_row(self, fitted: np.ndarray) -> Float[np.ndarray, "row channel"]:
        """The sampling variance of each row's channels. Without ensembles, the misfit stands in."""
        values = np.hstack([each.values for each in self.targets])
        weights = np.hstack([each.weights[:, None] + 0 * each.values for each in self.targets])
        misfit = (weights * (values - fitted) ** 2).sum(axis=0) / (weights > 0).sum(axis=0)
        return (self.noise() if self.has_ensembles else misfit) / weights.clip(1)

    def keep_in(self, moments: Moments, activity: np.ndarray) -> None:
        mean, variance = self.targets
        moments.keep(
            torch.float64,
            mean_base=self.mean_base,
            log_variance_base=self.log_variance_base,
            mean_patterns=mean.patterns.to_cells,
            variance_patterns=variance.patterns.to_cells,
            remainders=np.array([self._remainder(each, activity) for each in self.targets]),
        )

    def _remainder(self, target: Target, activity: np.ndarray) -> list[np.ndarray]:
        """The error that the patterns themselves have, from what they leave of the rows."""
        left = target.changes - target.values @ target.patterns.to_cells
        left *= np.sqrt(target.weights)[:, None]
        persistence = self.rows.correlation_time(left[:, :: 1 + left.shape[1] // 64]).mean()
        squared = persistence * (left**2).sum(axis=0) / (target.weights > 0).sum()
        return [squared / target.weights.sum(), squared / (target.weights @ activity)]

    def members(self) -> Float[np.ndarray, "member row cell"]:
        """The kept members less their ensemble's mean, where they show the spread; or else NaN."""
        parts = [each.kept for each in self.rows.ensembles(self.name)]
        members = np.full((max(map(len, parts)), *self.mean.changes.shape), np.nan, np.float32)
        for index, part in enumerate(parts):
            members[: len(part), self.rows.scenario == index] = part
        members[:, self.targets[1].weights == 0] = np.nan
        return members
