"""How jobs are timed."""

import time
from collections.abc import Callable, Iterator

import numpy as np

# What was measured, and the result.
Rows = Iterator[tuple[str, str]]


def fastest(
    *jobs: Callable[[], object], repeats: int = 5, clock: Callable[[], float] = time.process_time
) -> list[float]:
    """The best time of each job. They take turns, so that a busy machine slows all alike.

    By default it is the processor's time, which leaves out the waits for a free core.
    """
    seconds = np.empty((repeats + 1, len(jobs)))
    for repeat, index in np.ndindex(seconds.shape):
        began = clock()
        jobs[index]()
        seconds[repeat, index] = clock() - began
    return seconds[1:].min(axis=0).tolist()
