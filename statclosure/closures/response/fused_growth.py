"""A step of the exact moments in numpy, with its adjoint. The batch is the last axis.

`advance` takes the moments and the step's exponent, and gives the next moments and what `pull`
needs. `pull` takes the gradient of those, and gives the gradients of the moments and the exponent.
"""

from typing import Any

import numpy as np
import torch
from numpy import ndarray

from statclosure.closures.response.fluctuations import Covariances, Variances


class VarianceGrowth:
    def __init__(self, variances: Variances) -> None:
        self.memory, self.start = variances.memory, variances.variance
        identity = torch.eye(self.start.shape[1]).to(self.start)
        # As rows, for each of (mean_energy, drive, growth), and for each moment.
        self.exponent = variances.step * torch.cat([variances.growth, identity])
        self.feedback, self.to_variance, self.to_stress = (
            variances.weights,
            identity,
            identity[:, :0],
        )

    def advance(self, variance: ndarray, exponent: ndarray) -> tuple[ndarray, Any]:
        gain, relaxed = np.expm1(exponent), self.memory * variance
        return self.memory * (relaxed + gain + relaxed * gain), (gain, relaxed)

    def pull(self, gradient: ndarray, kept: Any) -> tuple[ndarray, ndarray]:
        gain, relaxed = kept
        grown = self.memory * (1 + gain) * gradient
        return self.memory * grown, grown * (1 + relaxed)


class CovarianceGrowth:
    def __init__(self, covariances: Covariances) -> None:
        equations, identity = covariances.equations, covariances.identity
        self.memory, self.start = covariances.memory, covariances.excess.flatten(1)
        self.exponent, self.feedback = covariances.exponent, equations.feedback.flatten(0, 1)
        self.to_variance = (identity[:, :, None] * equations.averaging).flatten(0, 1)
        self.to_stress = self.feedback[:, :-1]
        self.identity, self.turn = identity[..., None].numpy(), covariances.half_turn.numpy()

    def advance(self, excess: ndarray, exponent: ndarray) -> tuple[ndarray, Any]:
        one = self.identity
        exponent = exponent.reshape(shape := (len(one), len(one), -1))
        inner = one + exponent / 3
        outer = one + _product(exponent, inner) / 2
        propagator = _between(self.turn, one + _product(exponent, outer))
        relaxed = _product(one + self.memory * excess.reshape(shape), propagator)
        grown = self.memory * (_product(_transposed(propagator), relaxed) - one)
        return grown.reshape(excess.shape), (exponent, inner, outer, propagator, relaxed)

    def pull(self, gradient: ndarray, kept: Any) -> tuple[ndarray, ndarray]:
        exponent, inner, outer, propagator, relaxed = kept
        grown = self.memory * gradient.reshape(exponent.shape)
        excess = self.memory * _product(_product(propagator, grown), _transposed(propagator))
        series = _between(self.turn.T, _product(relaxed, grown + _transposed(grown)))
        of_outer = _product(_transposed(exponent), series) / 2
        rate = _product(series, _transposed(outer)) + _product(of_outer, _transposed(inner))
        rate += _product(_transposed(exponent), of_outer) / 3
        return excess.reshape(gradient.shape), rate.reshape(gradient.shape)


def _product(left: ndarray, right: ndarray) -> ndarray:
    return np.einsum("ikb,kjb->ijb", left, right)


def _transposed(matrices: ndarray) -> ndarray:
    return matrices.swapaxes(0, 1)


def _between(matrix: ndarray, matrices: ndarray) -> ndarray:
    return matrix.T @ (matrix @ matrices.reshape(len(matrix), -1)).reshape(matrices.shape)
