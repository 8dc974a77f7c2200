"""Compiled Runge-Kutta steps for any quadratic system on a CPU.

A block of members stays in the first-level cache through a whole stretch of steps. Blocks are
shared among plain threads: numba's own thread pool can hang a process that later forks.
"""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numba
import torch
from numpy import ndarray
from torch import Tensor

from statclosure.solvers.compiled import compiled
from statclosure.solvers.kernel_parts import DIRECTIONS_AT_ONCE, compile_stage, compile_tally
from statclosure.solvers.kernel_program import compile_program
from statclosure.solvers.moments import EnsembleMoments, merge_moments
from statclosure.solvers.moves import Moves
from statclosure.solvers.vector_code import LANES
from statclosure.systems.quadratic import QuadraticSystem, State

# The share of members that a thread takes at once. Being fixed, it makes the rounding of moments
# the same for any number of threads.
_MEMBERS_PER_TASK = 2048


def advance(
    method: str,
    system: QuadraticSystem,
    state: State,
    moves: Moves,
    directions: Tensor | None = None,
) -> tuple[State, Tensor]:
    """The same as `runge_kutta.advance`, or as `advance_by_euler`."""
    size, count, times = system.size, len(moves.sizes), int(moves.is_output.sum())
    members = state.detach().reshape(-1, size).clone(memory_format=torch.contiguous_format)
    outputs = members.new_empty(len(members), times if directions is None else 0, size)
    noise = members.new_empty(0, *members.shape) if moves.noise is None else moves.noise
    noise = noise.detach().reshape(len(noise), *members.shape)
    drivers = (
        x.detach().expand(count, 3, size).contiguous() for x in (moves.forcing, moves.damping)
    )
    arrays = (tensor.numpy() for tensor in (members, outputs, *drivers, noise))
    loops = (
        compile_stage(system, state.dtype)
        if system.program is None
        else compile_program(system.program, state.dtype),
        compile_tally(0 if directions is None else size, state.dtype),
    )
    run_blocks = partial(
        _run_blocks, *loops, *arrays, moves.sizes, moves.is_output, method == "euler"
    )

    def run(first: int) -> EnsembleMoments:
        last = min(first + _MEMBERS_PER_TASK, len(members))
        tally = _Tally(
            members.new_empty(size, 0) if directions is None else directions.to(members), times
        )
        # torch aligns its memory to a cache line, which whole-register loads need to be fast.
        run_blocks(members.new_zeros(6, size, LANES).numpy(), *tally.arrays(), first, last)
        return tally.moments(last - first)

    tasks = range(0, len(members), _MEMBERS_PER_TASK)
    if (threads := min(torch.get_num_threads(), len(tasks))) > 1:
        with ThreadPoolExecutor(threads) as pool:
            parts = list(pool.map(run, tasks))
    else:
        parts = list(map(run, tasks))
    if directions is None:
        return members.reshape(state.shape), outputs.reshape(*state.shape[:-1], times, size)
    merged = merge_moments(parts)
    return members.reshape(state.shape), torch.stack([merged.mean, merged.variance])


class _Tally:
    """Sums of coefficients and their squares, taken about one member so that nothing cancels."""

    def __init__(self, directions: Tensor, times: int) -> None:
        sites, count = directions.shape
        padded = torch.nn.functional.pad(directions, (0, -count % DIRECTIONS_AT_ONCE))
        groups = padded.shape[1] // DIRECTIONS_AT_ONCE
        self.directions = directions
        self.groups = padded.reshape(sites, groups, DIRECTIONS_AT_ONCE).transpose(0, 1).contiguous()
        self.origins = directions.new_zeros(times if count else 0, sites)
        self.sums = directions.new_zeros(len(self.origins), groups, DIRECTIONS_AT_ONCE, 2, LANES)

    def arrays(self) -> tuple[ndarray, ...]:
        return self.groups.numpy(), self.origins.numpy(), self.sums.numpy()

    def moments(self, members: int) -> EnsembleMoments:
        sums = self.sums.sum(dim=-1).double().flatten(1, 2)[:, : self.directions.shape[1]]
        first, second = sums.unbind(-1)
        mean = self.origins.double() @ self.directions.double() + first / members
        variance = (second - first.square() / members).clamp_min(0) / max(members - 1, 1)
        return EnsembleMoments(members, mean, variance)


@numba.njit(inline="always")
def _transpose(source: ndarray, target: ndarray, rows: int, columns: int) -> None:
    for row in range(rows):
        for column in range(columns):
            target[row, column] = source[column, row]


@compiled
def _run_blocks(
    stage: Any,
    tally: Any,
    members: ndarray,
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
    """Advance some of `members` in place, and fill their `outputs` or add to the `sums`."""
    _, sites, width = work.shape
    state, total, even, odd, kick, zero = [work[index].ctypes.data for index in range(6)]
    for first in range(first_member, last_member, width):
        lanes = min(width, last_member - first)
        _transpose(members[first:], work[0], sites, lanes)
        slot = 0
        for move, size in enumerate(sizes):
            result = odd if is_output[move] and size else state
            if size:
                if len(noise):
                    _transpose(noise[move, first:], work[4], sites, lanes)
                start = forcing[move, 0].ctypes.data, damping[move, 0].ctypes.data, kick
                middle = forcing[move, 1].ctypes.data, damping[move, 1].ctypes.data, kick
                end = forcing[move, 2].ctypes.data, damping[move, 2].ctypes.data, kick
                stage(state, *start, state, even, zero, total, size / 6, size / 2, 0.0)
                if is_euler:  # The total holds a sixth of the step already.
                    stage(even, *end, state, result, total, total, 0.0, 0.0, 6.0)
                else:
                    stage(even, *middle, state, odd, total, total, size / 3, size / 2, 0.0)
                    stage(odd, *middle, state, even, total, total, size / 3, size, 0.0)
                    stage(even, *end, state, result, total, total, size / 6, 0.0, 1.0)
            if not is_output[move]:
                continue
            block = work[3 if size else 0]
            if len(directions):
                origin = origins[slot]
                if first == first_member or lanes < width:
                    for site in range(sites):
                        origin[site] = block[site, 0] if first == first_member else origin[site]
                        block[site, lanes:] = origin[site]  # Spare lanes then add nothing.
                for group in range(len(directions)):
                    pointers = directions[group].ctypes.data, sums[slot, group].ctypes.data
                    tally(result, origin.ctypes.data, *pointers)
            else:
                _transpose(block, outputs[first:, slot], lanes, sites)
            slot += 1
        _transpose(work[0], members[first:], lanes, sites)
