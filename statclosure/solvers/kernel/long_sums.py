"""Loops for sums that are too long to spell out."""

from functools import cache
from typing import Any

import torch

from statclosure.solvers.kernel.pieces import Table
from statclosure.solvers.kernel.vector_code import Vector, VectorWriter
from statclosure.systems.program import Correlation, Program
from statclosure.systems.terms import Terms

# Independent sums, so that each addition need not wait for the one before.
_TERMS_AT_ONCE, _SHIFTS_AT_ONCE = 2, 4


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


def correlate(out: VectorWriter, rows: Any, correlation: Correlation) -> None:
    """Several shifts and terms at once share their loads, which leaves the multipliers busy."""
    first, shifts, left, right, terms = correlation

    def add(sums: list[Vector], shift: Any, term: Any, count: int) -> None:
        value = cache(lambda offset: out.load(rows, out.count(shift, term, right + offset)))
        for offset in range(count):
            factor = out.load(rows, out.count(term, left + offset))
            for index in range(len(sums)):
                sums[index] += factor * value(offset + index)

    def write(shift: Any, count: int) -> None:
        sums, looped = [out.spread(0.0)] * count, terms - terms % _SHIFTS_AT_ONCE
        if looped:
            with out.loop(0, looped, _SHIFTS_AT_ONCE, sums) as (term, sums):
                add(sums, shift, term, _SHIFTS_AT_ONCE)
        add(sums, shift, looped, terms - looped)
        for index, total in enumerate(sums):
            out.store(total, rows, out.count(shift, first + index))

    if whole := shifts - shifts % _SHIFTS_AT_ONCE:
        with out.loop(0, whole, _SHIFTS_AT_ONCE) as (shift, _):
            write(shift, _SHIFTS_AT_ONCE)
    if shifts > whole:
        write(whole, shifts - whole)
