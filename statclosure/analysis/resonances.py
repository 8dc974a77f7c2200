"""Ruelle-Pollicott resonances of a series, from a Markov matrix on a Voronoi partition."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.cluster.vq
import scipy.spatial
from numpy.typing import ArrayLike, NDArray

from statclosure.analysis.climate import autocorrelation
from statclosure.checks import as_count, as_numbers, as_positive
from statclosure.errors import InputError

Array = NDArray[np.floating]

MOST_CELLS, _USUAL_CELLS, _FEWEST_CELLS = 2000, 400, 4
_VISITS, _CLUSTERED = 20, 50  # transitions that a cell needs; points of which its centre is made


@dataclass(frozen=True)
class Resonances:
    """Rates λ, slowest decay first, without the 0 of the stationary density.

    The autocorrelation of each variable is the sum of weights * exp(λ t). `centres` are those of
    the cells, in standard deviations. `delay` and `lag` count samples, which are `interval` apart.
    """

    values: NDArray[np.complexfloating]
    weights: NDArray[np.complexfloating]
    centres: Array
    interval: float
    lag: int
    delay: int

    def autocorrelation(self, time: ArrayLike) -> Array:
        return (np.exp(np.multiply.outer(time, self.values)) @ self.weights).real

    def power_spectrum(self, frequency: ArrayLike) -> Array:
        """The one-sided density, as a share of the variance: a Lorentzian for each resonance."""
        turning = 2 * np.pi * np.asarray(frequency)[..., None]
        return (-4 * self.values / (self.values**2 + turning**2) @ self.weights).real

    def dominant(self, variable: int = 0) -> complex:
        """The one that carries most of a variable's variance over one lag."""
        kept = abs(self.weights[:, variable]) * np.exp(self.values.real * self.lag * self.interval)
        value = self.values[np.argmax(kept * (1 + (self.values.imag != 0)))]
        return complex(value.real, abs(value.imag))

    def distance(self, other: "Resonances") -> Array:
        """From each resonance to the nearest of `other`, as a share of its size."""
        return abs(self.values[:, None] - other.values).min(axis=1) / abs(self.values)


def resonances(
    series: ArrayLike | Sequence[ArrayLike],
    interval: float = 1.0,
    *,
    cells: int | None = None,
    lag: int | None = None,
    delay: int | None = None,
    seed: int = 0,
) -> Resonances:
    """Find the rates at which a series oscillates and forgets: its Ruelle-Pollicott resonances.

    Args:
        series: a (time, variable) array, or a list of such records.
        interval: the time between samples.
        cells: the number of regions among which the states are divided; by default the square root
            of the length, and at most 400.
        lag: the samples in one transition; by default until an autocorrelation is down to a half.
            Frequencies above half a cycle in a lag are folded back.
        delay: if not 0, the variables this many samples earlier join the state. By default one
            variable that oscillates gets a quarter of its period, since it has no phase by itself.
        seed: the source of the cells' first centres.

    Returns:
        An object with the complex rates as `values`, slowest decay first, and the methods
        `dominant(variable)`, `autocorrelation(time)` and `power_spectrum(frequency)`.
    """
    records = standardised(series)
    longest, size = max(records, key=len), records[0].shape[1]
    memory = autocorrelation(longest[None], len(longest) // 4)
    if delay is None:
        delay = _first(memory < 0) if size == 1 and _oscillates(memory[:, 0]) else 0
    lag = as_count(_first(memory < 0.5) if lag is None else lag, "lag")
    span = lag + as_count(delay, "delay", minimum=0)
    transitions = sum(max(len(each) - span, 0) for each in records)
    usual = int(np.clip(min(transitions**0.5, transitions / _VISITS), _FEWEST_CELLS, _USUAL_CELLS))
    cells = as_count(usual if cells is None else cells, "cells", minimum=2)
    if cells > MOST_CELLS:
        raise InputError(f"cells must be at most {MOST_CELLS}, not {cells}.")
    if transitions < _VISITS * cells:
        raise InputError(
            f"The series has {sum(map(len, records)):,} times, but {cells} cells at a lag of {lag} "
            f"need {_VISITS * cells + span * len(records):,}. Take fewer cells or a shorter lag."
        )
    records = [embedded(each, delay) for each in records if len(each) > span]
    centres = _centres(np.concatenate(records), cells, seed)
    tree = scipy.spatial.KDTree(centres)
    labels = [tree.query(each)[1] for each in records]
    counts = np.zeros((len(centres),) * 2)
    for each in labels:
        np.add.at(counts, (each[:-lag], each[lag:]), 1)
    sums = np.zeros((len(centres), size))
    np.add.at(sums, np.concatenate(labels), np.concatenate(records)[:, :size])
    means = sums / np.bincount(np.concatenate(labels), minlength=len(centres)).clip(1)[:, None]
    multipliers, weights = _spectrum(counts, means)
    values = np.log(multipliers) / (lag * as_positive(interval, "interval"))
    return Resonances(values, weights, centres, interval, lag, delay)


def standardised(series: ArrayLike | Sequence[ArrayLike]) -> list[Array]:
    """Records of shape (time, variable), with a mean of 0 and a variance of 1 together."""
    several = np.ndim(series[0]) == 2 if len(series) else False  # type: ignore[index,arg-type]
    given = [as_numbers(each, "series") for each in (series if several else [series])]  # type: ignore[union-attr]
    records = [each[:, None] if each.ndim == 1 else each for each in given]
    if any(each.ndim != 2 or each.shape[1] != records[0].shape[1] for each in records):
        raise InputError("Each record must have shape (time, variable), with the same variables.")
    every = np.concatenate(records)
    if not every.size or not np.ptp(every, axis=0).all():
        raise InputError("A variable that never changes has no resonances.")
    mean, std = every.mean(axis=0), every.std(axis=0)
    return [(each - mean) / std for each in records]


def embedded(record: Array, delay: int) -> Array:
    return np.hstack([record[delay:], record[:-delay]]) if delay else record


def _first(holds: NDArray[np.bool_]) -> int:
    """The first lag at which it holds for some variable; or else the last."""
    return max(1, int(np.r_[holds[:-1].any(axis=1), True].argmax()))


def _oscillates(memory: Array) -> bool:
    """Whether the autocorrelation swings below zero soon after it first crosses it."""
    return bool(memory[: 3 * _first(memory[:, None] < 0) + 1].min() < -0.15)


def _centres(points: Array, cells: int, seed: int) -> Array:
    generator = np.random.default_rng(as_count(seed, "seed", minimum=0))
    some = points[generator.permutation(len(points))[: _CLUSTERED * cells]]
    distinct = generator.permutation(np.unique(some, axis=0))
    with warnings.catch_warnings(action="ignore"):  # An empty cell is dropped later.
        return scipy.cluster.vq.kmeans2(some, distinct[:cells], iter=25, minit="matrix")[0]


def _spectrum(counts: Array, means: Array) -> tuple[NDArray[np.complexfloating], ...]:
    """The Markov matrix's eigenvalues but the first, and their share of each autocorrelation."""
    while not (left := counts.any(axis=1)).all():  # A cell may be seen only at a record's end.
        counts, means = counts[left][:, left], means[left]
    visits = counts.sum(axis=1, keepdims=True)
    multipliers, right = np.linalg.eig(counts / visits)
    share = visits / visits.sum()
    weights = (right.T @ (share * means)) * np.linalg.lstsq(right, means.astype(complex))[0]
    order = np.lexsort((-multipliers.imag, -abs(multipliers)))
    order = order[(order != abs(multipliers - 1).argmin()) & (abs(multipliers[order]) > 1e-8)]
    if not len(order):
        raise InputError("The series has no memory from one cell to the next at this lag.")
    return multipliers[order].astype(complex), weights[order]
