"""A `Program` cut into the pieces from which its code is written."""

from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

import torch

from statclosure.systems.program import Correlation, Program

# Sizes are in terms. More would take seconds to compile, and would not fit the instruction cache.
MOST_SPELLED_OUT = 3000
ROWS_PER_TURN = 4
_SHORT, _DENSE_ROW, _OPERATION_SIZE = 400, 16, 8


class Inputs(NamedTuple):
    """How many values the forcing and each other control have: none if zero, 1, or one a site."""

    size: int
    widths: tuple[int, ...]
    is_noisy: bool

    def kind(self, row: int) -> int:
        """-1 for the number 1, 0 for the state, 1 for the forcing, and so on to derived rows."""
        return min((row - 1) // self.size, 1 + len(self.widths))

    def is_zero(self, row: int) -> bool:
        kind = self.kind(row)
        is_absent = 1 <= kind <= len(self.widths) and not self.widths[kind - 1]
        return is_absent and not (kind == 1 and self.is_noisy)


class Row(NamedTuple):
    """A sum, whose `indices` are (left, right, place of the weight) for each term in turn.

    Or an operation, whose `indices` are its operands.
    """

    number: int
    operation: str
    signs: tuple[float, ...]  # each weight if it is ±1, which needs no multiplication; or else 0
    indices: tuple[int, ...]

    @property
    def operands(self) -> tuple[int, ...]:
        return self.indices if self.operation else self.indices[::3] + self.indices[1::3]


class Run(NamedTuple):
    """Rows alike, such as a ring's, whose indices advance evenly. They are written as a loop."""

    row: Row
    strides: tuple[int, ...]
    length: int

    @property
    def size(self) -> int:
        each = _OPERATION_SIZE if self.row.operation else max(1, len(self.row.signs))
        return each * min(self.length, ROWS_PER_TURN + self.length % ROWS_PER_TURN)


class Table(NamedTuple):
    """Sums that one loop looks up term by term."""

    first: int
    end: int


Piece = Run | Table | Correlation


def pieces_of(program: Program, inputs: Inputs) -> tuple[Piece, ...]:
    """Programs that differ only in their weights have the same pieces."""
    terms, rows = len(program.terms.weight), program.length - program.inputs
    if terms <= max(MOST_SPELLED_OUT, _DENSE_ROW * rows):
        runs = _runs(_rows(program, inputs), inputs)
        if sum(run.size for run in runs) <= MOST_SPELLED_OUT:
            return _in_order(*runs, *program.correlations)
    operations = [Row(row, name, (), given) for row, (name, given) in program.operations.items()]
    is_sum, tables = _is_sum(program), []
    for holds, group in groupby(range(program.inputs, program.length), is_sum.__getitem__):
        if holds:
            first, *others = group
            tables.append(Table(first, first + 1 + len(others)))
    return _in_order(*tables, *_runs(operations, inputs), *program.correlations)


def _in_order(*pieces: Piece) -> tuple[Piece, ...]:
    return tuple(sorted(pieces, key=lambda x: x.row.number if isinstance(x, Run) else x.first))


def _is_sum(program: Program) -> list[bool]:
    is_sum = torch.ones(program.length, dtype=torch.bool)
    is_sum[list(program.operations)] = False
    for each in program.correlations:
        is_sum[each.first : each.first + each.shifts] = False
    return is_sum.tolist()


def _rows(program: Program, inputs: Inputs) -> list[Row]:
    indices, weight = program.terms
    all_signs, is_sum = (weight * (weight.abs() == 1)).tolist(), _is_sum(program)
    sums: dict[int, list[tuple[int, int, int]]] = {
        row: [] for row in range(program.inputs, program.length) if is_sum[row]
    }
    for place, (row, left, right) in enumerate(indices.T.tolist()):
        if not (inputs.is_zero(left) or inputs.is_zero(right)):
            sums[row].append((left, right, place))
    rows = [
        Row(row, "", tuple(all_signs[x[2]] for x in terms), tuple(n for x in terms for n in x))
        for row, terms in sums.items()
    ]
    rows += [Row(row, name, (), given) for row, (name, given) in program.operations.items()]
    return sorted(rows)


def _runs(rows: list[Row], inputs: Inputs) -> list[Run]:
    alone = [Run(row, (0,) * len(row.indices), 1) for row in rows]
    if sum(run.size for run in alone) <= _SHORT:
        return alone
    first_rate = rows[-1].number + 1 - inputs.size

    def likeness(place: int) -> tuple[object, ...]:
        row = rows[place]
        kinds = list(map(inputs.kind, row.operands))
        return row.number - place, row.number >= first_rate, row.operation, row.signs, kinds

    alike = (list(group) for _, group in groupby(range(len(rows)), likeness))
    return [run for places in alike for run in _even_runs([alone[n] for n in places])]


def _even_runs(alike: list[Run]) -> Iterator[Run]:
    def strides(place: int) -> tuple[int, ...]:
        pairs = zip(alike[place].row.indices, alike[place + 1].row.indices, strict=True)
        return tuple(later - earlier for earlier, later in pairs)

    done = 0
    for common, group in groupby(range(len(alike) - 1), strides):
        places = list(group)
        first, end = max(done, places[0]), places[-1] + 2
        if end - first >= 2 * ROWS_PER_TURN:
            yield from alike[done:first]
            yield Run(alike[first].row, common, end - first)
            done = end
    yield from alike[done:]
