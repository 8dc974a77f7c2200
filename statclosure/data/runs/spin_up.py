"""States at equilibrium, from chains of runs that go on until no output drifts."""

from typing import Any

import numpy as np
from jaxtyping import Float

from statclosure.data.runs.workshop import Seed, States, Workshop, saying

Record = Float[np.ndarray, "time member cell"]

_WATCHED_MEMBERS, _WATCHED_CELLS, _FEWEST_STEPS = 256, 32, 16
# In durations of a scenario: how long to wait for members to forget their start, and for a drift.
_PATIENCE, _MOST_PATIENCE = 4, 32
_FORGOTTEN = 0.3  # a correlation
_AT_REST = 1e-4  # of the range that an output has covered


def chain(
    workshop: Workshop,
    width: int,
    snapshots: int,
    steps: int,
    waits: tuple[int, int] | None,
    seed: Seed,
) -> dict[str, Any]:
    """`snapshots` of `width` members, for scenarios of `steps` intervals.

    `waits` are the intervals of the spin-up, and those between snapshots. Without them the chain
    finds them by itself, and says whether it was still drifting when it gave up.
    """
    states, elapsed, drifts = workshop.start(width, seed), 0, []

    def advance() -> States:
        nonlocal states, elapsed
        elapsed += 1
        with saying(f"In the spin-up, at time {elapsed * workshop.interval:.6g},"):
            states = workshop.rest(states, (*seed, elapsed))
        return states

    def watched() -> dict[str, np.ndarray]:
        with saying("In the spin-up,"):
            outputs = workshop.observe(states)
        flat = {k: x.reshape(len(x), -1)[:_WATCHED_MEMBERS] for k, x in outputs.items()}
        cells = {
            k: x[:, :: 1 + x.shape[1] // _WATCHED_CELLS].astype(float) for k, x in flat.items()
        }
        fields = {k: x for k, x in flat.items() if x.shape[1] > 1}
        return cells | {f"the mean of {k}": x.mean(1, float)[:, None] for k, x in fields.items()}

    history, goal = [watched()], max(_FEWEST_STEPS, 8 * (steps // 8))
    while waits is None:
        while elapsed < goal:
            advance()
            history.append(watched())
        records = {name: np.stack([each[name] for each in history]) for name in history[0]}
        drifts = [name for name, each in records.items() if _drifts(each)]
        memory = max(map(_memory, records.values()))
        is_settled = not drifts and (memory <= goal // 8 or goal >= _PATIENCE * steps)
        if is_settled or goal >= _MOST_PATIENCE * steps:
            # A drift too small to see in one chain may show in all the runs together.
            waits = goal * (1 + (goal < _PATIENCE * steps)), min(memory, longest_gap(steps))
        goal *= 2
    taken = []
    for index in range(snapshots):
        while elapsed < waits[0] + index * waits[1]:
            advance()
        taken.append(states)
    return {"states": np.concatenate(taken), "waits": waits, "drifts": drifts}


def longest_gap(steps: int) -> int:
    """Between snapshots, so that they cost a small part of what the scenarios do."""
    return max(1, steps // 8)


def _is_moving(record: Record) -> np.ndarray:
    """Which cells have not come to rest."""
    late = np.ptp(record[len(record) // 2 :], axis=(0, 1))
    return late > _AT_REST * np.ptp(record, axis=(0, 1)) + 1e-6 * abs(record[-1]).max(axis=0)


def _drifts(record: Record) -> bool:
    """Whether the last two quarters differ, in level or in spread, by more than chance allows."""
    if not (is_moving := _is_moving(record)).any():
        return False
    quarters = np.stack(np.split(record[-2 * (len(record) // 4) :, :, is_moving], 2))
    level, spread = quarters.mean(axis=(1, 2)), quarters.std(axis=(1, 2)) + 1e-300
    changes = np.diff(quarters.mean(axis=1), axis=0)[0]
    # A few members say little of their own scatter, so it is taken to be no less than usual.
    chance = (changes.std(axis=0) + spread[1] / len(changes)) / np.sqrt(len(changes))
    allowed = 3 * chance + 0.02 * spread[1]
    has_moved = np.mean(((level[1] - level[0]) / allowed) ** 2) > 1
    return bool(has_moved or np.mean(np.log(spread[1] / spread[0]) ** 2) > 0.3**2)


def _memory(record: Record) -> int:
    """The intervals after which a member is like any other: in time, and among its fellows."""
    if not (is_moving := _is_moving(record)).any():
        return 1
    late = record[len(record) // 2 :, :, is_moving]
    late = (late - late.mean(axis=(0, 1))) / late.std(axis=(0, 1))
    if len(late[0]) > 3 and late.var(axis=1).mean() < 0.5:  # The members are still in step.
        return len(late)
    power = (abs(np.fft.rfft(late, 2 * len(late), axis=0)) ** 2).mean(axis=(1, 2))
    correlation = np.fft.irfft(power)[: len(late)] / np.arange(len(late), 0, -1)
    return int(np.r_[correlation < _FORGOTTEN, True].argmax())
