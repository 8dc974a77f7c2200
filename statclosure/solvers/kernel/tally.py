"""The kernel's sums over members, from which moments follow."""

from functools import lru_cache
from typing import Any

import torch
from numpy import ndarray
from torch import Tensor

from statclosure.solvers.kernel.machine_code import compile_function, lanes
from statclosure.solvers.kernel.vector_code import VectorWriter
from statclosure.solvers.moments import EnsembleMoments

# Enough independent sums to keep the multipliers busy, and few enough to stay in registers.
DIRECTIONS_AT_ONCE = 6


class Tally:
    """Sums of coefficients and their squares, taken about one member so that nothing cancels."""

    def __init__(self, directions: Tensor, times: int) -> None:
        sites, count = directions.shape
        padded = torch.nn.functional.pad(directions, (0, -count % DIRECTIONS_AT_ONCE))
        groups = padded.shape[1] // DIRECTIONS_AT_ONCE
        self.directions = directions
        self.groups = padded.reshape(sites, groups, DIRECTIONS_AT_ONCE).transpose(0, 1).contiguous()
        self.origins = directions.new_zeros(times if count else 0, sites)
        self.sums = directions.new_zeros(
            len(self.origins), groups, DIRECTIONS_AT_ONCE, 2, lanes(directions.dtype)
        )

    def arrays(self) -> tuple[ndarray, ...]:
        return self.groups.numpy(), self.origins.numpy(), self.sums.numpy()

    def moments(self, members: int) -> EnsembleMoments:
        sums = self.sums.sum(dim=-1).double().flatten(1, 2)[:, : self.directions.shape[1]]
        first, second = sums.unbind(-1)
        mean = self.origins.double() @ self.directions.double() + first / members
        variance = (second - first.square() / members).clamp_min(0) / max(members - 1, 1)
        return EnsembleMoments(members, mean, variance)


@lru_cache(maxsize=32)
def compile_tally(sites: int, dtype: torch.dtype) -> Any:
    """tally(state, origin, directions, sums)

    Projects state - origin on directions of shape (site, DIRECTIONS_AT_ONCE), and adds each
    coefficient and its square to alternate rows of the block `sums`.
    """

    def write(out: VectorWriter, state: Any, origin: Any, directions: Any, sums: Any) -> None:
        zeros = [out.spread(0.0)] * DIRECTIONS_AT_ONCE
        with out.loop(0, sites, carried=zeros) as (site, coefficients):
            deviation = out.code.fsub(out.load(state, site), out.entry(origin, site))
            first = out.code.mul(site, out.count(DIRECTIONS_AT_ONCE))
            for index, so_far in enumerate(coefficients):
                weight = out.entry(directions, out.count(first, index))
                coefficients[index] = out.add_product(so_far, weight, deviation)
        for index, value in enumerate(coefficients):
            first, second = 2 * index, 2 * index + 1
            out.store(out.code.fadd(out.load(sums, first), value), sums, first)
            out.store(out.add_product(out.load(sums, second), value, value), sums, second)

    return compile_function([write], dtype, arrays=4)
