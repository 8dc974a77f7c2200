"""Sparse terms as sums along rows, which a graph fuses and `index_add` does not."""

from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.functional import pad
from torch.utils.weak import WeakIdKeyDictionary

from statclosure.systems.terms import Terms

States = Float[Tensor, "*batch state"]

# A layer has a term in more than one of this many rows. Each one lengthens the graph.
_SPARSEST_LAYER, _MOST_LAYERS = 8, 12
# Sorting the terms of a large system takes longer than a stretch of its steps.
_LAYOUTS = WeakIdKeyDictionary()


class Layer(NamedTuple):
    """One term of every row. Its factors are chosen variables, or all of them shifted."""

    weight: Float[Tensor, " row"]
    factors: list[Int[Tensor, " row"] | int]


class LongRows(NamedTuple):
    """The terms that the layers leave."""

    weight: Float[Tensor, "long term"]
    factors: Int[Tensor, "factor long term"]
    places: Int[Tensor, " row"]  # among the long rows, or after the last


class TermsByRow(NamedTuple):
    layers: list[Layer]
    long_rows: LongRows | None

    @classmethod
    def of(cls, terms: Terms, size: int, like: Tensor) -> "TermsByRow":
        """Its weights have the float type and the device of `like`."""
        indices, weights = terms.indices, pad(terms.weight.to(like), (0, 1))
        if indices not in _LAYOUTS or not _LAYOUTS[indices][0].equal(indices):
            _LAYOUTS[indices] = indices.clone(), _layout(indices, size)
        layers, long_rows = _LAYOUTS[indices][1]
        return cls(
            [each._replace(weight=weights[each.weight]) for each in layers],
            long_rows and long_rows._replace(weight=weights[long_rows.weight]),
        )

    def apply(self, *states: States) -> States:
        """The same as `Terms.apply`."""
        total = torch.zeros_like(states[0])
        for product, factors in self.layers:
            for state, x in zip(states, factors, strict=True):
                product = product * (state.roll(x, -1) if isinstance(x, int) else state[..., x])
            total = total + product
        if self.long_rows is None:
            return total
        product, columns, places = self.long_rows
        # With the members last, so that the sum does not run across them.
        product = product[..., None]
        for state, chosen in zip(torch.broadcast_tensors(*states), columns, strict=True):
            product = product * state.reshape(-1, state.shape[-1]).T[chosen]
        return total + pad(product.sum(dim=1), (0, 0, 0, 1))[places].T.reshape(state.shape)


@torch.inference_mode(False)  # A later run may take gradients.
def _layout(indices: Tensor, size: int) -> TermsByRow:
    """In place of each weight stands the number of its term, or -1 for a zero."""
    device, indices = indices.device, indices.cpu()
    # In the order of their shifts, the terms of a ring fall into the same layers in all rows.
    order = torch.arange(indices.shape[1])
    for key in (*(indices[1:] - indices[0]) % size, indices[0]):
        order = order[key[order].argsort(stable=True)]
    sites, lengths = torch.arange(size), indices[0].bincount(minlength=size)

    def table(rows: Tensor, first: int, end: int) -> Int[Tensor, "row term"]:
        ranks = torch.arange(first, end)
        places = ((lengths.cumsum(0) - lengths)[rows, None] + ranks).clamp_max(len(order) - 1)
        return order[places].where(ranks < lengths[rows, None], -1)

    def factor(columns: Tensor) -> Tensor | int:
        shifts = (sites - columns) % size
        return int(shifts[0]) if (shifts == shifts[0]).all() else columns.to(device)

    depth = min(int(lengths.sort().values[-1 - size // _SPARSEST_LAYER]), _MOST_LAYERS)
    layers = [
        Layer(terms.to(device), [factor(each[terms]) for each in indices[1:]])
        for terms in table(sites, 0, depth).T.contiguous()
    ]
    if not (is_long := lengths > depth).any():
        return TermsByRow(layers, None)
    terms = table(sites[is_long], depth, int(lengths.max()))
    places = (is_long.cumsum(0) - 1).where(is_long, len(terms))
    return TermsByRow(
        layers, LongRows(*(x.to(device) for x in (terms, indices[1:, terms], places)))
    )
