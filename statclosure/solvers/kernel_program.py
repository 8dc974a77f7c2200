"""The kernel's stage for a `Program`: a loop over its terms, which compiles at once."""

from functools import lru_cache, partial, reduce
from typing import Any

import torch
from torch import Tensor

from statclosure.solvers.kernel_parts import write_update
from statclosure.solvers.vector_code import VectorWriter, compile_function
from statclosure.systems.program import Program

# Independent sums in one row, so that each addition need not wait for the one before.
_AT_ONCE = 2


@lru_cache(maxsize=8)
def compile_program(program: Program, dtype: torch.dtype) -> Any:
    """The same function as `compile_stage` gives."""
    tables = _tables(program, dtype)
    stage = compile_function([partial(_write, program, tables)], dtype, arrays=8, numbers=3)
    stage.tables = tables  # The code holds only their addresses.
    return stage


def _tables(program: Program, dtype: torch.dtype) -> tuple[Tensor, ...]:
    """Where each row's terms begin, and their factors and weights, padded with zero terms."""
    (row, left, right), weight = program.terms
    counts = torch.bincount(row, minlength=program.length)
    padded = _AT_ONCE * ((counts + _AT_ONCE - 1) // _AT_ONCE).clamp_min(1)
    begins = torch.nn.functional.pad(padded.cumsum(0), (1, 0))
    places = begins[row] + torch.arange(len(row)) - (counts.cumsum(0) - counts)[row]
    columns = (left, right, weight.to(dtype))
    return begins, *(x.new_zeros(int(begins[-1])).index_copy(0, places, x) for x in columns)


def _write(
    program: Program, tables: tuple[Tensor, ...], out: VectorWriter, *arguments: Any
) -> None:
    source, forcing, _, noise = arguments[:4]
    begins, lefts, rights, weights = map(out.table, tables)
    code, size, rows = out.code, program.size, out.block(program.length)

    def ahead(index: Any, count: int) -> Any:
        return code.add(index, index.type(count))

    out.store(out.spread(1.0), rows, 0)
    with out.loop(0, size) as (site, _):
        out.store(out.load(source, site), rows, ahead(site, 1))
        drive = code.fadd(out.entry(forcing, site), out.load(noise, site))
        out.store(drive, rows, ahead(site, 1 + size))
    with out.loop(1 + 2 * size, program.length) as (row, _):
        first, last = out.read(begins, row), out.read(begins, ahead(row, 1))
        with out.loop(first, last, _AT_ONCE, [out.spread(0.0)] * _AT_ONCE) as (term, sums):
            for index in range(_AT_ONCE):
                left, right = (
                    out.load(rows, out.read(x, ahead(term, index))) for x in (lefts, rights)
                )
                factor = code.fmul(out.entry(weights, ahead(term, index)), left)
                sums[index] = out.add_product(sums[index], factor, right)
        out.store(reduce(code.fadd, sums), rows, row)
    update = (*arguments[4:8], *map(out.spread, arguments[8:]))
    with out.loop(0, size) as (site, _):
        write_update(out, site, out.load(rows, ahead(site, program.length - size)), *update)
