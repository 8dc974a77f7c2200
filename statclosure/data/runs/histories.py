"""The histories of the controls under which a system is run."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from jaxtyping import Float

from statclosure.checks import as_count, as_numbers, as_positive, require_memory
from statclosure.data.response.perturbations import plain_signal, random_signal
from statclosure.errors import InputError

_PLAIN_KINDS = ("step", "ramp", "oscillation", "pulse")
_FEWEST_STEPS = 4


@dataclass(frozen=True)
class Design:
    """The scenarios for training, and then those for testing."""

    time: Float[np.ndarray, " time"]
    histories: Float[np.ndarray, "scenario time control"]
    names: list[str]
    members: list[int]
    training: int
    seed: int

    @classmethod
    def of(
        cls,
        controls: dict[str, float],
        ranges: Mapping[str, Sequence[float]],
        interval: float,
        duration: Any,
        scenarios: Any,
        members: Any,
        test: Any,
        test_members: Any,
        seed: Any,
    ) -> Self:
        scenarios, members = as_count(scenarios, "scenarios"), as_count(members, "members")
        test, seed = as_count(test, "test", minimum=0), as_count(seed, "seed", minimum=0)
        test_members = as_count(
            4 * members if test_members is None else test_members, "test_members"
        )
        steps = np.ceil(as_positive(duration, "duration") / interval - 1e-6)
        if steps < _FEWEST_STEPS:
            raise InputError(f"duration must be at least {_FEWEST_STEPS} times the interval.")
        request = f"{scenarios + test:,} scenarios of {steps:,.0f} steps"
        require_memory(256 * (scenarios + test) * steps, request)
        phase = np.linspace(0, 1, int(steps) + 1)
        kinds = [_PLAIN_KINDS[index % len(_PLAIN_KINDS)] for index in range(test)]
        signals = [_for_training(x, len(controls), phase, seed) for x in range(scenarios)]
        signals += [_for_testing(i, x, len(controls), phase, seed) for i, x in enumerate(kinds)]
        columns = zip(controls.items(), np.stack(signals, axis=1), strict=True)
        histories = np.stack(
            [_within(x, name, rest, ranges[name]) for (name, rest), x in columns], -1
        )
        names = [*map(str, range(scenarios))]
        names += [x if test <= len(_PLAIN_KINDS) else f"{x} {i}" for i, x in enumerate(kinds)]
        counts = [members] * scenarios + [test_members] * test
        return cls(interval * np.arange(len(phase)), histories, names, counts, scenarios, seed)


def _for_training(index: int, controls: int, phase: np.ndarray, seed: int) -> np.ndarray:
    """First a step to each end of each range. Then random signals, and now and then a plain one."""
    if index < 2 * controls:
        return np.outer(
            np.eye(controls)[index % controls], (-1.0) ** (index // controls) + 0 * phase
        )
    random = np.random.default_rng([seed, 0, index])

    def signal() -> np.ndarray:
        if (draw := random.random()) < 1 / 4:  # Stairs, which often stay near an end of the range.
            jumps = np.sort(random.random(random.integers(1, 9)))
            return np.cos(np.pi * random.random(len(jumps) + 1))[jumps.searchsorted(phase)]
        if draw < 3 / 4:
            shape = random_signal(phase, random)
            return shape / abs(shape).max() ** 0.5  # Large changes teach more than small ones.
        size = random.choice([-1, 1]) * random.uniform(0.4, 1)
        return size * plain_signal(random.choice(_PLAIN_KINDS), phase, random)[0]

    is_moved = (random.random(controls) < 0.7) | (np.arange(controls) == index % controls)
    return np.array([signal() * each for each in is_moved])


def _for_testing(index: int, kind: str, controls: int, phase: np.ndarray, seed: int) -> np.ndarray:
    random = np.random.default_rng([seed, 1, index])
    sizes = random.choice([-1, 1], controls) * random.uniform(0.5, 0.9, controls)
    return np.outer(sizes, plain_signal(kind, phase, random)[0])


def _within(signal: np.ndarray, name: str, rest: float, ends: Any) -> np.ndarray:
    """0 is the equilibrium, and ±1 are the ends of the range."""
    ends = as_numbers(ends, f"The range of {name}")
    if ends.shape != (2,) or ends[0] >= ends[1]:
        raise InputError(f"The range of {name} must be its lowest and its highest value, in order.")
    below, above = rest - ends[0], ends[1] - rest
    if min(below, above) < 0:
        raise InputError(
            f"The range of {name}, {ends[0]:g} to {ends[1]:g}, must hold its equilibrium value, "
            f"{rest:g}. It gives values, not changes."
        )
    if not (below and above):
        signal = abs(signal) * (1 if above else -1)
    return (rest + signal * np.where(signal > 0, above, below)).clip(*ends)
