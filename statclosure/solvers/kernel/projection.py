"""Multiplying a block by a matrix, a few columns at once."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

from statclosure.solvers.kernel.machine_code import Function, compile_function
from statclosure.solvers.kernel.vector_code import Layout, Vector, VectorWriter

# Enough independent sums to keep the multipliers busy, and few enough to stay in registers.
_COLUMNS_AT_ONCE = 6


def write_projection(
    out: VectorWriter,
    block: Any,
    rows: range,
    matrix: Any,
    columns: range,
    use: Callable[[Any, Vector], None],
) -> None:
    """Give `use` each column's number, and its product with the block's rows.

    `matrix` holds one column after another.
    """

    def write(first: Any, count: int) -> None:
        start = out.times(first, len(rows))
        with out.loop(0, len(rows), carried=[out.spread(0.0)] * count) as (row, sums):
            value = out.load(block, out.count(row, rows.start))
            for index in range(count):
                sums[index] += out.entry(matrix, out.count(start, row, index * len(rows))) * value
        for index, total in enumerate(sums):
            use(out.count(first, index), total)

    rest = columns.stop - len(columns) % _COLUMNS_AT_ONCE
    if rest > columns.start:
        with out.loop(columns.start, rest, _COLUMNS_AT_ONCE) as (first, _):
            write(first, _COLUMNS_AT_ONCE)
    if rest < columns.stop:
        write(rest, columns.stop - rest)


@lru_cache(maxsize=32)
def compile_mixing(sources: int, sites: int, layout: Layout) -> Function:
    """mix(block, matrix, target, members), for a (site, source) matrix."""

    def write(out: VectorWriter, block: Any, matrix: Any, target: Any) -> None:
        def keep(site: Any, value: Vector) -> None:
            out.store(value, target, site)

        write_projection(out, block, range(sources), matrix, range(sites), keep)

    return compile_function([write], layout, arrays=3)
