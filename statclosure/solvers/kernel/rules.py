"""Torch's arithmetic in terms of sums, products and the kernel's elementary functions."""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import accumulate, cycle
from typing import Any

import torch
from torch import Tensor

from statclosure.solvers.kernel.algebra import Algebra, Operand, Symbols
from statclosure.solvers.kernel.tape import UntraceableError

_HIGHEST_MULTIPLIED = 16  # power
# Torch multiplies faster by a matrix with more entries, or with more that are not zero.
_LARGEST_MATRIX, _MOST_WEIGHTS = 2**16, 3000


class Rules:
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

    def lerp(self, start: Operand, end: Operand, share: Operand) -> Symbols:
        return self.addcmul(start, self.sub(end, start), share)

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

    def prod(self, value: Symbols, axis: int, keep: bool = False) -> Symbols:
        product = reduce(self._multiply, map(Symbols, value.places.split(1, axis))).places.clone()
        return Symbols(product if keep else product.squeeze(axis))

    def cumsum(self, value: Symbols, axis: int) -> Symbols:
        sums = accumulate(map(Symbols, value.places.unbind(axis)), self._add)
        return Symbols(torch.stack([each.places for each in sums], axis))

    def linalg_cross(
        self, left: Symbols | Tensor, right: Symbols | Tensor, dim: int = -1
    ) -> Symbols:
        def product(shift: int) -> Symbols:
            first = _viewed(left, lambda x: x.roll(-shift, dim))
            return self._multiply(first, _viewed(right, lambda x: x.roll(shift, dim)))

        return self.sub(product(1), product(-1))

    def convolution(self, value: Symbols, weight: Any, bias: Any, *options: Any) -> Symbols:
        strides, padding, dilations, is_transposed, _, groups = options
        if is_transposed or max(groups, *dilations) > 1 or not isinstance(weight, Tensor):
            raise UntraceableError("uses a convolution that is not a plain one")
        zero, axes = int(self._algebra.symbols(0.0).places), weight.ndim - 2
        sides = [each for each in (padding * axes)[:axes][::-1] for _ in range(2)]
        windows = torch.nn.functional.pad(value.places, sides, value=zero)
        for axis, (width, stride) in enumerate(zip(weight.shape[2:], cycle(strides)), 2):
            windows = windows.unfold(axis, width, stride)
        windows = windows.movedim(1, 1 + axes).flatten(1 + axes)
        total = self.bmm(Symbols(windows), weight.flatten(1).T)
        return Symbols(self._add(total, 0.0 if bias is None else bias).places.movedim(-1, 1))

    def linalg_vector_norm(self, value: Symbols, order: float = 2, *axes: Any) -> Symbols:
        if not 0 < order < math.inf:
            raise UntraceableError(f"uses a norm of order {order}")
        sizes = value if order == 2 else self._apply("abs", value)
        return self.pow(self.sum(self.pow(sizes, order), *axes), 1 / order)

    def bmm(self, left: Symbols | Tensor, right: Symbols | Tensor) -> Symbols:
        for matrix in (each for each in (left, right) if isinstance(each, Tensor)):
            if matrix.numel() > _LARGEST_MATRIX or matrix.count_nonzero() > _MOST_WEIGHTS:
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

    def leaky_relu(self, value: Operand, slope: float = 0.01) -> Symbols:
        return self._apply("where", self._apply("gt", value, 0.0), value, self.mul(value, slope))

    def sgn(self, value: Operand) -> Symbols:
        return self._apply("sign", value)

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


def _viewed(value: Symbols | Tensor, view: Callable[[Tensor], Tensor]) -> Symbols | Tensor:
    return Symbols(view(value.places)) if isinstance(value, Symbols) else view(value)
