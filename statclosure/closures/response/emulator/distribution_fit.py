"""Fitting a distribution's shape to the kept members."""

import numpy as np
import scipy.linalg
import scipy.special
import torch
from jaxtyping import Float

from statclosure.analysis.scores import is_surely_less
from statclosure.closures.response.emulator.distribution import (
    FARTHEST,
    Climate,
    Distribution,
    Summary,
)
from statclosure.closures.response.emulator.ridge import Sums
from statclosure.closures.response.emulator.rows import Rows

Members = Float[np.ndarray, "member row cell"]

_SCORES, _EVEN_KNOTS, _FEWEST_IN_A_TAIL = np.linspace(-3.6, 3.6, 37), 28, 4
# A change of shape is looked for only in an output this small, with this many values in a cell.
_MOST_CELLS, _FEWEST_VALUES = 64, 2000
_JUDGED = np.array([0.02, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.98])
_PENALTIES = (1e-5, 1e-3, 1e-2, 1e-1, 1.0)
_COMPONENTS = 4


def fit_summary(summary: Summary, channels: np.ndarray, features: np.ndarray) -> None:
    """The leading components of the predicted channels, and of the controls' memory."""
    inputs, blocks = np.hstack([channels, features]), []
    for part in channels, features:
        variances, vectors = np.linalg.eigh(np.atleast_2d(np.cov(part.T)))
        is_used = variances > 1e-6 * variances[-1] + 1e-200
        blocks.append((vectors[:, is_used] / np.sqrt(variances[is_used]))[:, ::-1][:, :_COMPONENTS])
    centre, axes = inputs.mean(axis=0), scipy.linalg.block_diag(*blocks)
    components = (inputs - centre) @ axes
    ends = np.stack([components.min(axis=0), components.max(axis=0)])
    summary.keep(torch.float64, centre=centre, axes=axes, ends=ends)


def fit_distribution(
    distribution: Distribution,
    rows: Rows,
    values: Members,
    standardised: Members,
    left_out: Climate,
) -> None:
    """Keep the simplest shape that no other beats on scenarios that were left out."""
    low, high = np.nanmin(values, axis=(0, 1)), np.nanmax(values, axis=(0, 1))
    bounds = np.stack([np.where(low >= 0, 0, -np.inf), np.where(high <= 0, 0, np.inf)])
    none = np.empty(0)
    steady = _table(standardised) | {"slopes": none, "frame": none, "bounds": bounds}
    distribution.keep(torch.float64, **steady)
    if values.shape[-1] > _MOST_CELLS or np.isfinite(values).sum() < _FEWEST_VALUES * len(low):
        return
    frame = np.stack([np.nanmean(values, axis=(0, 1)), np.nanstd(values, axis=(0, 1)) + 1e-150])
    best, least = steady, _losses(distribution, rows, values, left_out, [none] * len(rows.folds))
    for members, place in (standardised, none), ((values - frame[0]) / frame[1], frame):
        table = _table(members) | {"frame": place, "bounds": bounds}
        slopes, *without = _slopes(rows, members, table, left_out.terms.numpy())
        distribution.keep(**table)
        losses = _losses(distribution, rows, values, left_out, without)
        if is_surely_less(losses, least) or (best is not steady and losses.sum() < least.sum()):
            best, least = table | {"slopes": slopes}, losses
    distribution.keep(**best)


def _table(members: Members) -> dict[str, np.ndarray]:
    """Knots at even normal scores, and for a small output at even values too, to resolve a gap."""
    ordered = np.sort(members.reshape(-1, members.shape[-1]).T)
    count = np.isfinite(ordered).sum(axis=1, keepdims=True)
    edge = np.minimum(_FEWEST_IN_A_TAIL, count // 8)
    ranks = (scipy.special.ndtr(_SCORES) * count).astype(int).clip(edge, count - 1 - edge)
    if len(ordered) <= _MOST_CELLS:
        ends = np.take_along_axis(ordered, ranks[:, [0, -1]], axis=1)
        even = [
            x.searchsorted(np.linspace(y[0], y[1], _EVEN_KNOTS))
            for x, y in zip(ordered, ends, strict=True)
        ]
        ranks = np.sort(np.hstack([ranks, np.clip(even, ranks[:, :1], ranks[:, -1:])]))
    knots = np.nan_to_num(np.take_along_axis(ordered, ranks, axis=1)).astype(float)
    levels = (ranks + 0.5) / count.clip(1)
    scores, tails = scipy.special.ndtri(levels), []
    for end, inner in (0, knots.shape[1] // 4), (-1, -1 - knots.shape[1] // 4):
        # Beyond the data a tail is Gaussian, with the slope that it had before.
        slope = abs(knots[:, end] - knots[:, inner]) / abs(scores[:, end] - scores[:, inner]).clip(
            0.1
        )
        tails.append(knots[:, end] + slope * ((FARTHEST if end else -FARTHEST) - scores[:, end]))
    levels = np.pad(levels, [(0, 0), (1, 1)], constant_values=[(0, 0), (0, 1)])
    return {"knots": np.c_[tails[0], knots, tails[1]], "levels": levels}


def _slopes(
    rows: Rows, members: Members, table: dict[str, np.ndarray], terms: np.ndarray
) -> list[np.ndarray]:
    """Regress the share of members below each knot: on all rows, then without each fold."""
    knots, levels = table["knots"], table["levels"]
    counts = np.isfinite(members).all(axis=-1).sum(axis=0).astype(float)
    parts = []
    for fold in rows.folds:
        shares = np.stack([_shares_below(members[:, fold, i], x) for i, x in enumerate(knots)], 1)
        parts.append(Sums.of(terms[fold], (shares - levels).reshape(len(fold), -1), counts[fold]))
    gram, cross = sum(x.gram for x in parts), sum(x.cross for x in parts)
    precision = 1 / (levels * (1 - levels) + 1e-3).ravel()

    def fitted(penalty: float, part: Sums | None = None) -> np.ndarray:
        prior = np.diag(np.r_[1e-12, np.full(len(terms.T) - 1, penalty)]) * counts.sum()
        return np.linalg.solve(
            gram + prior - (part.gram if part else 0), cross - (part.cross if part else 0)
        )

    def misfit(penalty: float) -> float:
        pairs = [(fitted(penalty, part), part) for part in parts]
        return sum(
            (x * (part.gram @ x - 2 * part.cross)).sum(axis=0) @ precision for x, part in pairs
        )

    penalty = min(_PENALTIES, key=misfit)
    return [fitted(penalty, part).reshape(-1, *knots.shape) for part in (None, *parts)]


def _shares_below(members: Float[np.ndarray, "member row"], knots: np.ndarray) -> np.ndarray:
    size = len(knots) + 1
    bins = np.arange(members.shape[1]) * size + knots.searchsorted(members)
    known = np.isfinite(members)
    counts = np.bincount(bins[known], minlength=members.shape[1] * size).reshape(-1, size)
    return counts.cumsum(axis=1)[:, :-1] / known.sum(axis=0).clip(1)[:, None]


def _losses(
    distribution: Distribution, rows: Rows, values: Members, climate: Climate, slopes: list
) -> np.ndarray:
    """For each fold, the pinball loss of the quantiles, with the tails counting in full."""
    scores, scale = torch.from_numpy(scipy.special.ndtri(_JUDGED)), np.nanstd(values, axis=(0, 1))
    losses = []
    for fold, each in zip(rows.folds, slopes, strict=True):
        distribution.keep(slopes=each)
        fold = fold[:: 1 + len(fold) * len(values) * len(scale) // 2**18]
        quantiles = distribution.quantiles(Climate(*(x[fold] for x in climate)), scores).numpy()
        misses = (values[:, fold, :, None] - quantiles) / (scale[:, None] + 1e-150)
        losses.append(
            np.nansum(misses * (_JUDGED - (misses < 0)) / np.sqrt(_JUDGED * (1 - _JUDGED)))
        )
    return np.array(losses)
