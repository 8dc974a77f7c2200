"""Putting a scenario's members on the time of its controls."""

import warnings

import numpy as np

from statclosure.data.runs.clock import SLACK, YEAR, Clock, Times
from statclosure.errors import InputError

_JITTER = 0.15  # of a step, by which a rounded time may be off


class Timeline:
    """The controls of one scenario: from a table's rows, or else from its members' own columns."""

    def __init__(self, clock: Clock) -> None:
        self.clock, self.is_table = clock, False
        self.histories: dict[str, tuple[Times, np.ndarray]] = {}
        self._last: tuple[float, float] | None = None  # the end and the shift of the member before

    @property
    def start(self) -> float:
        return min(float(knots[0]) for knots, _ in self.histories.values())

    @property
    def end(self) -> float:
        return min(self.clock.reach(knots) for knots, _ in self.histories.values())

    def extend(self, name: str, knots: Times, values: np.ndarray) -> None:
        """Add values of a control. A NaN is no value."""
        known = np.isfinite(values)
        knots, values = knots[known], values[known]
        if name in self.histories:
            earlier, given = self.histories[name]
            slack = _JITTER * self.clock.step
            is_old = (knots > earlier[0] - slack) & (knots < earlier[-1] + slack)
            misses = abs(np.interp(knots, earlier, given) - values) * is_old
            if misses.max(initial=0) > 1e-4 * abs(given).max() + 1e-12:
                raise InputError(
                    f"{name} at time {knots[misses.argmax()]:g} is not what the table or an "
                    "earlier member has. Runs under other controls are another scenario."
                )
            knots, values = np.r_[earlier, knots[~is_old]], np.r_[given, values[~is_old]]
        if len(knots):
            self.histories[name] = np.sort(knots), values[np.argsort(knots)]

    def shift(self, time: Times) -> float:
        """What turns a member's own times into those of the controls."""
        if not self.histories:
            return 0.0
        first, last, step, before = float(time[0]), float(time[-1]), self.clock.step, self._last
        slack = _JITTER * step
        if (
            before
            and abs(first - before[0] - step) < slack
            and first + before[1] < self.end + slack
        ):
            shift = before[1]  # A run in several files goes on.
        elif self.is_table:
            shift = self._shift_to_table(first, last)
        else:
            is_apart = first > self.end + step + slack or last < self.start - step - slack
            shift = self._to_start(first) if is_apart else 0.0
        self._last = last, shift
        return shift

    def _shift_to_table(self, first: float, last: float) -> float:
        start, end, step = self.start, self.end, self.clock.step
        slack = step * (1 - SLACK)
        is_inside, is_apart = start - slack < first < end + slack, first > end or last < start
        is_as_long = abs(last - first - (end - start)) < 1.5 * step
        is_elapsed = -slack < start < max(1, step) + slack  # rows that count from 0 or 1
        spans = f"runs from {first:g} to {last:g}, and its controls from {start:g} to {end:g}"
        if is_inside and (last < end + slack or first < start + slack or not is_elapsed):
            if is_elapsed and first > start + step + slack and last < end - slack:
                warnings.warn(
                    f"A member {spans}. It is taken to begin after them. If they begin together, "
                    "give both the same first time.",
                    stacklevel=2,
                )
            return 0.0
        if not (is_elapsed or (is_apart and is_as_long)):
            raise InputError(
                f"It {spans}. Give controls that cover it, or that count from 1 if they begin "
                "when the run does."
            )
        if is_inside and not is_as_long:
            warnings.warn(f"A member {spans}. They are taken to begin together.", stacklevel=2)
        return self._to_start(first)

    def _to_start(self, first: float) -> float:
        """By whole years or periods, where a step is less, so that the seasons stay."""
        cycle = self.clock.period or float(self.clock.unit == YEAR)
        if cycle <= self.clock.step:
            return self.start - first
        return cycle * np.ceil((self.start - first - _JITTER * self.clock.step) / cycle)


def positions(time: Times, origin: float, step: float) -> np.ndarray:
    """The number of steps from the origin to each time."""
    steps = (time - origin) / step
    # Outputs stamped in the middle of their interval are as far from one step as from the next.
    whole = np.rint(steps - (steps[0] - np.floor(steps[0] + _JITTER))).astype(int)
    if not (np.diff(whole) > 0).all():
        raise InputError(f"Its times do not go in steps of {step:g}.")
    return whole
