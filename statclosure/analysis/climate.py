"""Long-run statistics of trajectories of shape (member, time, variable)."""

import numpy as np
import scipy.signal
from numpy.typing import NDArray

Array = NDArray[np.floating]

_POOLED_SITES = 16
_AT_REST = 1e-7  # of the size of a state


def autocorrelation(runs: Array, lags: int) -> Array:
    """Of each variable at lags 0 to `lags`, pooled over members."""
    deviation, times = runs - runs.mean(axis=(0, 1)), runs.shape[1]
    power = (abs(np.fft.rfft(deviation, times + lags, axis=1)) ** 2).sum(axis=0)
    covariance = np.fft.irfft(power, times + lags, axis=0)[: lags + 1]
    covariance /= (times - np.arange(lags + 1))[:, None]
    return covariance / np.maximum(covariance[0], np.finfo(float).tiny)


def power_spectrum(runs: Array, interval: float, length: int) -> tuple[Array, Array]:
    """Frequencies, and Welch's density for each variable from segments of `length`."""
    length = min(length, runs.shape[1])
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


def energy_spectrum(fields: Array) -> Array:
    """The mean square of a periodic field that each wavenumber carries, from 0 on."""
    powers = [(abs(np.fft.rfft(each, norm="forward")) ** 2).mean(axis=0) for each in fields]
    power = np.mean(powers, axis=0)
    power[1 : (fields.shape[-1] + 1) // 2] *= 2
    return power


def sojourns(runs: Array, threshold: float) -> Array:
    """For one variable of shape (member, time), the samples between its switches of sides.

    It switches when it passes +threshold after -threshold, or the other way round.
    """
    lengths = []
    for run in runs:
        (beyond,) = np.nonzero(abs(run) > threshold)
        lengths.append(np.diff(beyond[1:][np.diff(run[beyond] > 0)]))
    return np.concatenate(lengths)


def norms(runs: Array) -> Array:
    return np.sqrt(np.einsum("...i,...i", runs, runs))


def pooled(fields: Array) -> Array:
    """Some sites of a homogeneous field, as further members of a single variable."""
    some = fields[..., :: -(-fields.shape[-1] // _POOLED_SITES)]
    return some.transpose(0, 2, 1).reshape(-1, fields.shape[1], 1)


class Climate:
    """The statistics of true runs, against which others are scored.

    Args:
        lags: the last lag of the autocorrelation; by default a twentieth of a run.
        homogeneous: whether the variables are the sites of a ring, all alike.
        by_site: whether each site of such a ring must have the mean and the spread by itself.
    """

    def __init__(
        self,
        truth: Array,
        *,
        lags: int | None = None,
        homogeneous: bool = False,
        by_site: bool = False,
    ) -> None:
        self.by_site = by_site
        self.homogeneous, self.lags = homogeneous, lags or max(1, truth.shape[1] // 20)
        self.norms, self.spectrum = norms(truth), energy_spectrum(truth) if homogeneous else None
        self.truth = pooled(truth) if homogeneous else truth
        self.memory = autocorrelation(self.truth, self.lags)
        self.mean, self.std = self.truth.mean(axis=(0, 1)), self.truth.std(axis=(0, 1)).clip(1e-12)
        # A variable at rest has no scale of its own, and neither a distribution nor a memory.
        size = max(float(self.norms.mean()), 1e-12)
        self.varies = self.std > _AT_REST * size
        widest = self.std.max() if self.varies.any() else size
        self.scale = np.where(self.varies, self.std, widest)

    def std_noise(self) -> float:
        """The `std_error` that sampling alone would give, from the truth's two halves."""
        first, second = (x.std(axis=(0, 1)) for x in np.array_split(self.truth, 2, axis=1))
        return float(np.max(abs(first - second) / self.scale) / 2**0.5)

    def errors(self, runs: Array) -> dict[str, float]:
        """Those of the worst variable, and those of the norm of the state."""
        length, ours = norms(runs), pooled(runs) if self.homogeneous else runs
        each = runs if self.by_site else ours
        # A norm that hardly varies, as on a circle, must not turn round-off into an error.
        wobble = max(self.norms.std(), 0.01 * self.norms.mean())
        errors = {
            "mean_error": abs(each.mean(axis=(0, 1)) - self.mean) / self.scale,
            "std_error": abs(each.std(axis=(0, 1)) - self.std) / self.scale,
            "distribution_error": self.varies * distribution_error(ours, self.truth),
            "autocorrelation_error": self.varies
            * abs(autocorrelation(ours, self.lags) - self.memory),
            "norm_mean_error": abs(length.mean() / self.norms.mean() - 1),
            "norm_std_error": abs(length.std() - self.norms.std()) / wobble,
        }
        if self.spectrum is not None:
            misplaced = abs(energy_spectrum(runs) - self.spectrum).sum() / 2
            errors["spectrum_error"] = misplaced / self.spectrum.sum()
        return {name: float(np.max(error)) for name, error in errors.items()}
