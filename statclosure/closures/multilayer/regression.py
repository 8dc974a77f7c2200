"""Ridge regression from sums over blocks of a record, which are left out in turn."""

from collections.abc import Mapping
from functools import cache
from typing import Any, NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from statclosure.checks import as_numbers, require_choice
from statclosure.closures.multilayer.terms import FREE, GROUPS, LEFT_OUT
from statclosure.data.series.stretches import FOLDS
from statclosure.errors import InputError

# Ridges are relative to each predictor's own sum of squares. The least only keeps solves regular.
_LEAST_RIDGE, _RIDGES = 1e-13, (0.0, 1e-4, 1e-3, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 100.0)
# With this many samples for each coefficient, no ridge is worth its cross-validation.
_AMPLE = 2000

Coefficients = Float[Tensor, "*batch equation predictor"]
Ridges = dict[int, float]  # by group


def as_ridges(ridge: Any) -> Ridges:
    """From nothing, one number for all groups, or numbers by the names of some."""
    named = ridge if isinstance(ridge, Mapping) else dict.fromkeys(GROUPS, ridge)
    for name, value in named.items():
        require_choice(name, GROUPS, "group of ridge")
        if value is not None and ((number := as_numbers(value, "ridge")).ndim or number < 0):
            raise InputError(f"A ridge must be a number of at least 0, not {value!r}.")
    return {GROUPS[name]: float(value) for name, value in named.items() if value is not None}


class Fit(NamedTuple):
    coefficients: Coefficients
    covariance: Float[Tensor, "equation equation"]  # of the residuals
    held_out_variance: Float[Tensor, " equation"]


class BlockSums:
    """The sums of products of predictors and targets. Their size is free of the record's length."""

    def __init__(self, predictors: int, equations: int) -> None:
        self.predictors = predictors
        self.products = torch.zeros(FOLDS, *[predictors + equations] * 2, dtype=torch.float64)
        self.samples = 0

    def add(self, predictors: Tensor, targets: Tensor, fold: int) -> None:
        both = torch.cat([predictors, targets], dim=-1).double()
        self.products[fold] += (both.T @ both).cpu()
        self.samples += len(both)

    def parts(self, products: Tensor | None = None) -> tuple[Tensor, Tensor, Tensor]:
        """The sums for predictors with predictors, targets with predictors, and targets alone."""
        products = self.products.sum(dim=0) if products is None else products
        count = self.predictors
        return (
            products[..., :count, :count],
            products[..., count:, :count],
            products[..., count:, count:],
        )

    def penalties(self, groups: Int[Tensor, "equation predictor"], given: Ridges) -> Tensor:
        """For each coefficient: its group's ridge, or what predicts the left-out blocks best."""
        free = [group for group in groups.unique().tolist() if group > FREE and group not in given]
        if self.samples > _AMPLE * self.predictors:
            return _spread(groups, given)

        @cache  # The second round tries much of the first again.
        def error(tried: tuple[tuple[int, float], ...]) -> float:
            squares = self._held_out_squares(_spread(groups, dict(tried)))
            return float(squares.clamp_min(1e-300).log().sum())

        ridges = given | dict.fromkeys(free, 0.1)
        for group in 2 * free:
            options = (ridges | {group: each} for each in _RIDGES)
            ridges = min(options, key=lambda each: error(tuple(each.items())))
        return _spread(groups, ridges)

    def solve(self, penalties: Tensor, products: Tensor | None = None) -> Coefficients:
        gram, cross, _ = self.parts(products)
        scale = gram.diagonal().sqrt().clamp_min(1e-150)
        is_used = penalties.isfinite()
        rows = []
        for target, penalty, used in zip(cross / scale, penalties, is_used, strict=True):
            matrix = (gram / scale / scale[:, None]) * (used & used[:, None])
            matrix = matrix + (penalty.nan_to_num(posinf=1.0) + _LEAST_RIDGE).diag()
            rows.append(torch.linalg.solve(matrix, target * used))
        return torch.stack(rows) / scale

    def fit(self, coefficients: Coefficients, penalties: Tensor) -> Fit:
        covariance = self._residual_products(coefficients, self.products.sum(dim=0)) / self.samples
        return Fit(coefficients, covariance, self._held_out_squares(penalties) / self.samples)

    def _held_out_squares(self, penalties: Tensor) -> Float[Tensor, " equation"]:
        total = self.products.sum(dim=0)
        residuals = (
            self._residual_products(self.solve(penalties, total - x), x) for x in self.products
        )
        return torch.stack(list(residuals)).sum(dim=0).diagonal()

    @staticmethod
    def _residual_products(coefficients: Coefficients, products: Tensor) -> Tensor:
        weights = torch.cat([-coefficients, torch.eye(len(coefficients)).to(coefficients)], dim=1)
        return weights @ products @ weights.T


def _spread(groups: Tensor, ridges: Ridges) -> Tensor:
    penalties = torch.zeros(groups.shape, dtype=torch.float64)
    for group, ridge in (ridges | {LEFT_OUT: torch.inf}).items():
        penalties[groups == group] = ridge
    return penalties
