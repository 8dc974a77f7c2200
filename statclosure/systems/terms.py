"""A quadratic form as a sparse list of terms, from the ways in which users write one."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import scipy.sparse
import torch
from jaxtyping import Float, Int
from numpy.typing import ArrayLike
from torch import Tensor

from statclosure.errors import InputError
from statclosure.systems.schedule import as_tensor, is_trained

# A function is called once for each pair of variables.
LARGEST_PROBED_SIZE = 512


class Terms(NamedTuple):
    """Each column of `indices` is (i, j) for A[i, j], or (i, j, k) for B(u, v)[i] ∋ u[j] v[k]."""

    indices: Int[Tensor, "axis term"]
    weight: Float[Tensor, " term"]

    def apply(self, *states: Float[Tensor, "*batch state"]) -> Float[Tensor, "*batch state"]:
        if states[0].shape != states[-1].shape:
            states = tuple(torch.broadcast_tensors(*states))
        row, *columns = self.indices.to(states[0].device).unbind()
        product = self.weight.to(states[0])
        for state, column in zip(states, columns, strict=True):
            product = product * state[..., column]
        return torch.zeros_like(states[0]).index_add(-1, row, product)


# Terms, or a dense or sparse array.
Coefficients = Terms | ArrayLike | Tensor | scipy.sparse.sparray | scipy.sparse.spmatrix


def as_terms(value: Any, shape: tuple[int, ...], name: str) -> Terms:
    """Accept nothing, coefficients of `shape`, or a bilinear function."""
    if value is None:
        return Terms(torch.zeros(len(shape), 0, dtype=torch.long), torch.zeros(0).double())
    if isinstance(value, Terms):
        return value
    if callable(value) and len(shape) == 3:
        return _probe(value, shape[0])
    if scipy.sparse.issparse(value):
        sparse = value.tocoo()
        index, weight = torch.stack(list(map(torch.as_tensor, sparse.coords))), sparse.data
    elif isinstance(value, Tensor) and value.layout != torch.strided:
        sparse = value.to_sparse_coo().coalesce()
        # A graph cannot take a view of a sparse tensor.
        index, weight = sparse.indices().clone(), sparse.values().clone()
    else:
        # A zero that is being trained still has a gradient.
        is_whole, value = is_trained(value), as_tensor(value, name)
        index = (torch.ones_like(value) if is_whole or value.requires_grad else value).nonzero().T
        weight = value[tuple(index)]
    if tuple(value.shape) != shape:
        raise InputError(f"{name} must have shape {shape}, but has shape {tuple(value.shape)}.")
    return Terms(index.long(), as_tensor(weight, name))


def weights_of(array: Tensor) -> Float[Tensor, " term"]:
    """Those of a trained array, in the order of its terms."""
    if array.layout != torch.strided:
        return array.to_sparse_coo().coalesce().values()
    return array if array.ndim == 1 else array.flatten()


@torch.no_grad()
def read_off(method: Callable[..., Tensor], stored: Terms, size: int, name: str) -> Terms:
    """The terms of a subclass's own `linear` or `quadratic`, which may be the `stored` ones."""
    if _agree(stored, method, size, 1e-13):
        return stored
    if size <= LARGEST_PROBED_SIZE:
        unit, axes = torch.eye(size, dtype=torch.float64), len(stored.indices)
        slices = (method(u.repeat(size, 1), unit).T.to_sparse() for u in unit)
        array = method(unit).T if axes == 2 else torch.stack(list(slices), dim=1)
        if _agree(terms := as_terms(array, (size,) * axes, name), method, size, 1e-10):
            return terms
    raise InputError(
        f"{name} can be stored only if it is linear in each argument, and has at most "
        f"{LARGEST_PROBED_SIZE} variables."
    )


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
    if not _agree(terms, evaluate, size, 1e-5):
        raise InputError(
            "quadratic(u, v) must be linear in u and in v. Write u[0] * v[1], not u[0] * u[1], "
            "and move linear and constant terms to `linear` and `forcing`."
        )
    return terms


def _agree(terms: Terms, function: Callable[..., Tensor], size: int, tolerance: float) -> bool:
    """At small and large states too, where a threshold or a weak higher power would show."""
    generator = torch.Generator().manual_seed(0)
    states = torch.randn(len(terms.indices) - 1, size, dtype=torch.float64, generator=generator)
    pairs = ((terms.apply(*x * states), function(*x * states)) for x in (1e-3, 1.0, 1e3))
    return all((ours - true).norm() <= tolerance * true.norm() for ours, true in pairs)
