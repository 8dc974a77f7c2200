"""Which scenarios to simulate for training and for testing."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from statclosure.checks import as_count, as_numbers, as_positive, require_memory
from statclosure.data.response.equilibrium import Equilibrium
from statclosure.data.response.perturbations import TEST_KINDS, Perturbations
from statclosure.data.response.scenarios import DIMS
from statclosure.data.response.sizes import USUAL_SCENARIOS
from statclosure.data.response.variables import Variables, places_of
from statclosure.errors import InputError
from statclosure.solvers.time_scales import estimate_time_scales
from statclosure.systems import QuadraticSystem

SPLITS = ("training", "validation", "test")


class _Row(NamedTuple):
    """One scenario. Forcing and damping are changes, which broadcast to (time, site)."""

    split: str
    name: str
    forcing: Any
    damping: Any
    mean_scale: float
    variance_scale: float


@dataclass(frozen=True)
class RandomDesign:
    """Random histories of forcing and damping for training, and plain ones for testing.

    Args:
        training: the number of scenarios to learn from; by default as many as their cost allows.
        validation: the number that choose the epoch and the error bars; by default a tenth as many.
        test: the number that are kept for `statclosure.evaluate`.
        duration: the length of a run; by default 120 intervals.
        interval: the time between outputs; by default from a pilot run.
        forcing_change: the largest change, as a number or by site; by default, what would shift the
            mean by half a standard deviation against dissipation alone.
        damping_change: the largest uniform change; by default a fifth of the dissipation.
        wavenumbers: waves in the forcing and damping of a homogeneous system. They reach
            `forcing_change` each, and three times `damping_change` together.
        mean_scale: the range of the initial mean over the equilibrium's.
        variance_scale: that of the initial variance.
        forced: the variables whose forcing changes, by name or number.
        important: those whose mean matters. They set the interval, weigh more in training, and
            alone are scored. Both are by default all of a small system, and the few that carry the
            variance of a large one.
    """

    training: int | None = None
    validation: int | None = None
    test: int = 12
    duration: float | None = None
    interval: float | None = None
    forcing_change: ArrayLike | None = None
    damping_change: float | None = None
    wavenumbers: Sequence[int] = ()
    mean_scale: Sequence[float] = (0.0, 2.0)
    variance_scale: Sequence[float] = (0.5, 1.5)
    forced: Variables | None = None
    important: Variables | None = None

    def counts(self) -> list[int]:
        training = as_count(USUAL_SCENARIOS if self.training is None else self.training, "training")
        validation = max(32, training // 10) if self.validation is None else self.validation
        return [training, as_count(validation, "validation"), as_count(self.test, "test")]

    def scenarios(self, system: QuadraticSystem, equilibrium: Equilibrium, seed: int) -> xr.Dataset:
        counts = self.counts()
        forced, important = (
            places_of(getattr(self, x), system, x) for x in ("forced", "important")
        )
        for name in ("mean_scale", "variance_scale"):
            if as_numbers(getattr(self, name), name).shape != (2,):
                raise InputError(f"{name} must be a range, such as [0.5, 1.5].")
        if (interval := self.interval) is None:
            interval = estimate_time_scales(system, important).interval
        time = _times(self.duration, interval, sum(counts) * system.size)
        sizes = self.forcing_change, self.damping_change
        changes = Perturbations(
            system, equilibrium, time, *sizes, self.wavenumbers, forced, important
        )
        low, high = np.transpose(
            [self.mean_scale if changes.scales_mean else (1, 1), self.variance_scale]
        )
        rows = []
        for stream, (split, count) in enumerate(zip(SPLITS, counts, strict=True)):
            for index in range(count):
                random = np.random.default_rng([seed, stream, index])
                if split == "test":
                    number, place = divmod(index, len(TEST_KINDS))
                    kind, forcing, damping = changes.plain(TEST_KINDS[place], random)
                    name, is_scaled = f"{kind} {number + 1}", kind == "perturbed start"
                else:
                    forcing, damping = changes.random(random)
                    name, is_scaled = f"{split} {index + 1}", random.random() < 1 / 2
                # Arcsine draws are dense at the ends of a range, where a fit is hardest to pin.
                start = low + (high - low) * random.beta(0.5, 0.5, size=2) if is_scaled else (1, 1)
                rows.append(_Row(split, name, forcing, damping, *start))
        return _as_dataset(system, time, rows)


@dataclass(frozen=True)
class GridDesign:
    """Qi and Harlim's scenarios (Section 4.1): every pair of scales under every steady change.

    Validation and test scenarios draw other scales from the same range.

    Args:
        scales: the values of both mean_scale and variance_scale.
        forcing_changes: uniform changes, used if there are no wavenumbers.
        wavenumbers: each gives a sine in the forcing and one in the damping, in all combinations.
        forcing_wave: the amplitude of each sine in the forcing.
        damping_wave: that of each sine in the damping.
        validation: the number of validation scenarios.
        test: the number of test scenarios.
        duration: the length of a run.
        interval: the time between outputs.
    """

    scales: Sequence[float] = (0.5, 0.7, 0.9, 1.1, 1.3, 1.5)
    forcing_changes: Sequence[float] = (-1.0, -0.5, 0.0, 0.5, 1.0)
    wavenumbers: Sequence[int] = ()
    forcing_wave: float = 1.5
    damping_wave: float = 0.5
    validation: int = 5
    test: int = 10
    duration: float = 2.0
    interval: float = 0.01

    def scenarios(self, system: QuadraticSystem, equilibrium: Equilibrium, seed: int) -> xr.Dataset:
        changes: list[tuple[Any, Any]] = [(change, 0.0) for change in self.forcing_changes]
        if self.wavenumbers:
            angle = 2 * np.pi * np.arange(system.size) / system.size
            waves = np.sin(np.outer([0, *self.wavenumbers], angle))
            changes = list(product(self.forcing_wave * waves, self.damping_wave * waves))
        grid = product(changes, self.scales, self.scales)
        rows = [
            _Row("training", f"training {i + 1}", *x, *start) for i, (x, *start) in enumerate(grid)
        ]
        random = np.random.default_rng(seed)
        for split in SPLITS[1:]:
            for index in range(as_count(getattr(self, split), split)):
                start = random.uniform(min(self.scales), max(self.scales), size=2)
                rows.append(
                    _Row(split, f"{split} {index + 1}", *changes[-index % len(changes)], *start)
                )
        return _as_dataset(
            system, _times(self.duration, self.interval, len(rows) * system.size), rows
        )


def _times(duration: float | None, interval: float, values_per_time: int) -> np.ndarray:
    interval = as_positive(interval, "interval")
    steps = 120 if duration is None else max(1, round(as_positive(duration, "duration") / interval))
    require_memory(64 * values_per_time * steps, f"This many scenarios of {steps:,} times")
    return interval * np.arange(steps + 1)


def _as_dataset(system: QuadraticSystem, time: np.ndarray, rows: Iterable[_Row]) -> xr.Dataset:
    split, names, *changes, mean_scale, variance_scale = zip(*rows, strict=True)
    still = np.zeros((len(time), system.size))
    forcing, damping = (
        np.stack([still + own.detach().numpy() + change for change in column])
        for own, column in zip(system.drivers(), changes, strict=True)
    )
    return xr.Dataset(
        {
            "forcing": (DIMS, forcing),
            "damping": (DIMS, damping),
            "mean_scale": ("scenario", np.array(mean_scale, dtype=float)),
            "variance_scale": ("scenario", np.array(variance_scale, dtype=float)),
        },
        {"scenario": list(names), "time": time, "split": ("scenario", list(split))},
    )
