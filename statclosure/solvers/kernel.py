"""Compiled Runge-Kutta steps for any quadratic system on a CPU.

A block of members stays in the first-level cache through a whole stretch of steps. Blocks are
shared among plain threads: numba's own thread pool can hang a process that later forks.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import torch
from jaxtyping import Float
from numpy import ndarray
from torch import Tensor

from statclosure.solvers.moves import Moves
from statclosure.solvers.stage_code import LANES, compile_stage
from statclosure.systems.quadratic import QuadraticSystem, State

# Below this many updates of one value, starting a thread costs more than it saves.
_WORK_PER_THREAD = 2**21


def advance(
    system: QuadraticSystem, state: State, moves: Moves
) -> tuple[State, Float[Tensor, "*batch time state"]]:
    """The state after the moves, and the outputs among them."""
    size, count = system.size, len(moves.sizes)
    members = state.detach().reshape(-1, size).clone(memory_format=torch.contiguous_format)
    outputs = members.new_empty(len(members), int(moves.is_output.sum()), size)
    noise = members.new_empty(0, 0, 0) if moves.noise is None else moves.noise
    arrays = [
        tensor.detach().contiguous().numpy()
        for tensor in (
            members,
            outputs,
            moves.forcing.expand(count, 3, size),
            moves.damping.expand(count, 3, size),
            noise.reshape(len(noise), len(members), size),
        )
    ]
    stage = compile_stage(system, members.dtype)

    def run(first: int, stride: int) -> None:
        # torch aligns its memory to a cache line, which whole-register loads need to be fast.
        work = members.new_zeros(6, size, LANES).numpy()
        _run_blocks(stage, *arrays, moves.sizes, moves.is_output, work, first, stride)

    threads = min(torch.get_num_threads(), members.numel() * count // _WORK_PER_THREAD)
    if threads > 1:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(run, range(threads), [threads] * threads))
    else:
        run(0, 1)
    return members.reshape(state.shape), outputs.reshape(*state.shape[:-1], *outputs.shape[1:])


def _compiled(function: Callable[..., Any]) -> Any:
    try:
        return numba.njit(function, nogil=True, cache=True)
    except RuntimeError:  # There is no folder in which a cache may be written.
        return numba.njit(function, nogil=True)


@numba.njit(inline="always")
def _transpose(source: ndarray, target: ndarray, rows: int, columns: int) -> None:
    for row in range(rows):
        for column in range(columns):
            target[row, column] = source[column, row]


@_compiled
def _run_blocks(
    stage: Any,
    members: ndarray,
    outputs: ndarray,
    forcing: ndarray,
    damping: ndarray,
    noise: ndarray,
    sizes: ndarray,
    is_output: ndarray,
    work: ndarray,
    first_block: int,
    block_stride: int,
) -> None:
    """Advance blocks of `members` in place, and fill their `outputs`."""
    _, sites, width = work.shape
    state, total, even, odd, kick, zero = [work[index].ctypes.data for index in range(6)]
    for first in range(first_block * width, len(members), block_stride * width):
        lanes = min(width, len(members) - first)
        _transpose(members[first:], work[0], sites, lanes)
        slot = 0
        for move, size in enumerate(sizes):
            if size:
                if len(noise):
                    _transpose(noise[move, first:], work[4], sites, lanes)
                start = forcing[move, 0].ctypes.data, damping[move, 0].ctypes.data, kick
                middle = forcing[move, 1].ctypes.data, damping[move, 1].ctypes.data, kick
                end = forcing[move, 2].ctypes.data, damping[move, 2].ctypes.data, kick
                result = odd if is_output[move] else state
                stage(state, *start, state, even, zero, total, size / 6, size / 2, 0.0)
                stage(even, *middle, state, odd, total, total, size / 3, size / 2, 0.0)
                stage(odd, *middle, state, even, total, total, size / 3, size, 0.0)
                stage(even, *end, state, result, total, total, size / 6, 0.0, 1.0)
            if is_output[move]:
                _transpose(work[3 if size else 0], outputs[first:, slot], lanes, sites)
                slot += 1
        _transpose(work[0], members[first:], lanes, sites)
