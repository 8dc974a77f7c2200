"""Loops for sums that are too long to spell out."""

from functools import cache
from typing import Any

import torch

from statclosure.solvers.kernel.pieces import Table
from statclosure.solvers.kernel.vector_code import Vector, VectorWriter
from statclosure.systems.program import Program, Square
from statclosure.systems.terms import Terms

# Independent sums, so that each addition need not wait for the one before.
_TERMS_AT_ONCE = 2
_BYTES_OF_SUMS = 256  # half of the registers of AVX2


def tables(program: Program) -> Terms:
    """The indices that `look_up` follows, and the weights, padded with zeros.

    Those are where the terms of each row begin and end, and then the two factors of each term.
    """
    (row, left, right), weight = program.terms
    counts = torch.bincount(row, minlength=program.length)
    padded = _TERMS_AT_ONCE * ((counts + _TERMS_AT_ONCE - 1) // _TERMS_AT_ONCE).clamp_min(1)
    ends = padded.cumsum(0)
    places = (ends - padded)[row] + torch.arange(len(row)) - (counts.cumsum(0) - counts)[row]
    weights, *factors = (
        x.new_zeros(int(ends[-1])).index_copy(0, places, x) for x in (weight, left, right)
    )
    return Terms(torch.cat([torch.stack(x, 1) for x in ([ends - padded, ends], factors)]), weights)


def look_up(
    out: VectorWriter, rows: Any, weights: Any, indices: Any, length: int, table: Table
) -> None:
    zeros = [out.spread(0.0)] * _TERMS_AT_ONCE
    with out.loop(table.first, table.end) as (row, _):
        with out.loop(*out.pair(indices, row), _TERMS_AT_ONCE, zeros) as (term, sums):
            for index in range(_TERMS_AT_ONCE):
                left, right = out.pair(indices, out.count(term, length + index))
                weight = out.entry(weights, out.count(term, index))
                sums[index] += weight * out.load(rows, left) * out.load(rows, right)
        out.store(sum(sums[1:], sums[0]), rows, row)


def square(out: VectorWriter, rows: Any, series: Square) -> None:
    """Several powers and terms at once share their loads, which leaves the multipliers busy."""
    first, powers, centre, reach = series

    def add(sums: list[Vector], some: range, k: Any, count: int) -> None:
        """The terms from this k on."""
        partner = cache(lambda n: out.load(rows, out.count(out.times(k, -1), centre + n)))
        for offset in range(count):
            factor = out.load(rows, out.count(k, centre + offset))
            for index, n in enumerate(some):
                sums[index] += factor * partner(n - offset)

    at_once = _BYTES_OF_SUMS // (out.layout.lanes * out.layout.dtype.itemsize)
    for done in range(0, len(powers), at_once):
        some = powers[done : done + at_once]
        # The terms with k > n / 2 each stand for two. From `start` on, all these n have them.
        sums, start = [out.spread(0.0)] * len(some), min(some[-1] // 2, reach) + 1
        end = reach + 1 - (reach + 1 - start) % _TERMS_AT_ONCE
        if end > start:
            with out.loop(start, end, _TERMS_AT_ONCE, sums) as (k, sums):
                add(sums, some, k, _TERMS_AT_ONCE)
        add(sums, some, end, reach + 1 - end)
        for n, total in zip(some, sums, strict=True):
            for k in range((n + 1) // 2, start):
                product = out.load(rows, centre + k) * out.load(rows, centre + n - k)
                total += product * 0.5 if 2 * k == n else product
            out.store(total + total, rows, first + n - powers.start)
