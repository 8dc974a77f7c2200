"""Writing code that works on several members at once, one in each lane of a vector."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import reduce
from typing import Any

from llvmlite import ir

_INTEGER, _INDEX = ir.IntType(32), ir.IntType(64)


class VectorWriter:
    """Writes one function's body. A block is a (row, lane) array, and a list a (row,) array."""

    def __init__(self, function: Any, number: Any, lanes: int) -> None:
        self.code = ir.IRBuilder(function.append_basic_block())
        self.number, self.vector = number, ir.VectorType(number, lanes)

    def spread(self, value: Any) -> Any:
        """A Python number or a compiled one, in every lane."""
        if isinstance(value, float):
            return self.vector([value] * self.vector.count)
        value = value if value.type == self.number else self.code.fptrunc(value, self.number)
        single = self.code.insert_element(self.vector(None), value, _INTEGER(0))
        first = ir.VectorType(_INTEGER, self.vector.count)(None)
        return self.code.shuffle_vector(single, single, first)

    def read(self, values: Any, row: Any) -> Any:
        return self.code.load(self.code.gep(values, [_as_index(row)]))

    def pair(self, indices: Any, row: Any) -> tuple[Any, Any]:
        """A row of a (row, 2) array of int64."""
        indices = self.code.bitcast(indices, _INDEX.as_pointer())
        return self.read(indices, self.count(row, row)), self.read(indices, self.count(row, row, 1))

    def count(self, *indices: Any) -> Any:
        """The sum of whole numbers."""
        return reduce(self.code.add, map(_as_index, indices))

    def entry(self, values: Any, row: Any) -> Any:
        return self.spread(self.read(values, row))

    def load(self, block: Any, row: Any) -> Any:
        return self.code.load(self._address(block, row), align=1)

    def store(self, value: Any, block: Any, row: Any) -> None:
        self.code.store(value, self._address(block, row), align=1)

    @contextmanager
    def loop(
        self, first: Any, end: Any, stride: int = 1, carried: Sequence[Any] = ()
    ) -> Iterator[tuple[Any, list[Any]]]:
        """Runs once or more. The body replaces the values in the list, for the next turn."""
        before, body = self.code.block, self.code.append_basic_block()
        self.code.branch(body)
        self.code.position_at_end(body)
        starts = [_as_index(first), *carried]
        index, *values = changing = [self.code.phi(each.type) for each in starts]
        yield index, values
        following = self.code.add(index, _INDEX(stride))
        for each, start, later in zip(changing, starts, [following, *values], strict=True):
            each.add_incoming(start, before)
            each.add_incoming(later, self.code.block)
        after = self.code.append_basic_block()
        self.code.cbranch(self.code.icmp_signed("<", following, _as_index(end)), body, after)
        self.code.position_at_end(after)

    def add(self, left: Any, right: Any) -> Any:
        return self.code.fadd(left, right, flags=["contract"])

    def subtract(self, left: Any, right: Any) -> Any:
        return self.code.fsub(left, right, flags=["contract"])

    def multiply(self, left: Any, right: Any) -> Any:
        return self.code.fmul(left, right, flags=["contract"])

    def add_product(self, value: Any, left: Any, right: Any) -> Any:
        return self.add(value, self.multiply(left, right))

    def reciprocal(self, value: Any) -> Any:
        """Not a number unless the value is positive."""
        positive = self.code.fcmp_ordered(">", value, self.spread(0.0))
        inverse = self.code.fdiv(self.spread(1.0), value)
        return self.code.select(positive, inverse, self.spread(math.nan))

    def _address(self, block: Any, row: Any) -> Any:
        return self.code.gep(self.code.bitcast(block, self.vector.as_pointer()), [_as_index(row)])


def _as_index(value: Any) -> Any:
    return _INDEX(value) if isinstance(value, int) else value
