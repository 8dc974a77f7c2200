"""Runs that wander as the real ones do, made from stretches of the real ones."""

import numpy as np
import scipy.spatial
import scipy.special
import torch
from jaxtyping import Float
from torch import Tensor

from statclosure.closures.closure import seeded
from statclosure.closures.response.fitted import Fitted

_MOST_VALUES, _MOST_ROWS = 2**23, 2**17
_STRETCH, _NEIGHBOURS, _COMPONENTS = 24, 8, 3
# How much a mismatch of the season, or of the response, counts against one of the state.
_SEASON_WEIGHT, _RESPONSE_WEIGHT = 100.0, 3.0
# Under another response a score means something else: another well, perhaps. So a run leaves it.
_ASTRAY = 0.3


class Variability(Fitted):
    """A library of real runs, as normal scores within their own predicted distributions.

    A new run follows a stretch of the library, and then goes on from a similar moment elsewhere in
    it. So it keeps the persistence, the patterns and the links among outputs of the real runs.
    """

    scores: Tensor  # (moment, cell), for all outputs side by side
    follows: Tensor  # (moment,): whether the next moment is of the same run
    states: Tensor  # (moment, component): the leading components of the scores
    settings: Tensor  # (moment, setting): the season and the response, as far as they must match

    def learn(self, scores: np.ndarray, runs: np.ndarray, settings: np.ndarray) -> None:
        """From moments in order, where `runs` stays the same while one run goes on."""
        random = np.random.default_rng(0)
        for column in scores.T:
            known = np.isfinite(column)
            # Ranks make the scores exactly normal. An output that a run lacks is borrowed.
            ranks = np.lexsort([random.random(known.sum()), column[known]]).argsort()
            column[known] = normal = scipy.special.ndtri((ranks + 0.5) / max(1, len(ranks)))
            column[~known] = np.resize(normal, (~known).sum())
        # The step before tells which way an oscillation is going.
        values = torch.from_numpy(np.hstack([scores, np.roll(scores, 1, axis=0) / 2]))
        with seeded(0):
            states = values @ torch.svd_lowrank(values, min(_COMPONENTS, *values.shape), niter=4)[2]
        self.keep(torch.float16, scores=scores)
        self.keep(torch.bool, follows=np.r_[runs[1:] == runs[:-1], False])
        self.keep(torch.float32, states=states / states[:, 0].std(), settings=settings)

    def forward(
        self, settings: Float[np.ndarray, "step setting"], members: int, random: np.random.Generator
    ) -> Float[Tensor, "member step"]:
        """The moment of the library that each member is at, step by step."""
        follows, states, own = (x.cpu().numpy() for x in (self.follows, self.states, self.settings))
        moment = self._starts(own, settings[0], members, random)
        departures = np.flatnonzero(follows) if follows.any() else np.arange(len(follows)) - 1
        tree = scipy.spatial.KDTree(np.hstack([states, own])[departures])
        path, count = [moment], min(_NEIGHBOURS, len(departures))
        # Days of the year differ a little among years, and that is no reason to leave.
        allowed = np.maximum(_ASTRAY, np.quantile(abs(np.diff(own, axis=0)), 0.5, axis=0))
        for setting in settings[:-1]:
            moment = moment.copy()
            is_astray = (abs(own[moment] - setting) > allowed).any(axis=1)
            is_due = ~follows[moment] | (random.random(members) < 1 / _STRETCH)
            jumps = np.flatnonzero(is_due | is_astray)
            sought = np.hstack([states[moment[jumps]], np.tile(setting, (len(jumps), 1))])
            distances, near = tree.query(sought, [*range(1, count + 1)])
            # A small library has few moments of each season, and the others are far away.
            choices = (distances < distances[:, :1] + _SEASON_WEIGHT / 10).sum(axis=1)
            moment[jumps] = departures[near[np.arange(len(jumps)), random.integers(choices)]]
            path.append(moment := moment + 1)
        return torch.from_numpy(np.stack(path, axis=1))

    @staticmethod
    def _starts(
        own: np.ndarray, setting: np.ndarray, members: int, random: np.random.Generator
    ) -> np.ndarray:
        distances = np.linalg.norm(own - setting, axis=1)
        near = np.flatnonzero(distances <= distances.min() + _ASTRAY)
        return np.resize(random.permutation(near), members)


def settings_of(seasons: np.ndarray, response: np.ndarray) -> np.ndarray:
    """From the harmonics of the season, and the response if the distribution's shape follows it."""
    return np.hstack([_SEASON_WEIGHT * seasons[:, 1:3], _RESPONSE_WEIGHT * response])


def chosen_moments(
    is_known: Float[np.ndarray, "member row"], scenario: np.ndarray, cells: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The members, rows and runs of as many moments as a library holds, first members first."""
    members, rows = (
        x[: max(2, min(_MOST_ROWS, _MOST_VALUES // cells))] for x in is_known.nonzero()
    )
    is_new = (np.diff(rows) != 1) | (np.diff(scenario[rows]) != 0)
    return members, rows, np.r_[0, is_new.cumsum()]
