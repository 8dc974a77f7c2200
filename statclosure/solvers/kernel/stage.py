"""The kernel's inner loop: one evaluation of a `Program` for a block of members."""

from collections import Counter
from functools import cache, lru_cache, partial, reduce
from operator import itemgetter
from typing import Any, NamedTuple

import torch
from torch import Tensor

from statclosure.solvers.kernel.machine_code import compile_function
from statclosure.solvers.kernel.vector_code import VectorWriter
from statclosure.systems.program import Program

# Longer programs would take seconds to compile, and would not fit the instruction cache.
_MOST_SPELLED_OUT = 3000
_TERMS_PER_PART = 200
# Independent sums in one row, so that each addition need not wait for the one before.
_AT_ONCE = 2


class Stage(NamedTuple):
    """function(source, forcing, damping, noise, base, target, rows, weights, indices, reach)

    It sets target = base + reach * (the rate at source), and uses the block `rows` as it likes.
    The source is never the target. Programs that differ only in their weights share a function.
    """

    function: Any
    weights: Tensor
    indices: Tensor
    rows: int


class _Term(NamedTuple):
    left: int
    right: int
    place: int  # of its weight
    sign: float  # the weight itself if that is ±1, which needs no multiplication; or else 0


@lru_cache(maxsize=8)
def compile_stage(program: Program, dtype: torch.dtype, noisy: bool, uniform: bool) -> Stage:
    """`uniform` says that all sites have one forcing and one damping."""
    indices, weight = program.terms
    if len(weight) > _MOST_SPELLED_OUT:
        return Stage(_compile_loop(dtype), *_tables(program, dtype), program.length)
    rows: dict[int, list[_Term]] = {row: [] for row in range(program.inputs, program.length)}
    signs = (weight * (weight.abs() == 1)).tolist()
    for place, (row, left, right) in enumerate(indices.T.tolist()):
        rows[row].append(_Term(left, right, place, signs[place]))
    pattern = tuple(map(tuple, rows.values()))
    function = _spell_out(program.size, pattern, program.reciprocals, dtype, noisy, uniform)
    return Stage(function, weight.to(dtype), indices[0], program.length)


@lru_cache(maxsize=32)
def _spell_out(
    size: int,
    pattern: tuple[tuple[_Term, ...], ...],
    reciprocals: tuple[int, ...],
    dtype: torch.dtype,
    noisy: bool,
    uniform: bool,
) -> Any:
    first_rate = 1 + 2 * size + len(pattern)

    def write(part: dict[int, tuple[_Term, ...]], out: VectorWriter, *arguments: Any) -> None:
        source, forcing, damping, noise, base, target, rows, weights, _, reach = arguments

        driver = cache(lambda kind, site: out.entry(forcing if kind == 1 else damping, site))

        @cache
        def value(row: int) -> Any:
            kind, site = divmod(row - 1, size)
            if kind <= 0:
                return out.load(source, site) if row else out.spread(1.0)
            if kind <= 2:
                given = driver(kind, 0 if uniform else site)
                return out.add(given, out.load(noise, site)) if noisy and kind == 1 else given
            return out.load(rows, row)

        def summed(signed: list[tuple[bool, Any]]) -> tuple[bool, Any]:
            """Signs are carried along, so that they cost a subtraction and no multiplication."""
            (flipped, total), *others = sorted(signed, key=itemgetter(0))
            for negative, each in others:
                total = out.add(total, each) if negative == flipped else out.subtract(total, each)
            return flipped, total

        def product(factor: int, group: list[_Term]) -> tuple[bool, Any]:
            signed = []
            for left, right, place, sign in group:
                other = value(left + right - factor)
                weighted = other if sign else out.multiply(out.entry(weights, place), other)
                signed.append((sign < 0, weighted))
            negative, total = summed(signed)
            return negative, out.multiply(value(factor), total) if factor else total

        for row, terms in part.items():
            products = [product(*each) for each in _factored(terms)]
            negative, total = summed(products or [(False, out.spread(0.0))])
            total = out.code.fneg(total) if negative else total
            total = out.reciprocal(total) if row in reciprocals else total
            if (site := row - first_rate) < 0:
                out.store(total, rows, row)
            else:
                moved = out.add_product(out.load(base, site), out.spread(reach), total)
                out.store(moved, target, site)

    parts: list[dict[int, tuple[_Term, ...]]] = [{}]
    for row, terms in enumerate(pattern, 1 + 3 * size):
        if sum(map(len, parts[-1].values())) > _TERMS_PER_PART:
            parts.append({})
        parts[-1][row] = terms
    return compile_function([partial(write, part) for part in parts], dtype, arrays=9, numbers=1)


@cache
def compile_combination(sites: int, dtype: torch.dtype) -> Any:
    """combine(state, first, second, third)

    From the states at which RK4 takes its rates, it leaves in `first` all of the step but the last
    rate's share. That spares each stage a running sum.
    """

    def write(out: VectorWriter, *blocks: Any) -> None:
        with out.loop(0, sites) as (site, _):
            start, *others = (out.load(each, site) for each in blocks)
            first, second, third = (out.subtract(each, start) for each in others)
            moves = out.add_product(out.add(first, third), out.spread(2.0), second)
            out.store(out.add_product(start, out.spread(1 / 3), moves), blocks[1], site)

    return compile_function([write], dtype, arrays=4)


def _factored(terms: tuple[_Term, ...]) -> list[tuple[int, list[_Term]]]:
    """Groups of terms that share a factor, which saves a multiplication in each."""
    groups, remaining = [], list(terms)
    while counts := Counter(x for each in remaining if each.left for x in set(each[:2])):
        factor = counts.most_common(1)[0][0]
        groups.append((factor, [each for each in remaining if factor in each[:2]]))
        remaining = [each for each in remaining if factor not in each[:2]]
    return [(0, remaining), *groups] if remaining else groups


def _tables(program: Program, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """The weights, padded with zeros, and the indices that `_write_loop` follows.

    Those are the size and the length; for each row, where its terms begin and whether it is a
    reciprocal; and the two factors of each term.
    """
    (row, left, right), weight = program.terms
    counts = torch.bincount(row, minlength=program.length)
    padded = _AT_ONCE * ((counts + _AT_ONCE - 1) // _AT_ONCE).clamp_min(1)
    begins = torch.nn.functional.pad(padded.cumsum(0), (1, 0))
    places = begins[row] + torch.arange(len(row)) - (counts.cumsum(0) - counts)[row]
    weights, *factors = (
        x.new_zeros(int(begins[-1])).index_copy(0, places, x) for x in (weight, left, right)
    )
    inverted = torch.isin(torch.arange(len(begins)), torch.tensor(program.reciprocals))
    pairs = [torch.tensor([[program.size, program.length]])]
    pairs += [torch.stack(each, dim=1) for each in ((begins, inverted), factors)]
    return weights.to(dtype), torch.cat(pairs).flatten()


@cache
def _compile_loop(dtype: torch.dtype) -> Any:
    return compile_function([_write_loop], dtype, arrays=9, numbers=1)


def _write_loop(out: VectorWriter, *arguments: Any) -> None:
    source, forcing, damping, noise, base, target, rows, weights, indices, reach = arguments
    size, length = out.pair(indices, 0)
    out.store(out.spread(1.0), rows, 0)
    with out.loop(0, size) as (site, _):
        drive = out.add(out.entry(forcing, site), out.load(noise, site))
        for kind, value in enumerate([out.load(source, site), drive, out.entry(damping, site)]):
            out.store(value, rows, out.count(1, site, *[size] * kind))
    with out.loop(out.count(1, size, size, size), length) as (row, _):
        (first, inverted), (last, _) = (out.pair(indices, out.count(row, n)) for n in (1, 2))
        with out.loop(first, last, _AT_ONCE, [out.spread(0.0)] * _AT_ONCE) as (term, sums):
            for index in range(_AT_ONCE):
                left, right = out.pair(indices, out.count(length, 2 + index, term))
                weight = out.entry(weights, out.count(term, index))
                factor = out.multiply(weight, out.load(rows, left))
                sums[index] = out.add_product(sums[index], factor, out.load(rows, right))
        out.store(total := reduce(out.add, sums), rows, row)
        with out.code.if_then(out.code.icmp_signed("!=", inverted, out.count(0))):
            out.store(out.reciprocal(total), rows, row)
    with out.loop(0, size) as (site, _):
        rate = out.load(rows, out.count(site, out.code.sub(length, size)))
        out.store(out.add_product(out.load(base, site), out.spread(reach), rate), target, site)
