"""Equations beyond the quadratic form, as sums of products that the compiled kernel can follow."""

import torch
from jaxtyping import Float, Int
from torch import Tensor

from statclosure.systems.terms import Terms

Rows = Int[Tensor, " row"]


class Program:
    """Rows of numbers: 1, the state, the forcing with the noise, and then each from earlier ones.

    The last `size` rows are the rates.
    """

    def __init__(self, size: int) -> None:
        self.size, self.length = size, 1 + 2 * size
        self.one, self.state, self.forcing = torch.arange(self.length).split([1, size, size])
        self._parts: list[Terms] = []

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

    def add_forms(self, forms: Float[Tensor, "row left right"], left: Rows, right: Rows) -> Rows:
        row, first, second = forms.nonzero().T
        indices = torch.stack([row, left[first], right[second]])
        return self.add(Terms(indices, forms[row, first, second]), len(forms))

    def add_products(self, left: Rows, right: Rows) -> Rows:
        indices = torch.stack([torch.arange(len(left)), left, right])
        return self.add(Terms(indices, torch.ones(len(left))), len(left))

    def add_sums(self, left: Rows, right: Rows) -> Rows:
        rows = torch.arange(len(left)).repeat(2)
        indices = torch.stack([rows, torch.cat([left, right]), self.one.expand(len(rows))])
        return self.add(Terms(indices, torch.ones(len(rows))), len(left))
