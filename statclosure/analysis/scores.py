"""Errors of a prediction against the truth."""

import numpy as np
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
