"""Changes of forcing and damping that suit a system, as arrays of (time, site)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from statclosure.checks import as_count, as_numbers
from statclosure.data.response.equilibrium import Equilibrium
from statclosure.data.response.variables import MOST_FORCED_SITES
from statclosure.errors import InputError
from statclosure.systems import QuadraticSystem

Array = NDArray[np.float64]

TEST_KINDS = ("step", "ramp", "oscillation", "perturbed start", "pulse", "damping")
# Frequencies are set by the number of cycles in a run, so that they suit any unit of time.
_FEWEST_CYCLES, _MOST_CYCLES = 0.2, 12.0
# A large system in which no variables stand out is forced along this many EOFs.
FORCED_EOFS = 8


class Perturbations:
    """Draws for training and for testing. `RandomDesign` describes the arguments."""

    def __init__(
        self,
        system: QuadraticSystem,
        equilibrium: Equilibrium,
        time: Array,
        forcing_change: Any,
        damping_change: float | None,
        wavenumbers: Sequence[int],
        forced: Sequence[int] = (),
        important: Sequence[int] = (),
    ) -> None:
        basis, self.phase = equilibrium.basis, time / time[-1]
        if wavenumbers and not basis.is_fourier:
            raise InputError(f"wavenumbers need a homogeneous system, which {system.name} is not.")
        basis.select(waves := [as_count(k, "wavenumbers") for k in wavenumbers])
        self.angles = np.outer(waves, np.arange(system.size)) * 2 * np.pi / system.size
        (rows, columns), weights = system.linear_terms
        is_own, damping = rows == columns, system.drivers()[1].expand(system.size)
        dissipation = damping.index_add(0, rows[is_own], -weights[is_own].to(damping))
        # Slow variables must not lose their damping for the sake of fast ones.
        rate, slow_rate = (
            float(x.mean()) if x.mean() > 0 else 6 / time[-1]
            for x in (dissipation, dissipation[list(important) or slice(None)])
        )
        spread = (basis.directions.square() @ equilibrium.variance_along(basis)).sqrt().numpy()
        forcing = (
            rate * spread / 2
            if forcing_change is None
            else as_numbers(forcing_change, "forcing_change")
        )
        if forcing.shape not in ((), (system.size,)):
            raise InputError(
                f"forcing_change must have shape () or ({system.size},), not {forcing.shape}."
            )
        self.damping = (
            min(rate, slow_rate) / 5
            if damping_change is None
            else float(as_numbers(damping_change, "damping_change"))
        )
        self.scales_mean = basis.is_fourier or system.size <= MOST_FORCED_SITES
        if basis.is_fourier and forcing_change is not None and np.ptp(forcing):
            raise InputError(
                f"{system.name} is homogeneous, so forcing_change is one number. For uneven "
                "forcing, set wavenumbers."
            )
        if not basis.is_fourier and self.scales_mean and spread.min() < 1e-5 * spread.max():
            idle = (system.variables or range(system.size))[spread.argmin()]
            raise InputError(f"Variable {idle} never varies. Give it noise, or leave it out.")
        if basis.is_fourier:
            self.patterns = np.full((1, 1), forcing.mean())
        elif system.size <= MOST_FORCED_SITES:
            self.patterns = (np.eye(system.size) * forcing)[list(forced) or slice(None)]
        elif forced:
            if forcing_change is None:  # They share what the whole system would have had.
                forcing = forcing.mean() * (system.size / len(forced)) ** 0.5
            self.patterns = (np.eye(system.size) * forcing)[list(forced)]
        else:
            leading = basis.directions.T[:FORCED_EOFS].numpy()
            self.patterns = leading * forcing.mean() * (system.size / FORCED_EOFS) ** 0.5

    def random(self, random: Generator) -> tuple[Array, Array]:
        forcing = (
            np.stack([random_signal(self.phase, random) for _ in self.patterns], axis=1)
            @ self.patterns
        )
        damping = (
            self.damping * random_signal(self.phase, random)[:, None] * (random.random() < 1 / 3)
        )
        if count := len(self.angles):
            forcing = forcing * random.random() + self._waves(
                self.patterns.item() * (random.random(count) < 0.65), random
            )
            shares = random.dirichlet(np.full(count, 0.3)) * (random.random() < 0.65)
            damping = damping + self._waves(3 * self.damping * shares, random)
        if random.random() < 1 / 3:  # Quiet stretches teach that the equilibrium is stable.
            envelope = plain_signal(random.choice(["ramp", "pulse"]), self.phase, random)[0]
            forcing = forcing * envelope[:, None] * random.uniform(0.3, 1)
        return forcing, damping

    def plain(self, kind: str, random: Generator) -> tuple[str, Array, Array]:
        """A scenario of one kind, of medium size, and the name under which it is shown."""
        sizes = random.choice([-1, 1], len(self.patterns)) * random.uniform(
            0.25, 0.65, len(self.patterns)
        )
        phase, is_damped = self.phase[:, None], kind == "damping"
        shape, cycles = plain_signal(kind, phase, random)
        if not len(self.angles):
            is_forced = kind not in ("damping", "perturbed start")
            return (
                kind,
                is_forced * shape * (sizes @ self.patterns),
                is_damped * shape * sizes[0] * self.damping,
            )
        angles = self.angles + random.uniform(0, 2 * np.pi, (len(self.angles), 1))
        amplitudes = random.uniform(0.2, 0.65, len(angles)) * self.patterns.item()
        damping = 2.5 * self.damping * np.sin(random.choice(angles) + 1)
        if kind == "oscillation":
            travelling = np.sin(angles - np.pi * cycles * phase[..., None])
            return "travelling wave", amplitudes @ travelling, 0 * shape
        forcing = shape * (sizes @ self.patterns / 2 + amplitudes @ np.sin(angles))
        return "forcing and damping" if is_damped else kind, forcing, is_damped * shape * damping

    def _waves(self, largest: Array, random: Generator) -> Array:
        """A sum of waves, each steady or changing in size, and standing or travelling."""
        field = np.zeros((len(self.phase), self.angles.shape[1]))
        for angle, amplitude in zip(self.angles, largest, strict=True):
            size = (
                random_signal(self.phase, random)[:, None]
                if random.random() < 1 / 2
                else random.random() ** 0.5
            )
            speed = _cycles(random, 1) * random.choice([-1, 0, 1], p=[0.25, 0.5, 0.25])
            field += (
                amplitude
                * size
                * np.sin(angle + 2 * np.pi * (speed * self.phase[:, None] + random.random()))
            )
        return field


def random_signal(phase: Array, random: Generator) -> Array:
    """An offset, three sinusoids and a jump, in random shares, within ±1. A run is phase 0 to 1."""
    waves = np.sin(2 * np.pi * (_cycles(random, 3) * phase + random.random((3, 1))))
    parts = np.vstack([np.ones_like(phase), waves, phase > random.random()])
    signal = (random.choice([-1, 1], 5) * random.dirichlet([0.8, 0.4, 0.4, 0.4, 0.4])) @ parts
    return random.uniform(0.3, 1.0) * signal / np.abs(signal).max()


def plain_signal(kind: str, phase: Array, random: Generator) -> tuple[Array, float]:
    """A ramp, an oscillation, a pulse or else a step, of size 1; and the oscillation's cycles."""
    onset, cycles = random.uniform(0.1, 0.3), random.uniform(1, 5)
    shapes = {
        "ramp": np.clip(phase / (2.5 * onset), 0, 1),
        "oscillation": np.sin(2 * np.pi * cycles * phase),
        "pulse": (onset < phase) & (phase < 2 * onset),
    }
    return shapes.get(kind, np.ones_like(phase)), cycles


def _cycles(random: Generator, count: int) -> Array:
    return np.exp(random.uniform(np.log(_FEWEST_CYCLES), np.log(_MOST_CYCLES), (count, 1)))
