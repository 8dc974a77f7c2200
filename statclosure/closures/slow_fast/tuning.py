"""Tuning the oscillators: from the residual's resonances, to the statistics of the slow flow."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from cmaes import CMA
from jaxtyping import Complex, Float
from torch import Tensor

from statclosure.closures.slow_fast.oscillators import Oscillators
from statclosure.closures.slow_fast.regression import Network
from statclosure.errors import DivergenceError
from statclosure.progress import track
from statclosure.workers import Workers

# The distance from the truth of runs with this seed and this share of the truth's length.
Measure = Callable[[Oscillators, int, float], float]

_POPULATION, _FINALISTS = 20, 8
_SHORTEST, _LONGEST, _FINAL = 0.2, 0.6, 3.0  # shares of the truth's length
_SAME_FREQUENCY, _NARROWINGS = 0.1, (1, 2, 4)
# A finalist must also survive waves that are this much stronger.
_MARGIN = 1.1
_MOST_WEAKENINGS = 4  # by that factor
# The change of each setting that a step of one in the search makes.
_OF_EACH_WAVE = {
    "amplitude": 0.12,
    "frequency": 0.03,
    "bandwidth": 0.7,
    "saturation": 1.0,
    "shear": 2.0,
    "growth": 1.5,
    "detuning": 2.0,
}
_SHARED = {"coupling": 0.5, "correlation": 0.5, "depth": 0.2, "rate": 0.7}


@dataclass(frozen=True)
class Family:
    """Oscillators around a first guess, by a point that is zero at the guess.

    Each has a mean |η|² near 1, and a line of half-width `bandwidth`. The regressed `network`
    gives the pattern of the coupling and of the noise's correlation, and the search their strength.
    Growth and frequency may follow the `slow_index`, a linear function of (1, y).
    """

    amplitude: Float[Tensor, " wave"]
    frequency: Float[Tensor, " wave"]
    bandwidth: float
    slow_index: Float[Tensor, " 1+slow"]
    bursts: bool
    network: Network | None = None

    @property
    def size(self) -> int:
        return len(_OF_EACH_WAVE) * len(self.amplitude) + len(_SHARED)

    def at(self, point: np.ndarray) -> Oscillators:
        own, shared = torch.from_numpy(point).split([self.size - len(_SHARED), len(_SHARED)])
        steps = [*own.reshape(len(_OF_EACH_WAVE), -1), *shared]
        units = (_OF_EACH_WAVE | _SHARED).items()
        change = {name: unit * step for (name, unit), step in zip(units, steps, strict=True)}
        bandwidth = self.bandwidth * change["bandwidth"].exp()
        saturation = 3 * bandwidth * change["saturation"].exp()
        saturation = saturation + 1j * self.bandwidth * change["shear"]
        rates = saturation - bandwidth + 1j * self.frequency * change["frequency"].exp()
        following = self.bandwidth * torch.complex(change["growth"], change["detuning"])
        coupling = following.diag()[..., None] * self.slow_index
        coupling[..., 0] += rates.diag()
        correlation = torch.eye(len(rates), dtype=rates.dtype)
        if self.network:
            coupling[..., 0] += change["coupling"] * (1 - correlation) * self.network.coupling
            correlation = _correlation(self.network.noise, change["correlation"].sigmoid())
        return Oscillators.of_waves(
            coupling,
            saturation,
            bandwidth.sqrt()[:, None] * torch.linalg.cholesky(correlation),
            self.amplitude * change["amplitude"].exp(),
            depth=self.bursts * (0.6 + float(change["depth"])),
            rate=self.bandwidth / 5 * float(change["rate"].exp()),
        )


def first_guess(family: Family, resonances: Sequence[complex], measure: Measure) -> Family:
    """The sharpest resonance sets the frequency. A wave far from it takes a harmonic beside it.

    A resonance's damping depends on the partition, so narrower lines are tried too.
    """
    base = min(resonances, key=np.angle)
    harmonics = [
        {1}
        if abs(ratio - 1) < _SAME_FREQUENCY
        else {max(1, math.floor(ratio)), max(1, math.ceil(ratio))}
        for ratio in (each.imag / base.imag for each in resonances)
    ]
    guesses = [
        replace(family, frequency=base.imag * torch.tensor(n).double(), bandwidth=-base.real / by)
        for n in itertools.product(*map(sorted, harmonics))
        for by in _NARROWINGS
    ]
    distances = _measured([x.at(np.zeros(x.size)) for x in guesses], measure, 0, _SHORTEST)
    return guesses[int(np.argmin(distances))]


def search(
    family: Family, measure: Measure, *, generations: int, seed: int, progress: bool
) -> tuple[float, Oscillators]:
    """The least distance, and its oscillators, by the evolution strategy CMA-ES."""
    strategy = CMA(np.zeros(family.size), 1.0, seed=seed, population_size=_POPULATION)
    # Runs grow longer as the candidates grow alike. Those of a generation share their noise.
    shares = _SHORTEST + (_LONGEST - _SHORTEST) * np.linspace(0, 1, generations) ** 2
    centres = [np.zeros(family.size)]
    for share in track(shares, "Tuning the oscillators", weights=list(shares), show=progress):
        points = [strategy.ask() for _ in range(_POPULATION)]
        distances = _measured(list(map(family.at, points)), measure, len(centres), share)
        strategy.tell(list(zip(points, distances, strict=True)))
        centres.append(np.mean([points[n] for n in np.argsort(distances)[: _POPULATION // 2]], 0))
    # The centres jitter, so means of the last few are better than any one. Early ones are safer.
    ends = np.unique((len(centres) * (1 - np.linspace(0, 1, _FINALISTS) ** 3)).astype(int).clip(1))
    finalists = [family.at(np.mean(centres[max(0, end - 5) : end], axis=0)) for end in ends]
    # Weaker waves are a worse closure, as the verdict will say, but better than one that blows up.
    for weakening in _MARGIN ** -np.arange(_MOST_WEAKENINGS + 1.0):
        weaker = [each._replace(amplitude=weakening * each.amplitude) for each in finalists]
        distances = _measured(weaker, measure, len(centres), _FINAL)
        for index in np.argsort(distances):
            stronger = weaker[index]._replace(amplitude=_MARGIN * weaker[index].amplitude)
            if max(distances[index], *_measured([stronger], measure, 0, _FINAL)) < math.inf:
                return distances[index], weaker[index]
    raise DivergenceError(
        "Every network of oscillators drove the balance equation to a singular solve. "
        "Take a smaller step, or more generations."
    )


def _measured(many: list[Oscillators], measure: Measure, seed: int, share: float) -> list[float]:
    return Workers().map(partial(_unless_it_diverges, measure, seed, share), many)


def _unless_it_diverges(measure: Measure, seed: int, share: float, each: Oscillators) -> float:
    try:
        return measure(each, seed, share)
    except DivergenceError:
        return math.inf


def _correlation(noise: Complex[Tensor, "wave wave"], strength: Tensor) -> Tensor:
    rows = noise / torch.linalg.vector_norm(noise, dim=1, keepdim=True)
    return strength * rows @ rows.mH + (1 - strength) * torch.eye(len(noise))
