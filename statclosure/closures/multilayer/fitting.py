"""Empirical model reduction, with one pass over the record for each level."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from statclosure.closures.multilayer.constraints import constrained
from statclosure.closures.multilayer.horizon import hindcast_error
from statclosure.closures.multilayer.layers import Layers
from statclosure.closures.multilayer.regression import (
    LEADING_UNPENALISED,
    BlockSums,
    Fit,
    as_ridges,
)
from statclosure.closures.multilayer.terms import CROSS, SEASONAL
from statclosure.data.series.seasons import Cycle, recent_size, seasonal_spread
from statclosure.data.series.stretches import Piece, Stretch
from statclosure.workers import ALONE, Workers

# In the rule of Appendix A, R² may be this far from 1/2, or 2.6 standard errors if that is more.
_WHITE, _STANDARD_ERRORS = 0.01, 2.6
_ROUND_OFF, _SEASONAL_ROWS = 1e-14, 100_000


class LevelFitter:
    """Fits `layers` in place: `add` each stretch and then `end_pass`, until `is_done`.

    The last pass fits a level that is not kept. It tells how white the noise is.
    """

    def __init__(
        self,
        layers: Layers,
        *,
        levels: int | None,
        most_levels: int,
        ridge: Any,
        constraints: str,
        horizon: int | None,
    ) -> None:
        self.layers, self.levels, self.most_levels = layers, levels, most_levels
        self.ridge, self.constraints, self.is_done = as_ridges(ridge), constraints, False
        self.determinations: list[Float[Tensor, " variable"]] = []  # R² of each residual
        self._sums = BlockSums(layers.terms.count, layers.size)
        self._last: Fit | None = None
        self.horizon = horizon
        self._stretches: list[Stretch] = []  # kept only for hindcasts
        # Residuals of new data are larger than those that were fitted, and forecasts must know it.
        self._inflation = torch.ones(layers.size, dtype=torch.float64)
        layers.levels = 0

    def add(self, stretch: Stretch) -> None:
        values, seasons = (each.to(self.layers.main) for each in stretch[:2])
        if self._last is None:
            predictors, targets = self.layers.terms(values[:-1], seasons[:-1]), values.diff(dim=0)
            if self.horizon:
                self._stretches.append(Stretch(values.cpu(), seasons.cpu(), *stretch[2:]))
        else:
            state, residual = self.layers.unfold(values, seasons)
            predictors, targets = torch.cat([state, residual], dim=-1)[:-1], residual[1:]
        self._sums.add(predictors[: stretch.samples], targets[: stretch.samples], stretch.fold)

    def end_pass(self, workers: Workers = ALONE) -> None:
        products, samples = zip(
            *workers.gather((self._sums.products, self._sums.samples)), strict=True
        )
        self._sums.products, self._sums.samples = torch.stack(products).sum(dim=0), sum(samples)
        fit = self._fit_main(workers) if self._last is None else self._fit_hidden()
        if fit is None:
            self.is_done = True
            return
        self._last, size = fit, self.layers.size
        variance = fit.covariance.diagonal().clamp_min(1e-300)
        self._inflation *= (fit.held_out_variance / variance).clamp(1, 2).sqrt()
        variances, directions = torch.linalg.eigh(fit.covariance)
        self.layers.noise.copy_(
            self._inflation[:, None] * directions * variances.clamp_min(0).sqrt()
        )
        self._sums = BlockSums((self.layers.levels + 2) * size, size)

    def _fit_main(self, workers: Workers) -> Fit:
        sums, terms = self._sums, self.layers.terms
        if self.horizon:
            stretches = [each for some in workers.gather(self._stretches) for each in some]
            judge = partial(hindcast_error, sums, terms, stretches, self.horizon)
            penalties = sums.penalties(terms.groups, self.ridge, judge)
        else:
            penalties = sums.penalties(terms.groups, LEADING_UNPENALISED | self.ridge)
        is_free = self.constraints == "none"
        main = (
            sums.solve(penalties)
            if is_free
            else constrained(sums, penalties, terms, self.constraints)
        )
        self.layers.main.copy_(main)
        # The baseline: linear, with no seasons, no ridge and no hidden level.
        only_linear = torch.full_like(penalties, torch.inf)
        only_linear[:, : terms.size + 1] = 0
        self.inverse_model = sums.solve(only_linear)[:, : terms.size + 1]
        return sums.fit(main, penalties)

    def _fit_hidden(self) -> Fit | None:
        sums, size, levels = self._sums, self.layers.size, self.layers.levels
        is_own = torch.eye(size, dtype=torch.bool).repeat(1, levels + 2)
        penalties = sums.penalties(torch.where(is_own, SEASONAL, CROSS), self.ridge)
        fit = sums.fit(sums.solve(penalties), penalties)
        gram, cross, squares = sums.parts()
        increments = (squares - 2 * cross[:, -size:] + gram[-size:, -size:]).diagonal()
        is_exact = squares.diagonal() < _ROUND_OFF**2 * sums.samples
        determination = 1 - fit.held_out_variance * sums.samples / increments.clamp_min(1e-300)
        self.determinations.append(determination.where(~is_exact, 0.5))
        if self.levels is None:
            tolerance = max(_WHITE, _STANDARD_ERRORS / 2 / max(sums.samples, 1) ** 0.5)
            is_white = (self.determinations[-1] - 0.5).abs().max() < tolerance
            if is_white or levels == self.most_levels:
                return None
        elif levels == self.levels:
            return None
        self.layers.add_level(fit.coefficients)
        return fit


def fit_noise_cycle(cycle: Cycle, layers: Layers, pieces: Sequence[Piece], per_year: float) -> None:
    """Set the log of each noise's size by season, at the end of the record."""
    rows, noises, seasons = slice(-_SEASONAL_ROWS, None), [], []
    for piece in (each for each in pieces if len(each) > layers.levels + 1):
        values, season = (x.to(layers.main) for x in (piece[rows], piece.seasons[rows]))
        noises.append(layers.unfold(values, season)[1].cpu().double())
        seasons.append(piece.seasons[rows][: len(noises[-1])])
    cycle.zero_()
    for index, noise in enumerate(torch.cat(noises).split(1, dim=1)):
        if (found := seasonal_spread(noise, torch.cat(seasons), per_year)) is not None:
            cycle[: len(found), index].copy_(found[:, 0])
        cycle[0, index] += math.log(recent_size(noise))
