"""The kernel's inner loop: one evaluation of a `Program` for a block of members."""

from collections import Counter
from collections.abc import Sequence
from functools import lru_cache, partial
from operator import itemgetter
from typing import Any, NamedTuple

from torch import Tensor

from statclosure.solvers.kernel import long_sums
from statclosure.solvers.kernel.elementary import OPERATIONS
from statclosure.solvers.kernel.machine_code import Function, compile_function
from statclosure.solvers.kernel.pieces import ROWS_PER_TURN, Inputs, Piece, Run, Table, pieces_of
from statclosure.solvers.kernel.vector_code import Layout, Vector, VectorWriter
from statclosure.systems.program import Program, Square

_TERMS_PER_PART, _LONGEST_CHAIN = 200, 10

Index = tuple[int, int]  # its value in a loop's first turn, and what it gains from row to row
Signed = tuple[bool, Vector]  # Signs are carried along, so that they cost no multiplication.
_ONE = (0, 0)


class Stage(NamedTuple):
    """function(source, controls, noise, base, target, rows, weights, indices, reach, members)

    It sets target = base + reach * (the rate at source), and uses the block `rows` as it likes.
    The source is never the target. Programs that differ only in their weights share a function.
    """

    function: Function
    weights: Tensor
    indices: Tensor


class _Term(NamedTuple):
    left: Index
    right: Index
    place: Index
    sign: int


@lru_cache(maxsize=16)
def compile_stage(program: Program, inputs: Inputs, layout: Layout) -> Stage:
    pieces = pieces_of(program, inputs)
    indices, weights = program.terms
    if any(isinstance(each, Table) for each in pieces):
        indices, weights = long_sums.tables(program)
    function = _compile(pieces, inputs, program.length, layout)
    return Stage(function, weights.to(layout.dtype), indices)


@lru_cache(maxsize=32)
def _compile(pieces: tuple[Piece, ...], inputs: Inputs, length: int, layout: Layout) -> Function:
    parts: list[list[Piece]] = [[]]
    for piece in pieces:
        if sum(x.size for x in parts[-1] if isinstance(x, Run)) > _TERMS_PER_PART:
            parts.append([])
        parts[-1].append(piece)
    # A short program keeps its rows in registers.
    is_short = len(parts) == 1 and all(isinstance(x, Run) and x.length == 1 for x in pieces)
    has_tables = any(isinstance(each, Table) for each in pieces)

    def write(part: list[Piece], out: VectorWriter, *arguments: Any) -> None:
        writer = _StageWriter(out, inputs, length, not is_short, *arguments)
        if has_tables and part is parts[0]:
            writer.copy_inputs()
        for piece in part:
            writer.write(piece)
        if has_tables and part is parts[-1]:
            writer.move_by_stored_rates()

    return compile_function([partial(write, part) for part in parts], layout, arrays=8, numbers=1)


class _StageWriter:
    def __init__(
        self, out: VectorWriter, inputs: Inputs, length: int, stores_rows: bool, *arguments: Any
    ) -> None:
        self.out, self.inputs, self.stores_rows = out, inputs, stores_rows
        self.source, self.controls, self.noise, self.base, self.target, *rest = arguments
        self.rows, self.weights, self.indices, reach = rest
        self.reach, self.length, self.first_rate = out.spread(reach), length, length - inputs.size
        self.turn: Any = 0  # the rows that a loop has done
        self.known: dict[object, Vector] = {}

    def write(self, piece: Piece) -> None:
        if isinstance(piece, Table):
            long_sums.look_up(self.out, self.rows, self.weights, self.indices, self.length, piece)
        elif isinstance(piece, Square):
            long_sums.square(self.out, self.rows, piece)
        else:
            self._write_run(piece)

    def copy_inputs(self) -> None:
        out, size = self.out, self.inputs.size
        out.store(out.spread(1.0), self.rows, 0)
        with out.loop(0, size) as (self.turn, _):
            for kind in range(1 + len(self.inputs.widths)):
                row = (1 + kind * size, 1)
                out.store(self._value(row), self.rows, self._place(row))
        self.known = {}

    def move_by_stored_rates(self) -> None:
        with self.out.loop(0, self.inputs.size) as (self.turn, _):
            row = (self.first_rate, 1)
            self._keep(self.out.load(self.rows, self._place(row)), row)

    def _write_run(self, run: Run) -> None:
        looped = run.length - run.length % ROWS_PER_TURN
        if looped:
            self.known = {}
            self._load_what_stays(run)
            with self.out.loop(0, looped, ROWS_PER_TURN) as (self.turn, _):
                for offset in range(ROWS_PER_TURN):
                    self._write_row(run, offset, moving=True)
            self.known = {}
        for offset in range(looped, run.length):
            self._write_row(run, offset, moving=False)

    def _load_what_stays(self, run: Run) -> None:
        """Before the loop: the compiler cannot know that the loop's stores leave these alone."""
        for slot, index in enumerate(zip(run.row.indices, run.strides, strict=True)):
            if not index[1]:
                is_weight = not run.row.operation and slot % 3 == 2
                (self._weight if is_weight else self._value)(index)

    def _write_row(self, run: Run, offset: int, *, moving: bool) -> None:
        pairs = zip((run.row.number, *run.row.indices), (1, *run.strides), strict=True)
        row, *indices = [(first + offset * stride, stride * moving) for first, stride in pairs]
        if run.row.operation:
            self._keep(OPERATIONS[run.row.operation](*map(self._value, indices)), row)
            return
        terms = list(map(_Term, indices[::3], indices[1::3], indices[2::3], run.row.signs))
        products = [self._product(*each) for each in _factored(terms)]
        negative, total = _summed(products or [(False, self.out.spread(0.0))])
        self._keep(-total if negative else total, row)

    def _keep(self, value: Vector, row: Index) -> None:
        out, self.known[row] = self.out, value
        if row[0] >= self.first_rate:
            site = self._place(row, -self.first_rate)
            out.store(out.load(self.base, site) + self.reach * value, self.target, site)
        elif self.stores_rows:
            out.store(value, self.rows, self._place(row))

    def _product(self, factor: Index, group: list[_Term]) -> Signed:
        signed = []
        for left, right, place, sign in group:
            value = self._value(right if left == factor else left)
            weighted = value if sign else self._weight(place) * value
            signed.append((sign < 0, weighted))
        negative, total = _summed(signed)
        return negative, total if factor == _ONE else self._value(factor) * total

    def _weight(self, place: Index) -> Vector:
        if (key := ("weight", place)) not in self.known:
            self.known[key] = self.out.entry(self.weights, self._place(place))
        return self.known[key]

    def _value(self, row: Index) -> Vector:
        if row not in self.known:
            self.known[row] = self._fetch(row)
        return self.known[row]

    def _fetch(self, row: Index) -> Vector:
        out, widths, kind = self.out, self.inputs.widths, self.inputs.kind(row[0])
        if kind < 0:
            return out.spread(1.0)
        if kind > len(widths):
            return out.load(self.rows, self._place(row))
        site = self._place(row, -1 - kind * self.inputs.size)
        if not kind:
            return out.load(self.source, site)
        parts = [out.load(self.noise, site)] if kind == 1 and self.inputs.is_noisy else []
        if (width := widths[kind - 1]) == 1:
            if kind not in self.known:
                self.known[kind] = out.entry(self.controls, sum(widths[: kind - 1]))
            parts.append(self.known[kind])
        elif width:
            parts.append(out.entry(self.controls, out.count(site, sum(widths[: kind - 1]))))
        return sum(parts[1:], parts[0]) if parts else out.spread(0.0)

    def _place(self, index: Index, shift: int = 0) -> Any:
        first, stride = index
        moved = self.out.times(self.turn, stride) if stride else None
        return first + shift if moved is None else self.out.count(moved, first + shift)


def _summed(signed: Sequence[Signed]) -> Signed:
    if len(signed) > _LONGEST_CHAIN:  # Each addition of a chain waits for the one before.
        signed = [_summed(signed[: len(signed) // 2]), _summed(signed[len(signed) // 2 :])]
    (flipped, total), *others = sorted(signed, key=itemgetter(0))
    for negative, each in others:
        total = total + each if negative == flipped else total - each
    return flipped, total


def _factored(terms: list[_Term]) -> list[tuple[Index, list[_Term]]]:
    """Groups of terms that share a factor, which saves a multiplication in each."""
    groups = []
    while counts := Counter(x for each in terms if each.left != _ONE for x in sorted({*each[:2]})):
        factor = counts.most_common(1)[0][0]
        groups.append((factor, [each for each in terms if factor in each[:2]]))
        terms = [each for each in terms if factor not in each[:2]]
    return [(_ONE, terms), *groups] if terms else groups
