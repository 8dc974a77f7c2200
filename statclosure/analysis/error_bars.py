"""Checking error bars against misses, and widening them as far as the misses ask."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.floating]

BAND_WIDTH = 1.645  # of a 90% band, in standard errors to each side


def coverage(misses: Array, errors: Array, weights: Array | None = None) -> float:
    """The share of misses that lie within the 90% band of their standard errors."""
    return float(np.average(abs(misses) <= BAND_WIDTH * errors, weights=weights))


def excess_variance(misses: Array, known: Array, shape: Array, persistence: float = 1.0) -> float:
    """The multiple of `shape` that must join the `known` variances to explain the misses.

    It is the least that fits nearly as well as any, so that chance does not pass for an error.
    The likelihood is of absolute misses, so that one wild scenario does not set it. A miss may be
    NaN, and `persistence` of them count as one.
    """
    is_used = np.isfinite(misses)
    misses, known, shape = abs(misses[is_used]), known[is_used], shape[is_used]
    if not (misses.any() and shape.max() > 1e-100):
        return 0.0
    trials = np.r_[0, np.geomspace(1e-4, 30, 60)] * np.mean(misses**2) / shape.mean()
    widths = (np.sqrt(known + each * shape + 1e-200) for each in trials)
    costs = np.array([(np.log(x) + np.sqrt(np.pi / 2) * misses / x).sum() for x in widths])
    return float(trials[(costs <= costs.min() + 0.5 * persistence).argmax()])
