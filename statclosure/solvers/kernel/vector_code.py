"""Writing code that works on several members at once, one in each lane of a vector."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import reduce
from typing import Any, NamedTuple

import torch
from llvmlite import ir

WORD, INDEX = ir.IntType(32), ir.IntType(64)


class Layout(NamedTuple):
    """A block is a (row, member) array, whose members are `groups` vectors of `lanes` each."""

    dtype: torch.dtype
    lanes: int
    groups: int

    @property
    def members(self) -> int:
        return self.lanes * self.groups

    @property
    def number(self) -> Any:
        return ir.FloatType() if self.dtype == torch.float32 else ir.DoubleType()


def _arithmetic(of_floats: str, of_integers: str, *, swapped: bool = False) -> Callable[..., Any]:
    def operate(self: "Vector", other: "Vector | float") -> "Vector":
        pair = (self.value, self.like(other).value)[:: -1 if swapped else 1]
        if self.is_integer:
            return Vector(self.code, getattr(self.code, of_integers)(*pair))
        # A product and a sum may become one instruction, but nothing is reordered.
        return Vector(self.code, getattr(self.code, of_floats)(*pair, flags=["contract"]))

    return operate


class Vector:
    """A number in each lane. Its operators write the instructions that they stand for."""

    def __init__(self, code: Any, value: Any) -> None:
        self.code, self.value = code, value
        self.element, self.lanes = value.type.element, value.type.count
        self.is_integer = isinstance(self.element, ir.IntType)

    __add__ = __radd__ = _arithmetic("fadd", "add")
    __mul__ = __rmul__ = _arithmetic("fmul", "mul")
    __sub__, __rsub__ = _arithmetic("fsub", "sub"), _arithmetic("fsub", "sub", swapped=True)
    __truediv__, __rtruediv__ = _arithmetic("fdiv", ""), _arithmetic("fdiv", "", swapped=True)
    __and__, __or__, __xor__ = (_arithmetic("", name) for name in ("and_", "or_", "xor"))
    __lshift__, __rshift__ = _arithmetic("", "shl"), _arithmetic("", "lshr")

    def __neg__(self) -> "Vector":
        return Vector(self.code, self.code.fneg(self.value))

    def like(self, other: "Vector | float") -> "Vector":
        """A Python number as a vector of this type."""
        if isinstance(other, Vector):
            return other
        return Vector(self.code, self.value.type([other] * self.lanes))

    def compare(self, relation: str, other: "Vector | float") -> "Vector":
        """As in Python, only "!=" holds of a NaN."""
        compare = self.code.fcmp_unordered if relation == "!=" else self.code.fcmp_ordered
        return Vector(self.code, compare(relation, self.value, self.like(other).value))

    def where(self, holds: "Vector", otherwise: "Vector | float") -> "Vector":
        chosen = self.code.select(holds.value, self.value, self.like(otherwise).value)
        return Vector(self.code, chosen)

    def cast(self, instruction: str, element: Any) -> "Vector":
        kind = ir.VectorType(element, self.lanes)
        return Vector(self.code, getattr(self.code, instruction)(self.value, kind))

    def halves(self) -> list["Vector"]:
        kind, lanes = ir.VectorType(WORD, self.lanes // 2), list(range(self.lanes))
        picks = kind(lanes[: kind.count]), kind(lanes[kind.count :])
        return [Vector(self.code, self.code.shuffle_vector(*[self.value] * 2, x)) for x in picks]

    def call(self, intrinsic: str, *others: "Vector | float") -> "Vector":
        """One of LLVM's own functions, such as "sqrt"."""
        values, kind = [self.value, *(self.like(each).value for each in others)], self.value.type
        name = f"llvm.{intrinsic}.v{self.lanes}{self.element.intrinsic_name}"
        function = self.code.module.globals.get(name) or ir.Function(
            self.code.module, ir.FunctionType(kind, [kind] * len(values)), name
        )
        return Vector(self.code, self.code.call(function, values))


class VectorWriter:
    """Writes one function's body. It reads blocks, and lists that all members share."""

    def __init__(self, function: Any, layout: Layout) -> None:
        self.code, self.layout = ir.IRBuilder(function.append_basic_block()), layout
        self.vector = ir.VectorType(layout.number, layout.lanes)
        self.first_member: Any = 0  # of the vector at work

    def spread(self, value: Any) -> Vector:
        """A Python number or a compiled one, in every lane."""
        if isinstance(value, float):
            return Vector(self.code, self.vector([value] * self.vector.count))
        value = self.code.fptrunc(value, self.vector.element)
        single = self.code.insert_element(self.vector(None), value, WORD(0))
        first = ir.VectorType(WORD, self.vector.count)(None)
        return Vector(self.code, self.code.shuffle_vector(single, single, first))

    def read(self, values: Any, row: Any) -> Any:
        return self.code.load(self.code.gep(values, [_as_index(row)]))

    def pair(self, indices: Any, row: Any) -> tuple[Any, Any]:
        """A row of a (row, 2) array of int64."""
        indices = self.code.bitcast(indices, INDEX.as_pointer())
        return self.read(indices, self.count(row, row)), self.read(indices, self.count(row, row, 1))

    def count(self, *indices: Any) -> Any:
        """The sum of whole numbers."""
        if all(isinstance(each, int) for each in indices):
            return INDEX(sum(indices))
        return reduce(self.code.add, map(_as_index, indices))

    def times(self, left: Any, right: Any) -> Any:
        """The product of two whole numbers."""
        if isinstance(left, int) and isinstance(right, int):
            return left * right
        return self.code.mul(_as_index(left), _as_index(right))

    def entry(self, values: Any, row: Any) -> Vector:
        return self.spread(self.read(values, row))

    def load(self, block: Any, row: Any) -> Vector:
        return self.load_at(self._start_of(block), self.times(row, self.layout.members))

    def store(self, value: Vector, block: Any, row: Any) -> None:
        self.store_at(value, self._start_of(block), self.times(row, self.layout.members))

    def load_at(self, array: Any, place: Any, lanes: int | None = None) -> Vector:
        """The vector that begins at a place in an array."""
        address = self._address(array, place, lanes or self.layout.lanes)
        return Vector(self.code, self.code.load(address, align=1))

    def store_at(self, value: Vector, array: Any, place: Any) -> None:
        self.code.store(value.value, self._address(array, place, value.lanes), align=1)

    @contextmanager
    def loop(
        self, first: Any, end: Any, stride: int = 1, carried: Sequence[Vector] = ()
    ) -> Iterator[tuple[Any, list[Vector]]]:
        """Runs once or more. The body replaces the values in the list, for the next turn."""
        before, body = self.code.block, self.code.append_basic_block()
        self.code.branch(body)
        self.code.position_at_end(body)
        starts = [_as_index(first), *(each.value for each in carried)]
        index, *others = changing = [self.code.phi(each.type) for each in starts]
        yield index, (values := [Vector(self.code, each) for each in others])
        ends = [self.code.add(index, INDEX(stride)), *(each.value for each in values)]
        for each, start, later in zip(changing, starts, ends, strict=True):
            each.add_incoming(start, before)
            each.add_incoming(later, self.code.block)
        after = self.code.append_basic_block()
        self.code.cbranch(self.code.icmp_signed("<", ends[0], _as_index(end)), body, after)
        self.code.position_at_end(after)

    def repeat(self, write: Callable[[Any], None], count: int, per_turn: int) -> None:
        """Write for each number below `count`, in a loop that takes several in a turn."""
        if whole := count - count % per_turn:
            with self.loop(0, whole, per_turn) as (first, _):
                for offset in range(per_turn):
                    write(self.count(first, offset))
        for number in range(whole, count):
            write(self.count(number))

    @contextmanager
    def each_vector(self, members: Any) -> Iterator[None]:
        """Repeat the body until this many of a block's members are done."""
        if self.layout.groups == 1:
            yield
            return
        with self.loop(0, members, self.layout.lanes) as (self.first_member, _):
            yield

    def _start_of(self, block: Any) -> Any:
        return block if self.layout.groups == 1 else self.code.gep(block, [self.first_member])

    def _address(self, array: Any, place: Any, lanes: int) -> Any:
        kind = ir.VectorType(array.type.pointee, lanes).as_pointer()
        return self.code.bitcast(self.code.gep(array, [_as_index(place)]), kind)


def _as_index(value: Any) -> Any:
    return INDEX(value) if isinstance(value, int) else value
