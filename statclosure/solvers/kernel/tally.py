"""The kernel's sums over members, from which moments follow.

They are sums of coefficients and their squares, taken about one member so that nothing cancels.
"""

from functools import lru_cache
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy import ndarray
from torch import Tensor, from_numpy

from statclosure.solvers.kernel.machine_code import Function, compile_function
from statclosure.solvers.kernel.projection import write_projection
from statclosure.solvers.kernel.vector_code import Layout, Vector, VectorWriter
from statclosure.solvers.moments import EnsembleMoments

_FEWEST_FOLDED = 16  # sites and directions


class Tally:
    """Waves on a ring are even or odd under a reflection, and under half a turn.

    The ring is then folded twice, and each direction takes one of four sums over a quarter of it.
    """

    def __init__(self, directions: Float[Tensor, "site direction"], layout: Layout) -> None:
        self.directions, self.lanes = directions.detach().double(), layout.lanes // 2
        sites, columns = len(self.directions), self.directions.numpy().T
        kinds = _symmetries(columns)
        if kinds is None:
            order, counts = np.arange(len(columns)), (len(columns),)
        else:
            order, counts = kinds.argsort(), tuple(np.bincount(kinds, minlength=4).tolist())
            quarter = np.arange(sites // 4 + 1)
            shares = np.where(4 * quarter % sites, 1.0, 0.5)  # The ends are their own images.
            columns = columns[order][:, quarter] * shares
        self.matrix = from_numpy(columns.copy()).to(layout.dtype).numpy()
        self.function, self.places = _compile(sites, counts, layout), from_numpy(order.argsort())

    def arrays(self, times: int) -> tuple[ndarray, ndarray]:
        """Room for the origins and the sums."""
        (sites, count), dtype = self.directions.shape, self.matrix.dtype
        return np.zeros((times, sites), dtype), np.zeros((times, count, 2, self.lanes), dtype)

    def moments(self, origins: ndarray, sums: ndarray, members: int) -> EnsembleMoments:
        # In torch, since numpy's BLAS would start threads of its own beside ours.
        by_lane = from_numpy(sums)
        first, second = (by_lane @ by_lane.new_ones(self.lanes)).double().unbind(-1)
        variance = (second - first.square() / members).clamp_min(0) / max(members - 1, 1)
        mean = from_numpy(origins).double() @ self.directions + first[:, self.places] / members
        return EnsembleMoments(members, mean, variance[:, self.places])


def _symmetries(columns: ndarray) -> ndarray | None:
    """For each: 1 if a reflection changes its sign, plus 2 if half a turn does."""
    sites, kinds = columns.shape[1], np.zeros(len(columns), int)
    if sites % 2 or min(columns.shape) < _FEWEST_FOLDED:
        return None
    rounding = 1e-12 * np.abs(columns).max(axis=1)
    for bit, image in (1, -np.arange(sites)), (2, np.arange(sites) - sites // 2):
        is_even, is_odd = (
            np.abs(columns - sign * columns[:, image]).max(axis=1) <= rounding for sign in (1, -1)
        )
        if not (is_even | is_odd).all():
            return None
        kinds += bit * is_odd
    return kinds


@lru_cache(maxsize=32)
def _compile(sites: int, counts: tuple[int, ...], layout: Layout) -> Function:
    """tally(state, origin, matrix, sums, spare block, members), for the directions of each kind."""
    is_folded = len(counts) > 1
    rows = sites // 4 + 1 if is_folded else sites

    def write(out: VectorWriter, state: Any, origin: Any, matrix: Any, *blocks: Any) -> None:
        sums, spare = blocks

        def deviation(site: Any) -> Vector:
            return out.load(state, site) - out.entry(origin, site)

        def add(column: Any, value: Vector) -> None:
            # The sums of all times must stay in a cache, so they are half as wide.
            low, high = value.halves()
            for index, power in enumerate([low + high, low * low + high * high]):
                place = out.times(out.count(column, column, index), low.lanes)
                out.store_at(out.load_at(sums, place, low.lanes) + power, sums, place)

        with out.loop(0, rows) as (site, _):
            values = [deviation(site)]
            if is_folded:
                turned = out.count(site, sites // 2)
                mirrored = out.count(out.times(site, -1), sites)
                images = out.code.urem(mirrored, out.count(sites)), out.count(mirrored, -sites // 2)
                values = _folded(values[0], *map(deviation, (turned, *images)))
            for kind, value in enumerate(values):
                out.store(value, spare, out.count(site, kind * rows))
        for kind, ends in enumerate(pairwise(accumulate(counts, initial=0))):
            own = range(kind * rows, (kind + 1) * rows)
            write_projection(out, spare, own, matrix, range(*ends), add)

    return compile_function([write], layout, arrays=5)


def _folded(own: Vector, turned: Vector, mirrored: Vector, both: Vector) -> list[Vector]:
    even, odd = (own + mirrored, turned + both), (own - mirrored, turned - both)
    return [even[0] + even[1], odd[0] + odd[1], even[0] - even[1], odd[0] - odd[1]]
