"""Which scenarios to simulate for training and for testing."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from statclosure.checks import as_count, as_numbers, as_positive, require_memory
from statclosure.data.scenarios import DIMS
from statclosure.errors import InputError
from statclosure.systems import QuadraticSystem

Signal = NDArray[np.float64]

# Frequencies are set by the number of cycles in a run, so that a design suits any unit of time.
_FEWEST_CYCLES, _MOST_CYCLES = 0.2, 12.0
_TEST_KINDS = ("step", "ramp", "oscillation", "perturbed start", "pulse", "damping")


@dataclass(frozen=True)
class RandomDesign:
    """Random histories of forcing and damping for training, and plain ones for testing.

    Args:
        training, validation, test: the number of scenarios of each.
        duration, interval: the length of a run, and the time between its outputs.
        forcing_change, damping_change: the largest departure from the system's own value.
        mean_scale, variance_scale: the ranges of the perturbed starts.
    """

    training: int = 320
    validation: int = 32
    test: int = 12
    duration: float = 6.0
    interval: float = 0.05
    forcing_change: float = 2.0
    damping_change: float = 0.2
    mean_scale: Sequence[float] = (0.0, 2.0)
    variance_scale: Sequence[float] = (0.5, 1.5)

    def scenarios(self, system: QuadraticSystem, seed: int) -> xr.Dataset:
        splits = ("training", "validation", "test")
        counts = [as_count(getattr(self, split), split) for split in splits]
        for name in ("mean_scale", "variance_scale"):
            if as_numbers(getattr(self, name), name).shape != (2,):
                raise InputError(f"{name} must be a range, such as [0.5, 1.5].")
        interval = as_positive(self.interval, "interval")
        steps = max(1, round(as_positive(self.duration, "duration") / interval))
        require_memory(
            64 * sum(counts) * steps * system.size, f"{sum(counts):,} scenarios of {steps:,} times"
        )
        phase, rows = np.linspace(0.0, 1.0, steps + 1), {}
        for stream, (split, count) in enumerate(zip(splits, counts, strict=True)):
            for index in range(count):
                random = np.random.default_rng([seed, stream, index])
                kind = _TEST_KINDS[index % len(_TEST_KINDS)] if split == "test" else split
                number = index // len(_TEST_KINDS) if split == "test" else index
                draw = self._plain if split == "test" else self._random
                rows[f"{kind} {number + 1}"] = draw(kind, phase, random)
        forcing, damping, mean_scale, variance_scale = map(
            np.array, zip(*rows.values(), strict=True)
        )
        own_forcing, own_damping = (driver.detach().numpy() for driver in system.drivers())
        return xr.Dataset(
            {
                "forcing": (DIMS, own_forcing + self.forcing_change * forcing[..., None]),
                "damping": (DIMS, own_damping + self.damping_change * damping[..., None]),
                "mean_scale": ("scenario", mean_scale),
                "variance_scale": ("scenario", variance_scale),
            },
            {
                "scenario": list(rows),
                "time": interval * np.arange(steps + 1),
                "split": ("scenario", np.repeat(splits, counts)),
            },
        )

    def _random(self, kind: str, phase: Signal, random: np.random.Generator) -> tuple:
        forcing = random_signal(phase, random)
        damping = random_signal(phase, random) * (random.random() < 1 / 3)
        start = self._start(random) if random.random() < 1 / 2 else (1.0, 1.0)
        return forcing, damping, *start

    def _plain(self, kind: str, phase: Signal, random: np.random.Generator) -> tuple:
        size = random.choice([-1, 1]) * random.uniform(0.25, 0.65)
        onset, still = random.uniform(0.1, 0.3), np.zeros_like(phase)
        shapes = {
            "step": np.ones_like(phase),
            "ramp": np.clip(phase / (2.5 * onset), 0, 1),
            "oscillation": np.sin(2 * np.pi * random.uniform(1, 5) * phase),
            "pulse": (onset < phase) & (phase < 2 * onset),
        }
        start = self._start(random) if kind == "perturbed start" else (1.0, 1.0)
        return size * shapes.get(kind, still), still + size * (kind == "damping"), *start

    def _start(self, random: np.random.Generator) -> tuple[float, float]:
        # Arcsine draws are dense at the ends of a range, where a fit is hardest to pin down.
        low, high = np.transpose([self.mean_scale, self.variance_scale])
        return tuple(low + (high - low) * random.beta(0.5, 0.5, size=2))


def random_signal(phase: Signal, random: np.random.Generator) -> Signal:
    """An offset, three sinusoids and a jump, in random shares, within ±1."""
    cycles = np.exp(random.uniform(np.log(_FEWEST_CYCLES), np.log(_MOST_CYCLES), size=(3, 1)))
    waves = np.sin(2 * np.pi * (cycles * phase + random.random((3, 1))))
    parts = np.vstack([np.ones_like(phase), waves, phase > random.random()])
    signal = (random.choice([-1, 1], size=5) * random.dirichlet([0.8, 0.4, 0.4, 0.4, 0.4])) @ parts
    return random.uniform(0.3, 1.0) * signal / np.abs(signal).max()
