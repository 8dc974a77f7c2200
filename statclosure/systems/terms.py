"""A quadratic form as a sparse list of terms, from the ways in which users write one."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from statclosure.errors import InputError
from statclosure.systems.schedule import as_tensor

# A function is called once for each pair of variables.
LARGEST_PROBED_SIZE = 512


class Terms(NamedTuple):
    """Each column of `indices` is (i, j) for A[i, j], or (i, j, k) for B(u, v)[i] ∋ u[j] v[k]."""

    indices: Int[Tensor, "axis term"]
    weight: Float[Tensor, " term"]

    def apply(self, *states: Float[Tensor, "*batch state"]) -> Float[Tensor, "*batch state"]:
        states = tuple(torch.broadcast_tensors(*states))
        row, *columns = self.indices.to(states[0].device)
        product = self.weight.to(states[0])
        for state, column in zip(states, columns, strict=True):
            product = product * state[..., column]
        return torch.zeros_like(states[0]).index_add(-1, row, product)


def as_terms(value: Any, shape: tuple[int, ...], name: str) -> Terms:
    """Accept nothing, terms, a dense or sparse array of `shape`, or a bilinear function."""
    if value is None:
        return Terms(torch.zeros(len(shape), 0, dtype=torch.long), torch.zeros(0).double())
    if isinstance(value, Terms):
        return value
    if callable(value) and len(shape) == 3:
        return _probe(value, shape[0])
    if hasattr(value, "tocoo"):
        sparse = value.tocoo()
        index, weight = torch.stack(list(map(torch.as_tensor, sparse.coords))), sparse.data
    elif isinstance(value, Tensor) and value.layout != torch.strided:
        sparse = value.to_sparse_coo().coalesce()
        index, weight = sparse.indices(), sparse.values()
    else:
        value = as_tensor(value, name)
        # A zero that is being trained still has a gradient.
        index = (torch.ones_like(value) if value.requires_grad else value).nonzero().T
        weight = value[tuple(index)]
    if tuple(value.shape) != shape:
        raise InputError(f"{name} must have shape {shape}, but has shape {tuple(value.shape)}.")
    return Terms(index.long(), as_tensor(weight, name))


def spelled_out(equations: Sequence[Mapping[Any, float]]) -> tuple[Tensor, Tensor]:
    """A and B from equations that give, for the indices of each term's factors, its weight."""
    size = len(equations)
    parts = [torch.zeros((size,) * axes, dtype=torch.float64) for axes in (2, 3)]
    for row, terms in enumerate(equations):
        for factors, weight in terms.items():
            parts[len(factors) - 1][row, *factors] += weight
    return parts[0], parts[1]


def _probe(function: Callable[[Tensor, Tensor], Any], size: int) -> Terms:
    """Read the coefficients off pairs of unit vectors, so that the system needs no user code."""
    if size > LARGEST_PROBED_SIZE:
        raise InputError(
            f"quadratic can be a function for up to {LARGEST_PROBED_SIZE} variables, not {size}. "
            "Give it as a sparse (N, N, N) array."
        )

    def evaluate(left: Tensor, right: Tensor) -> Tensor:
        try:
            result = function(left.clone(), right.clone())
        except (TypeError, IndexError, RuntimeError, ValueError) as error:
            raise InputError(
                f"quadratic(u, v) failed on two vectors of shape ({size},): {error}"
            ) from error
        result = as_tensor(result, "quadratic(u, v)")
        if result.shape != (size,):
            raise InputError(
                f"quadratic(u, v) must return shape ({size},), but returns {tuple(result.shape)}."
            )
        return result

    unit = torch.eye(size, dtype=torch.float64)
    slices = [torch.stack([evaluate(u, v) for v in unit], dim=-1).to_sparse() for u in unit]
    terms = as_terms(torch.stack(slices, dim=1), (size,) * 3, "quadratic")
    u, v = torch.randn(2, size, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    expected = evaluate(u, v)
    if (terms.apply(u, v) - expected).norm() > 1e-5 * expected.norm():
        raise InputError(
            "quadratic(u, v) must be linear in u and in v. Write u[0] * v[1], not u[0] * u[1], "
            "and move linear and constant terms to `linear` and `forcing`."
        )
    return terms
