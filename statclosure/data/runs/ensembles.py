"""What is kept of a scenario's members: their moments, and a few of them whole."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from statclosure.data.grids import Grid

Members = Float[np.ndarray, "member time cell"]

# Of each output, over all scenarios. It bounds the memory, however many members there are.
_MOST_KEPT_VALUES = 2**23


class Output(NamedTuple):
    grid: Grid
    notes: dict[str, str]  # such as its units


class Ensemble(NamedTuple):
    """Where there are too few members for a moment, it is zero."""

    count: Float[np.ndarray, " time"]  # type: ignore[assignment]
    mean: Float[np.ndarray, "time cell"]
    variance: Float[np.ndarray, "time cell"]
    kept: Members  # less the mean, and NaN where a member has no value


class Scenario(NamedTuple):
    time: Float[np.ndarray, " time"]  # every step since it left equilibrium
    controls: Float[np.ndarray, "time control"]
    outputs: dict[str, Ensemble]


def members_to_keep(scenarios: int, steps: int, cells: int) -> int:
    return max(1, _MOST_KEPT_VALUES // (scenarios * steps * cells))


class Tally:
    """The moments of members that come a few at a time, and that may cover any steps."""

    def __init__(self, cells: int, kept: int) -> None:
        self.first, self.most_kept = 0, kept
        self.count, self.mean, self.squares = np.zeros((0, 1)), *np.zeros((2, 0, cells))
        self.kept: list[tuple[int, np.ndarray]] = []

    def add(self, first: int, members: Members) -> None:
        """Members whose first time is the step `first`. At any time, all cells are NaN or none."""
        span = self._span(first, members.shape[1])
        known = np.isfinite(members[..., :1])
        count, before = known.sum(axis=0), self.count[span].copy()
        mean = members.sum(axis=0, where=known, dtype=float) / count.clip(1)
        shift, share = mean - self.mean[span], count / (before + count).clip(1)
        self.squares[span] += ((members - mean) ** 2).sum(axis=0, where=known)
        self.squares[span] += before * share * shift**2
        self.mean[span] += share * shift
        self.count[span] += count
        # Files that follow one another in time make one member, so the room is counted in values.
        room = self.most_kept - sum(len(x) for _, x in self.kept) // len(self.count)
        self.kept += [(first, each.copy()) for each in members[: max(0, room)]]

    def ensemble(self, first: int, steps: int) -> Ensemble:
        span, rows = self._span(first, steps), list[np.ndarray]()
        for start, values in self.kept:
            own = slice(start - self.first, start - self.first + len(values))
            if not rows or np.isfinite(rows[-1][own, 0]).any():
                rows.append(np.full(self.mean.shape, np.nan, np.float32))
            rows[-1][own] = values - self.mean[own]
        count = self.count[span]
        variance = self.squares[span] / (count - 1).clip(1)
        return Ensemble(count[:, 0], self.mean[span], variance, np.stack([x[span] for x in rows]))

    def _span(self, first: int, steps: int) -> slice:
        """Where some steps lie, once there is room for them."""
        self.first = self.first if len(self.count) else first
        room = max(0, self.first - first), max(0, first + steps - self.first - len(self.count))
        if any(room):
            parts = self.count, self.mean, self.squares
            self.count, self.mean, self.squares = (np.pad(x, [room, (0, 0)]) for x in parts)
            self.first -= room[0]
        return slice(first - self.first, first - self.first + steps)
