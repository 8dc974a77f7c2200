"""Between members that each lie in a row, and a block in which each lies in a lane."""

from functools import lru_cache
from typing import Any

import torch
from llvmlite import ir

from statclosure.solvers.kernel.machine_code import compile_function
from statclosure.solvers.kernel.vector_code import VectorWriter


@lru_cache(maxsize=32)
def compile_transposition(sites: int, dtype: torch.dtype, inward: bool) -> Any:
    """copy(members, block, count, stride), into the block or out of it."""

    def write(out: VectorWriter, members: Any, block: Any, *numbers: Any) -> None:
        code, width = out.code, out.vector.count
        count, stride = (code.fptosi(each, ir.IntType(64)) for each in numbers)
        with out.loop(0, count) as (lane, _):
            row, column = code.gep(members, [code.mul(lane, stride)]), code.gep(block, [lane])

            def copy(site: Any) -> None:
                ends = code.gep(row, [site]), code.gep(column, [code.mul(site, out.count(width))])
                code.store(code.load(ends[not inward]), ends[inward])

            if whole := sites - sites % width:
                with out.loop(0, whole, width) as (first, _):
                    for offset in range(width):
                        copy(out.count(first, offset))
            for site in range(whole, sites):
                copy(out.count(site))

    return compile_function([write], dtype, arrays=2, numbers=2)
