"""Equations, quadratic or not, as sums of products that the compiled kernel can follow."""

from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from statclosure.systems.terms import Terms

Rows = Int[Tensor, " row"]


class Square(NamedTuple):
    """For each n of the `powers`, the sum of x(k) x(n - k). Row `centre` + k holds x(k)."""

    first: int  # the row of the lowest n
    powers: range
    centre: int
    reach: int  # the largest |k|


class Program:
    """Rows of numbers: 1, the state, the forcing with the noise, other controls, and derived rows.

    Each of those is a sum of products of earlier rows, or an operation on some. The last `size`
    rows are sums, and are the rates. A quadratic system's one other control is its damping.
    """

    def __init__(self, size: int, controls: int = 1) -> None:
        self.size, self.inputs = size, 1 + (2 + controls) * size
        self.length, self.one = self.inputs, torch.arange(1)
        self.state, self.forcing, *self.controls = torch.arange(1, self.inputs).split(size)
        self.operations: dict[int, tuple[str, tuple[int, ...]]] = {}
        self.squares: list[Square] = []
        self._parts: list[Terms] = []

    @property
    def damping(self) -> Rows:
        return self.controls[0]

    @property
    def terms(self) -> Terms:
        """Each is (row, left, right) with a weight."""
        indices, weights = zip(*self._parts, strict=True)
        return Terms(torch.cat(indices, dim=1), torch.cat(weights))

    def add(self, terms: Terms, count: int) -> Rows:
        """`count` new rows, which `terms` numbers from zero."""
        row, *factors = terms.indices.cpu()
        # Products commute, so those that differ only in their order are merged.
        indices = torch.stack([self.length + row, torch.min(*factors), torch.max(*factors)])
        self.length += count
        merged = torch.sparse_coo_tensor(
            indices, terms.weight.detach().cpu().double(), (self.length,) * 3, check_invariants=True
        ).coalesce()
        needed = merged.values() != 0
        self._parts.append(Terms(merged.indices()[:, needed], merged.values()[needed]))
        return torch.arange(self.length - count, self.length)

    def add_operation(self, name: str, *operands: Rows) -> Rows:
        """One of the kernel's `elementary.OPERATIONS`, row by row."""
        for given in zip(*(each.tolist() for each in operands), strict=True):
            self.operations[self.length] = name, given
            self.length += 1
        return torch.arange(self.length - len(operands[0]), self.length)

    def invert(self, rows: Rows) -> Rows:
        """The reciprocals of rows: not a number, unless they are positive."""
        return self.add_operation("positive_reciprocal", rows)

    def add_square(self, series: Rows, powers: range) -> Rows:
        """The coefficients of some positive powers in the square of Σ x(k) z^k, for k from -K to K.

        `series` holds x in successive derived rows.
        """
        reach = len(series) // 2
        self.squares.append(Square(self.length, powers, int(series[reach]), reach))
        self.length += len(powers)
        return torch.arange(self.length - len(powers), self.length)

    def add_rates(self, linear: Terms, quadratic: Terms) -> Rows:
        """Those of a quadratic system."""
        sites, ones = torch.arange(self.size), torch.ones(self.size, dtype=torch.float64)
        (row, column), (rows, left, right) = linear.indices.cpu(), quadratic.indices.cpu()
        indices = [
            (sites, self.one.expand(self.size), self.forcing),
            (sites, self.damping, self.state),
            (row, self.one.expand(len(row)), self.state[column]),
            (rows, self.state[left], self.state[right]),
        ]
        weights = torch.cat([ones, -ones, linear.weight.cpu(), quadratic.weight.cpu()])
        return self.add(Terms(torch.cat([torch.stack(x) for x in indices], 1), weights), self.size)

    def add_program(self, other: "Program", state: Rows, forcing: Rows, damping: Rows) -> Rows:
        """The rates of another program, from these rows."""
        (row, *factors), weight = other.terms
        derived = self.length + torch.arange(other.length - other.inputs)
        rows = torch.cat([self.one, state, forcing, damping, derived])
        indices = torch.stack([row - other.inputs, *(rows[each] for each in factors)])
        moved = rows.tolist()
        for own, (name, operands) in other.operations.items():
            self.operations[moved[own]] = name, tuple(moved[each] for each in operands)
        self.squares += [
            each._replace(first=moved[each.first], centre=moved[each.centre])
            for each in other.squares
        ]
        return self.add(Terms(indices, weight), len(derived))[-other.size :]

    def add_forms(self, forms: Float[Tensor, "row left right"], left: Rows, right: Rows) -> Rows:
        row, first, second = forms.nonzero().T
        indices = torch.stack([row, left[first], right[second]])
        return self.add(Terms(indices, forms[row, first, second]), len(forms))

    def add_products(
        self, left: Tensor, right: Tensor, weight: Tensor | float = 1.0, *, summed: bool = False
    ) -> Tensor:
        """Rows in the shape to which the three broadcast, or `summed` along its last axis."""
        left, right, weights = torch.broadcast_tensors(left, right, torch.as_tensor(weight))
        shape = left.shape[:-1] if summed else left.shape
        row = torch.arange(shape.numel()).repeat_interleave(left.shape[-1] if summed else 1)
        indices = torch.stack([row, left.flatten(), right.flatten()])
        return self.add(Terms(indices, weights.flatten()), shape.numel()).reshape(shape)

    def add_sums(self, left: Rows, right: Rows) -> Rows:
        return self.add_products(torch.stack([left, right], dim=1), self.one, summed=True)
