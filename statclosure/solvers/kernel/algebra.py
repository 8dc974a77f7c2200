"""Arithmetic on tensors of expressions, which writes the rows of a `Program`."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from statclosure.solvers.kernel.tape import UntraceableError
from statclosure.systems.program import Program, Rows
from statclosure.systems.terms import Terms

# The weight of each product of two rows. Row 0 is the number 1.
Sum = dict[tuple[int, int], float]

_MOST_TERMS, _LARGEST_WEIGHT = 2**20, 1e30
# A product of longer sums is not multiplied out, nor is a longer sum copied.
_SHORT_SUM = 4


class Symbols(NamedTuple):
    """A tensor of places in a list of sums. Torch can move its entries about as it moves any."""

    places: Tensor


Operand = Symbols | Tensor | float


class Algebra:
    def __init__(self, program: Program) -> None:
        self.program, self.sums, self.terms = program, list[Sum](), 0

    def of_rows(self, rows: Rows) -> Symbols:
        return self._new([{(0, row): 1.0} for row in rows.flatten().tolist()], rows.shape)

    def symbols(self, value: Operand) -> Symbols:
        if isinstance(value, Symbols):
            return value
        numbers = torch.as_tensor(value, dtype=torch.float64)
        return self._new([{(0, 0): x} for x in numbers.flatten().tolist()], numbers.shape)

    def add(self, left: Operand, right: Operand) -> Symbols:
        return self.total(Symbols(torch.stack(self._broadcast(left, right), dim=-1)))

    def total(self, value: Symbols) -> Symbols:
        """The sum along the last axis."""
        uses = Counter(value.places.flatten().tolist())
        self._settle([x for x, n in uses.items() if n > 1 and len(self.sums[x]) > _SHORT_SUM])
        totals, shape = [], value.places.shape[:-1]
        for places in value.places.reshape(shape.numel(), value.places.shape[-1]).tolist():
            total: Sum = {}
            for place in places:
                for factors, weight in self.sums[place].items():
                    total[factors] = total.get(factors, 0.0) + weight
            totals.append(total)
        return self._new(totals, shape)

    def multiply(self, left: Operand, right: Operand) -> Symbols:
        first, second = self._broadcast(left, right)
        pairs = list(zip(first.flatten().tolist(), second.flatten().tolist(), strict=True))
        uses = Counter(place for pair in pairs for place in pair)
        self._settle([x for x, n in uses.items() if n > 1 and len(self.sums[x]) > _SHORT_SUM])
        self._settle([place for pair in pairs for place in self._in_the_way(*pair)])
        return self._new([_product(self.sums[x], self.sums[y]) for x, y in pairs], first.shape)

    def apply(self, operation: str, *operands: Operand) -> Symbols:
        places = self._broadcast(*operands)
        rows = [self._rows(each.flatten().tolist()) for each in places]
        return self.of_rows(self.program.add_operation(operation, *rows).reshape(places[0].shape))

    def finish(self, rates: Operand) -> Program:
        places = self.symbols(rates).places.expand(1, self.program.size)
        self._write([self.sums[place] for place in places[0].tolist()])
        return self.program

    def _in_the_way(self, *pair: int) -> Sequence[int]:
        """Those of two factors that must be rows of their own first."""
        sums = [self.sums[place] for place in pair]
        scales = [abs(x * y) for x in sums[0].values() for y in sums[1].values()]
        if not all(1 / _LARGEST_WEIGHT < each < _LARGEST_WEIGHT for each in scales):
            return pair  # In SI units, a product of weights may be no float32.
        if any(each.keys() <= {(0, 0)} for each in sums):
            return ()
        # To multiply out two sums, as in (u - 300)², could cancel many digits.
        longest = _SHORT_SUM if min(map(len, sums)) == 1 else 1
        return [
            place
            for place, each in zip(pair, sums, strict=True)
            if len(each) > longest or any(left for left, _ in each)
        ]

    def _rows(self, places: list[int]) -> Rows:
        self._settle([place for place in places if not _is_row(self.sums[place])])
        return torch.tensor([next(iter(self.sums[x]))[1] for x in places], dtype=torch.long)

    def _settle(self, places: list[int]) -> None:
        """Give each of these sums a row, which stands for it from here on."""
        if places := list(dict.fromkeys(places)):
            rows = self._write([self.sums[place] for place in places])
            for place, row in zip(places, rows.tolist(), strict=True):
                self.sums[place] = {(0, row): 1.0}

    def _write(self, sums: list[Sum]) -> Rows:
        indices = [(row, *factors) for row, each in enumerate(sums) for factors in each]
        weights = torch.tensor([x for each in sums for x in each.values()], dtype=torch.float64)
        terms = Terms(torch.tensor(indices, dtype=torch.long).reshape(-1, 3).T, weights)
        return self.program.add(terms, len(sums))

    def _broadcast(self, *operands: Operand) -> list[Tensor]:
        places = torch.broadcast_tensors(*(self.symbols(each).places for each in operands))
        self._require_room(places[0].numel())
        return places

    def _new(self, sums: list[Sum], shape: Sequence[int]) -> Symbols:
        self.terms += sum(map(len, sums))
        self._require_room(0)
        self.sums += [{factors: x for factors, x in each.items() if x} for each in sums]
        return Symbols(torch.arange(len(self.sums) - len(sums), len(self.sums)).reshape(shape))

    def _require_room(self, terms: int) -> None:
        if self.terms + terms > _MOST_TERMS:
            raise UntraceableError("is too long")


def _is_row(total: Sum) -> bool:
    return len(total) == 1 and all(not left and x == 1 for (left, _), x in total.items())


def _product(first: Sum, second: Sum) -> Sum:
    product: Sum = {}
    for one, weight in first.items():
        for other, factor in second.items():
            *_, left, right = sorted((*one, *other))
            product[left, right] = product.get((left, right), 0.0) + weight * factor
    return product
