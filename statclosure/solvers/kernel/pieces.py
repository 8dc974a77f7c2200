"""A `Program` cut into the pieces from which its code is written."""

from collections.abc import Iterator
from functools import lru_cache
from itertools import groupby
from typing import NamedTuple

import numpy as np

from statclosure.systems.program import Program, Square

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
    signs: tuple[int, ...]  # each weight if it is ±1, which needs no multiplication; or else 0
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


Piece = Run | Table | Square


class _Pattern(NamedTuple):
    """A program without its weights, as a key: the candidates of a fit have one in common."""

    derived: range
    indices: bytes
    signs: bytes
    operations: tuple[Row, ...]
    squares: tuple[Square, ...]

    def sums(self) -> list[int]:
        others = {row.number for row in self.operations}
        others |= {each.first + n for each in self.squares for n in range(len(each.powers))}
        return [row for row in self.derived if row not in others]


def pieces_of(program: Program, inputs: Inputs) -> tuple[Piece, ...]:
    """Other weights give the same pieces, unless they are ±1 or are equal all along a run."""
    indices, weights = (each.numpy() for each in program.terms)
    pattern = _Pattern(
        range(program.inputs, program.length),
        indices.T.tobytes(),
        np.where(abs(weights) == 1, weights, 0).astype(np.int8).tobytes(),
        tuple(Row(row, name, (), given) for row, (name, given) in program.operations.items()),
        tuple(program.squares),
    )
    pieces = _pieces(pattern, inputs, MOST_SPELLED_OUT)
    return tuple(_sharing_weights(x, weights) if isinstance(x, Run) else x for x in pieces)


@lru_cache(maxsize=16)
def _pieces(pattern: _Pattern, inputs: Inputs, most: int) -> list[Piece]:
    first_rate = pattern.derived.stop - inputs.size
    if len(pattern.signs) <= max(most, _DENSE_ROW * len(pattern.derived)):
        runs = _runs(_rows(pattern, inputs), inputs, first_rate)
        if sum(run.size for run in runs) <= most:
            return _in_order(*runs, *pattern.squares)
    successive = groupby(enumerate(pattern.sums()), lambda pair: pair[1] - pair[0])
    groups = ([row for _, row in group] for _, group in successive)
    tables = [Table(rows[0], rows[-1] + 1) for rows in groups]
    operations = _runs(sorted(pattern.operations), inputs, first_rate)
    return _in_order(*tables, *operations, *pattern.squares)


def _in_order(*pieces: Piece) -> list[Piece]:
    return sorted(pieces, key=lambda x: x.row.number if isinstance(x, Run) else x.first)


def _rows(pattern: _Pattern, inputs: Inputs) -> list[Row]:
    signs = np.frombuffer(pattern.signs, np.int8).tolist()
    indices = np.frombuffer(pattern.indices, np.int64).reshape(-1, 3).tolist()
    sums: dict[int, list[int]] = {row: [] for row in pattern.sums()}
    for place, (row, left, right) in enumerate(indices):
        if not (inputs.is_zero(left) or inputs.is_zero(right)):
            sums[row] += left, right, place
    rows = [Row(n, "", tuple(signs[k] for k in x[2::3]), tuple(x)) for n, x in sums.items()]
    return sorted([*rows, *pattern.operations])


def _runs(rows: list[Row], inputs: Inputs, first_rate: int) -> list[Run]:
    alone = [Run(row, (0,) * len(row.indices), 1) for row in rows]
    if sum(run.size for run in alone) <= _SHORT:
        return alone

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


def _sharing_weights(run: Run, weights: np.ndarray) -> Run:
    """A weight that is the same in every row is then loaded once."""
    if run.length == 1:
        return run
    strides = list(run.strides)
    for slot in range(2, 3 * len(run.row.signs), 3):
        first, stride = run.row.indices[slot], strides[slot]
        if (weights[first + stride * np.arange(run.length)] == weights[first]).all():
            strides[slot] = 0
    return run._replace(strides=tuple(strides))
