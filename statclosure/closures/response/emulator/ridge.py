"""Ridge regression on groups of terms, each shrunk as far as the evidence asks."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.linalg
from jaxtyping import Float

# Each column is a term: a combination of the features.
Terms = Float[np.ndarray, "feature term"]

_ROUNDS, _NEGLIGIBLE, _FLAT = 30, 1e-4, 1e6


@dataclass(frozen=True)
class Sums:
    """Weighted sums over rows, which are all that a regression needs of them."""

    gram: Float[np.ndarray, "feature feature"]
    cross: Float[np.ndarray, "feature *channel"]
    squares: Float[np.ndarray, " *channel"]
    rows: float

    @classmethod
    def of(cls, features: np.ndarray, values: np.ndarray, weights: np.ndarray) -> Self:
        weighted = features.T * weights
        return cls(weighted @ features, weighted @ values, weights @ values**2, (weights > 0).sum())

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(
            *(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True))
        )

    def channel(self, index: int) -> "Sums":
        return Sums(self.gram, self.cross[:, index], self.squares[index], self.rows)

    def misfit(self, weights: np.ndarray) -> float:
        left = self.squares - 2 * weights @ self.cross + weights @ self.gram @ weights
        return float(max(left, 1e-10 * self.squares, 1e-200))


@dataclass(frozen=True)
class Ridge:
    """Terms, each scaled to its prior size over that of the noise."""

    terms: Terms
    noise: float  # the variance of an independent row of weight 1

    @classmethod
    def learn(cls, sums: Sums, free: Terms, groups: list[Terms], caution: float) -> Self:
        """MacKay's iteration for each group's size. `caution` rows count as one observation."""
        terms = np.hstack([free, *groups])
        group = np.repeat(np.arange(1 + len(groups)), [x.shape[1] for x in (free, *groups)])
        gram, cross = terms.T @ sums.gram @ terms, terms.T @ sums.cross
        traces = np.bincount(group, gram.diagonal(), 1 + len(groups)) + 1e-200
        # The weight of each group's data over that of its prior.
        strength, noise = np.r_[_FLAT, np.full(len(groups), 1e3)], sums.misfit(0 * sums.cross)
        for _ in range(_ROUNDS):
            used = strength[group] > _NEGLIGIBLE
            sizes = np.sqrt(strength / traces)[group[used]]
            scaled = sizes[:, None] * gram[np.ix_(used, used)] * sizes
            inverse = scipy.linalg.inv(
                scaled + np.eye(len(sizes)), assume_a="pos", check_finite=False
            )
            found = inverse @ (sizes * cross[used])
            learned = np.bincount(group[used], 1 - inverse.diagonal(), len(strength))
            misfit = sums.misfit(terms[:, used] @ (sizes * found))
            noise = misfit / max(sums.rows / caution - learned.sum(), 1.0)
            change = np.bincount(group[used], found**2, len(strength)) / noise / learned.clip(1e-12)
            strength[1:] = (strength * change)[1:].clip(0, 1e11)
        return cls(terms[:, used] * sizes, noise)

    def solve(self, sums: Sums) -> Float[np.ndarray, " feature"]:
        return self.terms @ scipy.linalg.cho_solve(
            (self._root(sums), False), self.terms.T @ sums.cross
        )

    def error(self, sums: Sums, feature: int) -> float:
        """The standard error of one feature's weight."""
        spread = scipy.linalg.solve_triangular(self._root(sums), self.terms[feature], trans="T")
        return float(np.sqrt(self.noise * spread @ spread))

    def departures(self, sums: Sums, count: int, random: np.random.Generator) -> np.ndarray:
        """Changes of the weights, whose squared effects sum to the posterior's variance."""
        size = self.terms.shape[1]
        mixing = np.linalg.qr(random.standard_normal((max(size, count), count)))[0][:size]
        draws = scipy.linalg.solve_triangular(self._root(sums), mixing)
        return self.terms @ draws * np.sqrt(self.noise * max(1, size / count))

    def _root(self, sums: Sums) -> np.ndarray:
        gram = self.terms.T @ sums.gram @ self.terms
        return scipy.linalg.cholesky(gram + np.eye(len(gram)), check_finite=False)
