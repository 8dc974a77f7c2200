"""From a tape of torch's operations to a `Program`."""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import torch
from torch import Tensor

from statclosure.solvers.kernel.algebra import Algebra, Operand, Symbols
from statclosure.solvers.kernel.elementary import OPERATIONS
from statclosure.solvers.kernel.pieces import MOST_SPELLED_OUT
from statclosure.solvers.kernel.tape import Constant, Entry, Result, Tape, UntraceableError, name_of

# Operations that only move entries, with those of their arguments that are no indices.
_MOVES = (
    dict.fromkeys(["alias", "clone", "detach", "diagonal", "expand", "flip", "index", "t"], (0,))
    | dict.fromkeys(["index_select", "permute", "repeat", "roll", "select", "slice"], (0,))
    | dict.fromkeys(["split", "split_with_sizes", "squeeze", "transpose", "unbind"], (0,))
    | dict.fromkeys(["unfold", "unsqueeze", "view", "_unsafe_view", "cat", "stack", "gather"], (0,))
    | {"copy": (0, 1), "fill": (0, 1), "index_put": (0, 2), "constant_pad_nd": (0, 2)}
)
_FILLED = {"zeros_like": 0.0, "ones_like": 1.0, "empty_like": 0.0}
_FILLED |= {"new_zeros": 0.0, "new_ones": 1.0, "new_empty": 0.0}
_HIGHEST_MULTIPLIED = 16  # power
_LARGEST_MATRIX = 2**16  # entries


class _Rules:
    """Each public method stands for torch's operation of that name."""

    def __init__(self, algebra: Algebra) -> None:
        self._algebra = algebra
        self._add, self._multiply, self._apply = algebra.add, algebra.multiply, algebra.apply

    def add(self, left: Operand, right: Operand, alpha: float = 1) -> Symbols:
        return self._add(left, right if alpha == 1 else self._multiply(right, alpha))

    def sub(self, left: Operand, right: Operand, alpha: float = 1) -> Symbols:
        return self.add(left, right, -alpha)

    def rsub(self, left: Operand, right: Operand, alpha: float = 1) -> Symbols:
        return self.add(right, left, -alpha)

    def neg(self, value: Operand) -> Symbols:
        return self._multiply(value, -1.0)

    def mul(self, left: Operand, right: Operand) -> Symbols:
        return self._multiply(left, right)

    def div(self, left: Operand, right: Operand) -> Symbols:
        if isinstance(right, Symbols):
            return self._apply("div", left, right)
        return self._multiply(left, 1 / torch.as_tensor(right, dtype=torch.float64))

    def addcmul(self, base: Operand, left: Operand, right: Operand, value: float = 1) -> Symbols:
        return self.add(base, self._multiply(left, right), value)

    def pow(self, base: Operand, exponent: Operand) -> Symbols:
        if isinstance(exponent, Symbols | Tensor) or not 0 < abs(exponent) <= _HIGHEST_MULTIPLIED:
            return self._apply("pow", base, exponent)
        if exponent < 0:
            return self._apply("reciprocal", self.pow(base, -exponent))
        if exponent % 0.5:
            return self._apply("pow", base, exponent)
        factors = [base] * int(exponent) + ([self._apply("sqrt", base)] if exponent % 1 else [])
        return reduce(self._multiply, factors, self._algebra.symbols(1.0))

    def sum(self, value: Symbols, axes: Sequence[int] | None = None, keep: bool = False) -> Symbols:
        every = range(value.places.ndim)
        axes = sorted(every[axis] for axis in axes or every)
        moved = value.places.movedim(axes, list(every)[-len(axes) :]).flatten(-len(axes))
        total = self._algebra.total(Symbols(moved)).places
        return Symbols(reduce(torch.unsqueeze, axes if keep else [], total))

    def mean(self, value: Symbols, *axes: Any) -> Symbols:
        total = self.sum(value, *axes)
        return self.div(total, value.places.numel() / total.places.numel())

    def linalg_vector_norm(self, value: Symbols, order: float = 2, *axes: Any) -> Symbols:
        if not 0 < order < math.inf:
            raise UntraceableError(f"uses a norm of order {order}")
        sizes = value if order == 2 else self._apply("abs", value)
        return self.pow(self.sum(self.pow(sizes, order), *axes), 1 / order)

    def bmm(self, left: Symbols | Tensor, right: Symbols | Tensor) -> Symbols:
        for matrix in (each for each in (left, right) if isinstance(each, Tensor)):
            if matrix.numel() > _LARGEST_MATRIX or matrix.count_nonzero() > MOST_SPELLED_OUT:
                raise UntraceableError("is too long")
        rows = _viewed(left, lambda x: x[..., :, None, :])
        return self.sum(self._multiply(rows, _viewed(right, lambda x: x.mT[..., None, :, :])), [-1])

    mm = bmm

    def mv(self, matrix: Symbols | Tensor, vector: Symbols | Tensor) -> Symbols:
        return Symbols(self.bmm(matrix, _viewed(vector, lambda x: x[:, None])).places[:, 0])

    def dot(self, left: Operand, right: Operand) -> Symbols:
        return self.sum(self._multiply(left, right))

    def addmm(self, base: Operand, left: Any, right: Any) -> Symbols:
        return self._add(base, self.bmm(left, right))

    def index_add(self, base: Operand, axis: int, index: Tensor, values: Operand) -> Symbols:
        total = self._algebra.symbols(base).places.movedim(axis, 0).clone()
        added = self._algebra.symbols(values).places.movedim(axis, 0)
        for place in index.unique().tolist():
            terms = torch.cat([total[place, None], added[index == place]]).movedim(0, -1)
            total[place] = self._algebra.total(Symbols(terms)).places
        return Symbols(total.movedim(0, axis))

    def clamp(self, value: Any, low: Operand | None = None, high: Operand | None = None) -> Symbols:
        value = value if low is None else self._apply("maximum", value, low)
        return value if high is None else self._apply("minimum", value, high)

    clamp_min = hardtanh = clamp

    def clamp_max(self, value: Operand, high: Operand) -> Symbols:
        return self.clamp(value, None, high)

    def relu(self, value: Operand) -> Symbols:
        return self.clamp(value, 0.0)

    def silu(self, value: Operand) -> Symbols:
        return self._multiply(value, self._apply("sigmoid", value))

    def softplus(self, value: Operand, beta: float = 1, threshold: float = 20) -> Symbols:
        scaled = self._multiply(value, beta)
        smooth = self.div(self._apply("log1p", self._apply("exp", scaled)), beta)
        return self._apply("where", self._apply("gt", scaled, threshold), value, smooth)

    def log2(self, value: Operand) -> Symbols:
        return self.div(self._apply("log", value), math.log(2))

    def log10(self, value: Operand) -> Symbols:
        return self.div(self._apply("log", value), math.log(10))

    def masked_fill(self, value: Operand, mask: Operand, filling: Operand) -> Symbols:
        return self._apply("where", mask, filling, value)

    def bitwise_not(self, holds: Operand) -> Symbols:
        return self.sub(1.0, holds)

    def bitwise_or(self, left: Operand, right: Operand) -> Symbols:
        return self._apply("maximum", left, right)

    bitwise_and = mul


_OTHERS = {"_to_copy", "full_like", "new_full", "zero"}
_LOGIC = {*OPERATIONS, "bitwise_and", "bitwise_not", "bitwise_or"}
KNOWN = {*OPERATIONS, *_MOVES, *_FILLED, *_OTHERS, *(x for x in vars(_Rules) if x[0] != "_")}


def lower(tape: Tape, algebra: Algebra, inputs: Sequence[Symbols]) -> Operand:
    """The tape's result, from these inputs."""
    results, rules = list(inputs), _Rules(algebra)

    def thawed(value: Any) -> Any:
        if isinstance(value, Result):
            return results[value.place]
        if isinstance(value, Constant):
            return value.tensor()
        return [thawed(each) for each in value] if isinstance(value, tuple) else value

    for entry in tape.entries:
        name, arguments = name_of(entry.operation), thawed(entry.arguments)
        is_logic = entry.dtype == torch.bool and (name in _LOGIC or name in _MOVES)
        if not (entry.dtype.is_floating_point or is_logic):
            raise UntraceableError(f"makes whole numbers or truth values by {name.strip('_')}")
        if name in _MOVES:
            results += _moved(entry, algebra, arguments)
            continue
        result = _rule(entry, rules, algebra)(*arguments)
        if entry.operation._schema.is_mutable:
            result = Symbols(arguments[0].places.copy_(result.places))
        results.append(result)
    return thawed(tape.result)


def _rule(entry: Entry, rules: _Rules, algebra: Algebra) -> Callable[..., Symbols]:
    name, options = name_of(entry.operation), dict(entry.options)
    if name == "_to_copy":
        return lambda value: Symbols(value.places.clone())
    if name in _FILLED or name in _OTHERS:
        return partial(_filled, name, algebra)
    if unknown := options.keys() - (set() if name == "addmm" else {"alpha", "value"}):
        raise UntraceableError(f"uses {name} with {', '.join(unknown)}")
    rule = getattr(rules, name, None) or partial(algebra.apply, name)
    return partial(rule, **options)


def _filled(name: str, algebra: Algebra, like: Symbols, *rest: Any) -> Symbols:
    shape = rest[0] if name.startswith("new") else like.places.shape
    number = rest[-1] if "full" in name else _FILLED.get(name, 0.0)
    return algebra.symbols(torch.full(tuple(shape), float(number), dtype=torch.float64))


def _moved(entry: Entry, algebra: Algebra, arguments: list[Any]) -> list[Symbols]:
    """Torch does to the places what it did to the values, so views stay views."""
    name, operation = name_of(entry.operation), entry.operation

    def places(value: Any) -> Any:
        if isinstance(value, list):
            return [places(each) for each in value]
        found = algebra.symbols(value).places
        return found if isinstance(value, Symbols | Tensor) else int(found)

    if name == "constant_pad_nd":
        arguments = [*arguments, 0.0][:3]
    given = [places(x) if n in _MOVES[name] else x for n, x in enumerate(arguments)]
    indices = [each if isinstance(each, list) else [each] for each in given]
    is_accumulated = name == "index_put" and any(given[3:])
    if is_accumulated or any(isinstance(x, Symbols) for each in indices for x in each):
        raise UntraceableError(f"uses {name} with indices that depend on the state, or that add up")
    result = operation(*given, **dict(entry.options))
    return [Symbols(result)] if isinstance(result, Tensor) else list(map(Symbols, result))


def _viewed(value: Symbols | Tensor, view: Callable[[Tensor], Tensor]) -> Symbols | Tensor:
    return Symbols(view(value.places)) if isinstance(value, Symbols) else view(value)
