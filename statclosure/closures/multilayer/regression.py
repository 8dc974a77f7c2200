"""Ridge regression from sums over blocks of a record, which are left out in turn."""

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any, NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from statclosure.checks import as_numbers, require_choice
from statclosure.closures.multilayer.terms import FREE, FROM_LEADING, GROUPS, LEFT_OUT, TO_LEADING
from statclosure.data.series.stretches import FOLDS
from statclosure.errors import InputError

# Ridges are relative to each predictor's own sum of squares. The least only keeps solves regular.
_LEAST_RIDGE, _RIDGES = 1e-13, (0.0, 1e-4, 1e-3, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 100.0)
# With this many samples for each coefficient, no ridge is worth its cross-validation.
_AMPLE, _NUMBERS_AT_ONCE = 2000, 2**17

Coefficients = Float[Tensor, "*batch equation predictor"]
Ridges = dict[int, float]  # by group

LEADING_UNPENALISED = {TO_LEADING: 0.0, FROM_LEADING: 0.0}


def as_ridges(ridge: Any) -> Ridges:
    """From nothing, numbers by the names of groups, or one for all but the leading links."""
    usual = [name for name, group in GROUPS.items() if group not in LEADING_UNPENALISED]
    named = ridge if isinstance(ridge, Mapping) else dict.fromkeys(usual, ridge)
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

    def penalties(
        self,
        groups: Int[Tensor, "equation predictor"],
        given: Ridges,
        judge: Callable[[Tensor], float] | None = None,
    ) -> Tensor:
        """For each coefficient: its group's ridge, or that with the least error in left-out blocks.

        The error is that of one step, unless a `judge` of penalties gives another.
        """
        free = [group for group in groups.unique().tolist() if group > FREE and group not in given]
        if judge is None and self.samples > _AMPLE * self.predictors:
            return _spread(groups, given)

        @cache  # The second round tries much of the first again.
        def error(tried: tuple[tuple[int, float], ...]) -> float:
            penalties = _spread(groups, dict(tried))
            if judge:
                return judge(penalties)
            return float(self._held_out_squares(penalties).clamp_min(1e-300).log().sum())

        ridges = given | dict.fromkeys(free, 0.1)
        for group in 2 * free:
            options = (ridges | {group: each} for each in _RIDGES)
            ridges = min(options, key=lambda each: error(tuple(each.items())))
        return _spread(groups, ridges)

    def solve(self, penalties: Tensor, products: Tensor | None = None) -> Coefficients:
        gram, cross, _ = self.parts(products)
        scale = gram.diagonal().sqrt().clamp_min(1e-150)
        is_used = penalties.isfinite()
        gram, rows = gram / scale / scale[:, None], []
        # Equations are solved together, as far as their matrices are small.
        together = max(1, _NUMBERS_AT_ONCE // gram.numel())
        parts = (each.split(together) for each in (cross / scale, penalties, is_used))
        for targets, penalty, used in zip(*parts, strict=True):
            matrices = gram * (used[:, None] & used[..., None])
            matrices.diagonal(dim1=1, dim2=2).add_(penalty.nan_to_num(posinf=1.0) + _LEAST_RIDGE)
            rows.append(torch.linalg.solve(matrices, (targets * used)[..., None])[..., 0])
        return torch.cat(rows) / scale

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
