"""Which of a system's variables are forced, and which matter."""

from collections.abc import Sequence

import torch
from jaxtyping import Float
from torch import Tensor

from statclosure.analysis.bases import Basis, empirical_orthogonal_functions, eof_basis
from statclosure.errors import InputError
from statclosure.systems import System

Variables = Sequence[str | int]

# A system of more variables than this is not forced in all of them.
MOST_FORCED_SITES = 24
_GAP = 10.0  # a ratio of variances


def places_of(variables: Variables | str | None, system: System, name: str) -> list[int]:
    """The sorted numbers of variables that are given by name or by number."""
    if variables is None:
        return []
    known: dict[str | int, int] = {n: n for n in range(system.size)}
    known |= {each: n for n, each in enumerate(system.variables or ())}
    given = [variables] if isinstance(variables, str | int) else list(variables)
    if unknown := [each for each in given if each not in known] or not given:
        names = system.variables or [str(n) for n in range(system.size)]
        listed = ", ".join(names if len(names) <= 12 else [*names[:10], "...", names[-1]])
        found = f"{unknown[0]!r} is not one" if isinstance(unknown, list) else "it is empty"
        raise InputError(f"{name} must list variables of {system.name} ({listed}), but {found}.")
    if system.is_homogeneous():
        raise InputError(
            f"{name} cannot single out sites of {system.name}, which are all alike. For an uneven "
            "forcing, set wavenumbers."
        )
    return sorted({known[each] for each in given})


def leading_variables(states: Float[Tensor, "member site"]) -> list[int]:
    """The few variables of a large system that carry its variance, if any stand out."""
    if states.shape[1] <= MOST_FORCED_SITES:
        return []
    variances, order = states.double().var(dim=0).sort(descending=True)
    few = variances[: MOST_FORCED_SITES + 1]
    is_edge = (few[:-1] > _GAP * few[1:]) & (few[:-1].cumsum(0) > variances.sum() / 2)
    return sorted(order[: int(is_edge.nonzero().max()) + 1].tolist()) if is_edge.any() else []


def eofs_led_by(chosen: Sequence[int], covariance: Float[Tensor, "site site"]) -> Basis:
    """In a large system the `chosen` have EOFs of their own, which come first."""
    size = len(covariance)
    if size <= MOST_FORCED_SITES or len(chosen) in (0, size):
        return empirical_orthogonal_functions(covariance)
    blocks = list(chosen), [n for n in range(size) if n not in chosen]
    patterns = (empirical_orthogonal_functions(covariance[x][:, x]).directions for x in blocks)
    return eof_basis(torch.block_diag(*patterns)[torch.tensor(blocks[0] + blocks[1]).argsort()])
