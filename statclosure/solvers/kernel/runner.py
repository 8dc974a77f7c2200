"""Compiled Runge-Kutta steps for any system with a program, on a CPU.

A block of members stays in the first-level cache through a whole stretch of steps. Blocks are
shared among plain threads: numba's own thread pool can hang a process that later forks.
"""

from functools import partial
from typing import Any

import numba
import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from statclosure.solvers.compiled import compiled
from statclosure.solvers.kernel.layout import compile_transposition
from statclosure.solvers.kernel.machine_code import lanes
from statclosure.solvers.kernel.stage import compile_combination, compile_stage
from statclosure.solvers.kernel.tally import Tally, compile_tally
from statclosure.solvers.moments import EnsembleMoments, merge_moments
from statclosure.solvers.step_plan import StepPlan
from statclosure.systems.forced import ForcedSystem
from statclosure.systems.system import State
from statclosure.workers import thread_pool

# The share of members that a thread takes at once. Being fixed, it makes the rounding of moments
# the same for any number of threads.
_MEMBERS_PER_TASK = 1024


class Kernel:
    """Called like `runge_kutta.advance`, or like `advance_by_euler`, with the same result."""

    def __init__(self, system: ForcedSystem, method: str) -> None:
        self.program, self.is_euler = system.program, method == "euler"

    def __call__(
        self, system: ForcedSystem, state: State, moves: StepPlan, directions: Tensor | None = None
    ) -> tuple[State, Tensor]:
        size, count, times = system.size, len(moves.sizes), int(moves.is_output.sum())
        members = state.detach().reshape(-1, size).contiguous()
        moved = torch.empty_like(members)
        outputs = members.new_empty(len(members), times if directions is None else 0, size)
        noise = members.new_empty(0, *members.shape) if moves.noise is None else moves.noise
        noise = noise.detach().reshape(len(noise), *members.shape).contiguous()
        forcing, damping = moves.controls["forcing"], moves.controls["damping"]
        drivers = (x.detach().expand(count, 3, size).contiguous() for x in (forcing, damping))
        uniform = forcing.shape[-1] == damping.shape[-1] == 1
        stage, weights, indices, rows = compile_stage(
            self.program, state.dtype, system.stochastic, uniform
        )
        run_blocks = partial(
            _run_blocks,
            stage,
            compile_combination(size, state.dtype),
            *(compile_transposition(size, state.dtype, inward) for inward in (True, False)),
            compile_tally(size, state.dtype),
            *(x.numpy() for x in (weights, indices, members, moved, outputs, *drivers, noise)),
            moves.sizes,
            moves.is_output,
            self.is_euler,
        )

        def run(first: int) -> EnsembleMoments | None:
            last = min(first + _MEMBERS_PER_TASK, len(members))
            along = members.new_empty(size, 0) if directions is None else directions.to(members)
            tally = Tally(along, times)
            # torch aligns its memory to a cache line, which whole-register loads need to be fast.
            work = members.new_zeros(5 + -(-rows // size), size, lanes(state.dtype))
            run_blocks(work.numpy(), *tally.arrays(), first, last)
            return None if directions is None else tally.moments(last - first)

        tasks = range(0, len(members), _MEMBERS_PER_TASK)
        with thread_pool(len(tasks)) as pool:
            parts = list((pool.map if pool else map)(run, tasks))
        if directions is None:
            return moved.reshape(state.shape), outputs.reshape(*state.shape[:-1], times, size)
        merged = merge_moments([part for part in parts if part])
        return moved.reshape(state.shape), torch.stack([merged.mean, merged.variance])


@numba.njit(inline="always")
def _address(array: ndarray) -> Any:
    return np.int64(array.ctypes.data)


@compiled
def _run_blocks(
    stage: Any,
    combine: Any,
    take: Any,
    give: Any,
    tally: Any,
    weights: ndarray,
    indices: ndarray,
    members: ndarray,
    moved: ndarray,
    outputs: ndarray,
    forcing: ndarray,
    damping: ndarray,
    noise: ndarray,
    sizes: ndarray,
    is_output: ndarray,
    is_euler: bool,
    work: ndarray,
    directions: ndarray,
    origins: ndarray,
    sums: ndarray,
    first_member: int,
    last_member: int,
) -> None:
    """For some of `members`, fill `moved`, and fill `outputs` or add to the `sums`."""
    _, sites, width = work.shape
    # Plain addresses, since each view of an array costs as much as a few equations.
    sources, targets, results = _address(members), _address(moved), _address(outputs)
    pushes, drags, kicks = _address(forcing), _address(damping), _address(noise)
    along, totals = _address(directions), _address(sums)
    row, times = sites * work.itemsize, outputs.shape[1]
    state, one, two, three, kick, rows = [work[index].ctypes.data for index in range(6)]
    now, aside = 0, 2
    tables = rows, weights.ctypes.data, indices.ctypes.data
    for first in range(first_member, last_member, width):
        used = min(width, last_member - first)
        take(sources + first * row, state, used, sites)
        slot = 0
        for move, size in enumerate(sizes):
            result = two if is_output[move] and size else state
            if size:
                if len(noise):
                    take(kicks + move * noise.strides[0] + first * row, kick, used, sites)
                push, drag = pushes + 3 * move * row, drags + 3 * move * row
                start, middle = (push, drag, kick), (push + row, drag + row, kick)
                end = push + 2 * row, drag + 2 * row, kick
                if is_euler:
                    stage(state, *start, state, two, *tables, size)
                    if result == state:  # The two blocks change places, which spares a copy.
                        state, two, now, aside = two, state, aside, now
                else:
                    stage(state, *start, state, one, *tables, size / 2)
                    stage(one, *middle, state, two, *tables, size / 2)
                    stage(two, *middle, state, three, *tables, size)
                    combine(state, one, two, three)
                    stage(three, *end, one, result, *tables, size / 6)
            if not is_output[move]:
                continue
            if len(directions):
                block, origin = work[aside if size else now], origins[slot]
                if first == first_member or used < width:
                    for site in range(sites):
                        origin[site] = block[site, 0] if first == first_member else origin[site]
                        block[site, used:] = origin[site]  # Spare lanes then add nothing.
                for group in range(len(directions)):
                    place = totals + slot * sums.strides[0] + group * sums.strides[1]
                    tally(result, origin.ctypes.data, along + group * directions.strides[0], place)
            else:
                give(results + (first * times + slot) * row, result, used, times * sites)
            slot += 1
        give(targets + first * row, state, used, sites)
