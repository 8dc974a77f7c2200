"""Errors of a prediction against the truth."""

import numpy as np
import scipy.special
import torch
from jaxtyping import Float
from numpy.typing import ArrayLike
from torch import Tensor


def response_error(predicted: ArrayLike, true: ArrayLike, equilibrium: ArrayLike) -> float:
    """‖prediction - truth‖ / ‖truth - equilibrium‖: 1 for a model that predicts no response."""
    response = np.linalg.norm(np.subtract(true, equilibrium))
    return float(np.linalg.norm(np.subtract(predicted, true)) / response) if response else np.nan


def relative_rms_error(predicted: ArrayLike, true: ArrayLike, scale: ArrayLike) -> float:
    """The root mean square of (prediction - truth) / scale."""
    return float(np.sqrt(np.mean(np.square(np.subtract(predicted, true) / np.asarray(scale)))))


def is_surely_less(errors: ArrayLike, others: ArrayLike, doubt: float = 0.01) -> bool:
    """Whether squared errors are below the `others`, case by case, by more than chance."""
    gains = np.log(np.add(others, 1e-300)) - np.log(np.add(errors, 1e-300))
    if len(gains) < 2 or not gains.mean() > 1e-9:
        return False
    margin = scipy.special.stdtrit(len(gains) - 1, 1 - doubt) / np.sqrt(len(gains))
    return bool(gains.mean() > margin * gains.std(ddof=1))


def defect(parameterized: Tensor, true: Tensor) -> Float[Tensor, ""]:
    """Q_T of the optimal-manifolds paper (3.4). Below 1, a manifold is a parameterizing one."""
    return (parameterized - true).abs().square().sum() / true.abs().square().sum()


def correlation(parameterized: Tensor, true: Tensor) -> Float[Tensor, " *batch"]:
    """c(t) of (3.6): 1 where the parameterization points the way of the truth."""
    lengths = torch.linalg.vector_norm(parameterized, dim=-1) * torch.linalg.vector_norm(
        true, dim=-1
    )
    return (parameterized * true.conj()).sum(dim=-1).real / lengths.clamp_min(1e-300)


def angle(parameterized: Tensor, true: Tensor) -> Float[Tensor, " *batch"]:
    """α(t) of (3.7)."""
    return correlation(parameterized, true).clamp(-1, 1).arccos()
