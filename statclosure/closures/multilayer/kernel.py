"""The loop of `Layers.forward`, compiled for long runs on a CPU."""

import numpy as np
from numpy import ndarray

from statclosure.solvers.compiled import compiled


@compiled
def run(
    states: ndarray,
    outputs: ndarray,
    transition: ndarray,
    main: ndarray,
    factors: ndarray,
    waves: ndarray,
    noise: ndarray,
    floor: ndarray,
) -> None:
    """Advance `states` in place, and fill `outputs`."""
    size, length = len(main), len(transition)
    terms, following = np.empty_like(main[0]), np.empty_like(transition[0])
    for member, state in enumerate(states):
        for step in range(len(waves)):
            place = 0
            for wave in waves[step]:
                terms[place] = wave
                for variable in range(size):
                    terms[place + 1 + variable] = wave * state[variable]
                place += size + 1
            for product in range(factors.shape[1]):
                terms[place + product] = state[factors[0, product]] * state[factors[1, product]]
            for row in range(length):
                total = noise[member, step, row - length + size] if row >= length - size else 0.0
                for column in range(length):
                    total += transition[row, column] * state[column]
                if row < size:
                    for term in range(len(terms)):
                        total += main[row, term] * terms[term]
                    total = floor[step, row] if total < floor[step, row] else total
                    outputs[member, step, row] = total
                following[row] = total
            for row in range(length):
                state[row] = following[row]
