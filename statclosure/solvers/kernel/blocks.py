"""The kernel's work on whole blocks, whatever the equations."""

from functools import lru_cache
from typing import Any

from statclosure.solvers.kernel.machine_code import Function, compile_function
from statclosure.solvers.kernel.vector_code import Layout, VectorWriter


@lru_cache(maxsize=32)
def compile_transposition(sites: int, layout: Layout, inward: bool) -> Function:
    """copy(array, block, stride, members), into the block or out of it.

    In the array, each member lies in a row, and the rows are `stride` apart.
    """

    def write(out: VectorWriter, array: Any, block: Any, stride: Any, members: Any) -> None:
        code = out.code
        with out.loop(0, members) as (lane, _):
            row, column = code.gep(array, [code.mul(lane, stride)]), code.gep(block, [lane])

            def copy(site: Any) -> None:
                ends = code.gep(row, [site]), code.gep(column, [out.times(site, layout.members)])
                code.store(code.load(ends[not inward]), ends[inward])

            out.repeat(copy, sites, layout.lanes)

    return compile_function([write], layout, arrays=2, counts=1, by_vector=False)


@lru_cache(maxsize=32)
def compile_combination(sites: int, layout: Layout, is_kicked: bool) -> Function:
    """combine(start, kicked, first, second, third, members)

    From the states at which RK4 takes its rates, it leaves in `first` all of the step but the last
    rate's share. That spares each stage a running sum.
    """

    def write(out: VectorWriter, start: Any, kicked: Any, *blocks: Any) -> None:
        def combine(site: Any) -> None:
            before = out.load(start, site)
            after = out.load(kicked, site) if is_kicked else before
            first, second, third = (out.load(each, site) for each in blocks)
            moves = (first - before) + (third - after) + (second - after) * 2.0
            out.store(after + moves * (1 / 3), blocks[0], site)

        out.repeat(combine, sites, 4)

    return compile_function([write], layout, arrays=5)
