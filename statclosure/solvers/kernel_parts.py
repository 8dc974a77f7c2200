"""The kernel's two inner loops, spelled out for one system so that only arithmetic is left."""

from collections import defaultdict
from functools import cache, lru_cache, partial
from typing import Any

import torch

from statclosure.solvers.vector_code import VectorWriter, compile_function
from statclosure.systems.quadratic import QuadraticSystem

# Enough independent sums to keep the multipliers busy, and few enough to stay in registers.
DIRECTIONS_AT_ONCE = 8
_ROWS_PER_PART = 64

# Each term is a weight, and the one or two variables that it multiplies.
_Equation = tuple[tuple[float, tuple[int, ...]], ...]


def compile_stage(system: QuadraticSystem, dtype: torch.dtype) -> Any:
    """stage(source, forcing, damping, noise, state, target, total, new_total, share, reach, carry)

    With rate as du/dt at source, which is never one of the blocks that are written, it sets
    new_total = total + share * rate and target = state + reach * rate + carry * new_total.
    """
    rows = defaultdict(list)
    for index, weights in (system.linear_terms, system.quadratic_terms):
        for (row, *factors), weight in zip(index.T.tolist(), weights.tolist(), strict=True):
            rows[row].append((weight, tuple(factors)))
    equations = tuple(tuple(rows[row]) for row in range(system.size))
    return _compile_stage(equations, dtype, system.stochastic)


@lru_cache(maxsize=32)
def _compile_stage(equations: tuple[_Equation, ...], dtype: torch.dtype, noisy: bool) -> Any:
    parts = [
        partial(_write_rows, dict(enumerate(equations[row : row + _ROWS_PER_PART], row)), noisy)
        for row in range(0, len(equations), _ROWS_PER_PART)
    ]
    return compile_function(parts, dtype, arrays=8, numbers=3)


def _write_rows(
    rows: dict[int, _Equation], noisy: bool, out: VectorWriter, *arguments: Any
) -> None:
    source, forcing, damping, noise = arguments[:4]
    update = (*arguments[4:8], *map(out.spread, arguments[8:]))
    variable = cache(partial(out.load, source))
    for row, terms in rows.items():
        drag = out.code.fneg(out.entry(damping, row))
        rate = out.add_product(out.entry(forcing, row), drag, variable(row))
        if noisy:
            rate = out.code.fadd(rate, out.load(noise, row))
        for weight, (*others, last) in terms:
            factor = out.spread(weight)
            for other in others:
                factor = out.code.fmul(factor, variable(other))
            rate = out.add_product(rate, factor, variable(last))
        write_update(out, row, rate, *update)


def write_update(out: VectorWriter, row: Any, rate: Any, *arguments: Any) -> None:
    state, target, total, new_total, share, reach, carry = arguments
    summed = out.add_product(out.load(total, row), share, rate)
    moved = out.add_product(out.load(state, row), reach, rate)
    out.store(summed, new_total, row)
    out.store(out.add_product(moved, carry, summed), target, row)


@lru_cache(maxsize=32)
def compile_tally(sites: int, dtype: torch.dtype) -> Any:
    """tally(state, origin, directions, sums)

    Projects state - origin on directions of shape (site, DIRECTIONS_AT_ONCE), and adds each
    coefficient and its square to alternate rows of the block `sums`.
    """

    def write(out: VectorWriter, state: Any, origin: Any, directions: Any, sums: Any) -> None:
        coefficients = [out.spread(0.0)] * DIRECTIONS_AT_ONCE
        for site in range(sites):
            deviation = out.code.fsub(out.load(state, site), out.entry(origin, site))
            coefficients = [
                out.add_product(so_far, out.entry(directions, place), deviation)
                for place, so_far in enumerate(coefficients, site * DIRECTIONS_AT_ONCE)
            ]
        for index, value in enumerate(coefficients):
            first, second = 2 * index, 2 * index + 1
            out.store(out.code.fadd(out.load(sums, first), value), sums, first)
            out.store(out.add_product(out.load(sums, second), value, value), sums, second)

    return compile_function([write], dtype, arrays=4)
