"""A response closure's standard errors, learned from its misses on validation scenarios."""

from typing import Any

import numpy as np
import scipy.optimize
import scipy.signal
import torch
import xarray as xr
from jaxtyping import Float
from torch import Tensor

from statclosure.analysis.error_bars import excess_variance
from statclosure.closures.response.fitted import Fitted
from statclosure.data.response.statistics import QUANTITIES

Causes = Float[np.ndarray, "scenario time cause"]
Columns = Float[np.ndarray, "scenario time site"]

# A fit to n scenarios keeps about this many nths of their sampling variance as its own error.
_KEPT_NOISE = 2.0
_LASTING = 0.1  # the share of a run for which a miss persists


class ErrorBars(Fitted):
    """A squared error is a sum of causes: recent forcing, damping, changes, and the start."""

    weights: Tensor  # (cause, column); none in a checkpoint from before error bars
    largest: Tensor  # (cause,): in validation. Beyond it, an error grows with the square.
    steps: Tensor  # of a validation run, which set how long a cause is remembered

    def causes(self, drive: np.ndarray, dampings: int, scales: np.ndarray) -> Causes:
        """At each step, from the drive over it, and the two scales of each start."""
        drive, steps = np.pad(drive[..., :-1], [(0, 0), (1, 0), (0, 0)]), float(self.steps)
        kept = np.exp(-10 / steps)

        def recent(values: np.ndarray) -> np.ndarray:
            return scipy.signal.lfilter([1 - kept], [1, -kept], values, axis=1)

        pushes = np.concatenate([drive, drive - recent(drive)], axis=-1) ** 2
        groups = np.add.reduceat(
            pushes, np.add.outer([0, drive.shape[-1]], [0, dampings]).ravel(), -1
        )
        fading = np.exp(-np.outer(np.arange(drive.shape[1]) / steps, [20, 4]))
        starts = fading[:, :, None] * (scales[:, None, None] - 1) ** 2
        still = np.ones_like(groups[..., :1])
        return np.concatenate([still, recent(groups), starts.reshape(*groups.shape[:2], -1)], -1)

    def forward(self, causes: Causes) -> Float[np.ndarray, "scenario time column"]:
        beyond = np.maximum(1, causes / self.largest.cpu().numpy())
        return np.sqrt((causes * beyond) @ self.weights.cpu().numpy())

    def learn(self, causes: Causes, columns: list[tuple[Columns, Columns]], scenarios: int) -> None:
        """From the misses and the truth's noise in each column, at one site or many alike."""
        largest = causes.max(axis=(0, 1)) + 1e-30
        weights = [_weights(causes / largest, *each, scenarios) / largest for each in columns]
        self.keep(torch.float32, weights=np.transpose(weights), largest=largest)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *others: Any) -> None:
        for name in self._buffers:
            state.setdefault(prefix + name, torch.empty(0))
        super()._load_from_state_dict(state, prefix, *others)


def misses_of(
    prediction: xr.Dataset, truth: xr.Dataset, is_ring: bool, is_uniform: bool, important: list[int]
) -> tuple[list[tuple[Columns, Columns]], tuple[float | None, float | None]]:
    """The columns of mean, variance and energy; and the mean's response error, with its noise."""
    truth = truth.assign_coords({x: prediction[x] for x in ("scenario", "site")})
    columns, overall = [], []
    for name in (each for each in QUANTITIES if each in prediction):
        miss = prediction[name] - truth[name]
        noise = _pooled_noise(truth, name).broadcast_like(miss).reindex_like(miss)
        pair = np.stack([x.transpose(*miss.dims).values for x in (miss, noise)])
        pair = pair.reshape(*pair.shape[:3], -1)
        if name == "mean":
            response = prediction[name] - miss - prediction["equilibrium_mean"]
            pair = pair.mean(axis=-1, keepdims=True) if is_uniform else pair
            sites = important or slice(None)
            size = float((response.isel(site=sites) ** 2).mean()) ** 0.5
            squares = (float((x[..., sites] ** 2).mean()) for x in pair)
            overall = [each**0.5 / size if size else None for each in squares]
        is_pooled = name == "mean" and is_ring
        columns += [(x[0], x[1]) for x in np.split(pair, 1 if is_pooled else pair.shape[-1], -1)]
    return columns, (overall[0], overall[1] or None)


def _pooled_noise(truth: xr.Dataset, name: str) -> xr.DataArray:
    """One scenario's own estimate is so rough that its luck would pass for the model's error."""
    if f"{name}_error" not in truth:
        return xr.DataArray(0.0)
    members = truth.get("members", 1)
    squares = (truth[f"{name}_error"] ** 2 * members).broadcast_like(truth[name])
    return (squares.mean(["scenario", "time"]) / members) ** 0.5


def _weights(causes: Causes, misses: Columns, noise: Columns, scenarios: int) -> np.ndarray:
    rows, sites = causes.reshape(-1, causes.shape[-1]), misses.shape[-1]
    squares, known = ((x**2).mean(axis=-1).ravel() for x in (misses, noise))
    # Each cause keeps a share of an even guess, since a few scenarios may not show it.
    even = np.r_[0.1, np.ones(rows.shape[1] - 1)]
    even *= (unit := squares.mean() + 1e-30) / (rows @ even).mean()
    weights = even
    for _ in range(3):  # A large square is as uncertain as it is large.
        size = rows @ weights + known + 0.01 * unit
        weights = scipy.optimize.nnls(rows / size[:, None], (squares - known) / size)[0]
        weights = weights + 0.1 * even * (rows @ weights).mean() / unit
    shape = np.repeat(rows @ weights, sites)
    lasting = _LASTING * misses.shape[1] * sites
    weights = weights * excess_variance(misses.ravel(), noise.ravel() ** 2, shape, lasting)
    return weights + even / unit * known.mean() * _KEPT_NOISE / scenarios
