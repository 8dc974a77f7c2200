"""Long-run statistics of trajectories of shape (member, time, variable)."""

from collections.abc import Callable

import numpy as np
import scipy.signal
import torch
from jaxtyping import Float
from numpy.typing import NDArray
from torch import Tensor

Array = NDArray[np.floating]

# Small enough to stay linear over one leg of a run, and far above the rounding of float64.
_SEPARATION = 1e-7


def autocorrelation(runs: Array, lags: int) -> Array:
    """Of each variable at lags 0 to `lags`, pooled over members."""
    deviation, times = runs - runs.mean(axis=(0, 1)), runs.shape[1]
    power = (abs(np.fft.rfft(deviation, times + lags, axis=1)) ** 2).sum(axis=0)
    covariance = np.fft.irfft(power, times + lags, axis=0)[: lags + 1]
    covariance /= (times - np.arange(lags + 1))[:, None]
    return covariance / np.maximum(covariance[0], np.finfo(float).tiny)


def power_spectrum(runs: Array, interval: float) -> tuple[Array, Array]:
    """Frequencies, and Welch's density for each variable."""
    length = max(2, runs.shape[1] // 2)
    frequency, density = scipy.signal.welch(runs, 1 / interval, nperseg=length, axis=1)
    return frequency, density.mean(axis=0)


def distribution_error(runs: Array, truth: Array, bins: int = 40) -> Array:
    """For each variable, the share of the probability that is misplaced (total variation)."""
    errors = []
    for values, true in zip(runs.T, truth.T, strict=True):
        edges = np.r_[-np.inf, np.histogram_bin_edges(true, bins), np.inf]
        ours, theirs = (np.histogram(x, edges)[0] / x.size for x in (values, true))
        errors.append(abs(ours - theirs).sum() / 2)
    return np.array(errors)


def run_with_lyapunov(
    advance: Callable[[Tensor], Float[Tensor, "2 *batch time state"]],
    start: Float[Tensor, "*batch state"],
    *,
    leg: float,
    legs: int,
) -> tuple[Float[Tensor, "*batch time state"], Float[Tensor, " *batch"]]:
    """A run and each member's leading Lyapunov exponent, from a twin that is drawn back in.

    `advance` takes the members and their twins through one `leg` of time. The first fifth of the
    legs is left out of both results.
    """
    size = _SEPARATION * (1 + start.norm(dim=-1, keepdim=True))
    state, offset, pieces, growth = start, torch.linspace(1, 2, start.shape[-1]).to(start), [], []
    for _ in range(legs):
        offset = size * offset / offset.norm(dim=-1, keepdim=True)
        states, twins = advance(torch.stack([state, state + offset]))
        state, offset = states[..., -1, :], twins[..., -1, :] - states[..., -1, :]
        offset = offset + 1e-9 * size  # Twins that have met must be able to part again.
        pieces.append(states)
        growth.append((offset.norm(dim=-1) / size[..., 0]).log())
    return torch.cat(pieces[legs // 5 :], dim=-2), torch.stack(growth[legs // 5 :]).mean(
        dim=0
    ) / leg
