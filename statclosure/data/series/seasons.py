"""The seasonal cycle of a mean and of a spread. Values are NaN where they are missing."""

import numpy as np
import scipy.optimize
import scipy.special
import scipy.stats
import torch
from jaxtyping import Bool, Float
from torch import Tensor

Cells = Float[Tensor, "*batch time cell"]
Cycle = Float[Tensor, "wave cell"]

# A harmonic is believed if its square is this many times that of its standard error.
_CLEAR_SPREAD, _CLEAR_MEAN = 4.0, 8.0
SPREAD_HARMONICS, _MOST_HARMONICS, _FEWEST_YEARS, _BLOCKS = 3, 8, 3, 10


def seasonal_waves(year_fraction: Tensor, harmonics: int) -> Float[Tensor, "*time wave"]:
    """1, and then the cosine and sine of each harmonic of the year."""
    if not harmonics:  # ONNX cannot reshape an empty array.
        return torch.ones_like(year_fraction[..., None])
    turns = torch.arange(1, harmonics + 1, device=year_fraction.device)
    angle = 2 * torch.pi * year_fraction[..., None] * turns
    waves = torch.stack([angle.cos(), angle.sin()], dim=-1).flatten(-2)
    return torch.nn.functional.pad(waves, (1, 0), value=1.0)


def at_season(cycle: Cycle, year_fraction: Tensor) -> Cells:
    return seasonal_waves(year_fraction, len(cycle) // 2) @ cycle.to(year_fraction)


def regression(values: Cells, predictors: Float[Tensor, "time wave"]) -> Cycle:
    """Least squares for each cell, over the times at which it has values."""
    is_known = ~values.isnan()
    if is_known.all():
        inverse = torch.linalg.pinv(predictors.T @ predictors, rtol=1e-9, hermitian=True)
        return inverse @ (predictors.T @ values)
    products = (predictors[:, :, None] * predictors[:, None]).flatten(1)
    gram = (is_known.T.to(values) @ products).unflatten(1, 2 * predictors.shape[1:])
    # The ridge keeps a cycle tame in a season that is never observed.
    gram = gram + 1e-3 * gram[:, :1, :1] * torch.eye(gram.shape[1]).to(gram)
    mean = values.nanmean(dim=0)
    found = torch.linalg.solve(gram, (values - mean).nan_to_num().T @ predictors).T
    return torch.cat([found[:1] + mean, found[1:]])


def harmonics_of_mean(values: Cells, seasons: Tensor, least: int, per_year: float) -> int:
    """`least`, or more if the cycle has finer features that come back every year."""
    waves = seasonal_waves(seasons, least)
    changes = (values - waves @ regression(values, waves)).diff(dim=0)  # which have no trend
    most = min(_MOST_HARMONICS, int(per_year // 2))
    return max(least, _last_clear(changes, seasons[1:], most, _CLEAR_MEAN))


def seasonal_spread(anomalies: Cells, seasons: Tensor, per_year: float) -> Cycle | None:
    """The log of the standard deviation over its annual value, if it clearly has a cycle."""
    squares = anomalies.square()
    squares = squares / squares.nanmean(dim=0).clamp_min(1e-300)
    most = min(SPREAD_HARMONICS, int((per_year - 1) // 2))
    if not (harmonics := _last_clear(squares.sqrt(), seasons, most, _CLEAR_SPREAD)):
        return None
    waves = seasonal_waves(seasons, harmonics)
    log_variance = torch.zeros(waves.shape[1], squares.shape[1]).to(squares)
    for _ in range(12):  # Fisher scoring, in short steps since squares have heavy tails
        misfit = squares / (waves @ log_variance).clamp(-12, 12).exp() - 1
        log_variance += 0.5 * regression(misfit, waves).clamp(-1, 1)
    return relative(log_variance / 2)[0]


def recent_size(values: Cells) -> float:
    """How much larger they are of late than on the whole, if their size clearly has a trend."""
    if len(values) < 10 * _BLOCKS:
        return 1.0
    squares = np.array([float(x.square().nanmean()) for x in values.tensor_split(_BLOCKS)])
    if not (squares > 0).all():
        return 1.0
    line = scipy.stats.linregress(np.arange(1 - _BLOCKS, 1), np.log(squares))
    is_clear = line.pvalue < 0.01
    return float(
        np.clip(np.exp(line.intercept) / squares.mean(), 0.25, 4) ** 0.5 if is_clear else 1
    )


def relative(log_spread: Cycle) -> tuple[Cycle, Float[Tensor, " cell"]]:
    """A cycle of the log of a spread, over its root mean square in a year; and that."""
    annual = (2 * at_season(log_spread, torch.arange(48).double() / 48)).exp().mean(dim=0).sqrt()
    return torch.cat([log_spread[:1] - annual.log(), log_spread[1:]]), annual


def censored_fit(
    values: Cells,
    is_cut: Bool[Tensor, "time cell"],
    predictors: Float[Tensor, "time predictor"],
    waves: Float[Tensor, "time wave"],
) -> tuple[Float[Tensor, "predictor cell"], Cycle, float]:
    """The likeliest normal law, where a value that `is_cut` stands for any one below it.

    Its mean is linear in `predictors`, and the log of its spread in `waves`. The result has the
    coefficients of both, and the log likelihood.
    """
    first = regression(values, predictors)
    residuals = values - predictors @ first
    unit = residuals.square().nanmean(dim=0).sqrt()
    unit = unit.clamp_min(1e-6 * unit.max() + 1e-150)
    left, sizes, right = torch.linalg.svd(predictors / len(values) ** 0.5, full_matrices=False)
    used = sizes > 1e-7 * sizes[0]
    basis, count = (left[:, used] * len(values) ** 0.5).numpy(), int(used.sum())
    targets, known = (residuals / unit).nan_to_num().numpy(), ~values.isnan().numpy()
    cut, spreads = is_cut.numpy(), waves.numpy()

    def cost(flat: np.ndarray) -> tuple[float, np.ndarray]:
        free = flat.reshape(-1, targets.shape[1])
        log_spread = (spreads @ free[count:]).clip(-20, 20)
        score = (targets - basis @ free[:count]) * np.exp(-log_spread)
        costs, pull = score**2 / 2 + log_spread + np.log(2 * np.pi) / 2, score.copy()
        costs[cut] = -scipy.special.log_ndtr(score[cut])
        pull[cut] = _mean_below(score[cut])
        slopes = (
            -basis.T @ (known * pull * np.exp(-log_spread)),
            spreads.T @ (known * (~cut - pull * score)),
        )
        # A weak prior, without which a season of nothing but zeros has no likeliest law.
        prior = np.r_[np.full(count, 0.01), np.full(len(free) - count, 4.0)][:, None] * free
        total = (known * costs).sum() + (prior * free).sum() / 2
        return total / len(targets), (np.concatenate(slopes) + prior).ravel() / len(targets)

    start = np.zeros((count + waves.shape[1]) * values.shape[1])
    best = scipy.optimize.minimize(
        cost, start, jac=True, method="L-BFGS-B", options={"maxiter": 80}
    )
    free = torch.from_numpy(best.x).reshape(-1, values.shape[1])
    mean = first + (right[used].T / sizes[used]) @ free[:count] * unit
    log_spread = torch.cat([free[count : count + 1] + unit.log(), free[count + 1 :]])
    scaling = float((known & ~cut).sum(axis=0) @ unit.log().numpy())
    return mean, log_spread, -best.fun * len(targets) - scaling


def mean_below(limit: Tensor) -> Tensor:
    """The mean of the standard normal numbers that lie below `limit`."""
    return torch.from_numpy(_mean_below(limit.numpy()))


def _mean_below(limit: np.ndarray) -> np.ndarray:
    return -np.sqrt(2 / np.pi) / scipy.special.erfcx(-limit / np.sqrt(2))


def _last_clear(values: Cells, seasons: Tensor, most: int, clear: float) -> int:
    """The highest harmonic that stands out from its scatter between the years, or 0."""
    year = torch.nn.functional.pad((seasons.diff() < 0).cumsum(0), (1, 0))
    if most < 1 or year[-1] + 1 < _FEWEST_YEARS:
        return 0
    values, waves = (values - values.nanmean(dim=0)).nan_to_num(), seasonal_waves(seasons, most)
    sizes = year.bincount().tolist()
    pairs = zip(waves[:, 1:].split(sizes), values.split(sizes), strict=True)
    sums = torch.stack([wave.T @ part for wave, part in pairs]).unflatten(1, (most, 2))
    signal, noise = sums.mean(dim=0).square(), sums.var(dim=0) / len(sums)
    # Few years tell their own scatter poorly.
    is_clear = signal.sum((1, 2)) > clear * (1 + 4 / len(sums)) * noise.sum((1, 2))
    return int((is_clear * torch.arange(1, most + 1)).max())
