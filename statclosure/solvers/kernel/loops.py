"""The loops over blocks and steps, in numba, which call the generated functions by address."""

from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic
from numpy import ndarray

from statclosure.solvers.compiled import compiled


class Code(NamedTuple):
    """Addresses of functions, or 0 for those that a run does not need."""

    take: int
    give: int
    combine: int
    draw: int
    mix: int
    tally: int
    # A stage's function, and its weights and indices.
    rate: tuple[int, int, int]
    kick: tuple[int, int, int]


class Stretch(NamedTuple):
    sizes: ndarray
    is_output: ndarray
    controls: ndarray  # (move, 3, value), or (1, 1, value) if they are steady
    is_euler: bool


class Noise(NamedTuple):
    given: ndarray  # (move, member, site), or empty
    streams: ndarray  # (word, member), or empty
    amplitudes: ndarray  # (source,)
    matrix: ndarray  # (site, source), if the sources are mixed


class Results(NamedTuple):
    outputs: ndarray  # (member, time, site), unless there is a tally
    directions: ndarray
    origins: ndarray
    sums: ndarray


@intrinsic
def _call(_: Any, address: Any, *arguments: Any) -> Any:
    """Each argument is a float64, or an int64, which also serves for an address."""

    def write(context: Any, code: Any, signature: Any, given: Any) -> None:
        values = numba.core.cgutils.unpack_tuple(code, given[1])
        kind = ir.FunctionType(ir.VoidType(), [each.type for each in values])
        code.call(code.inttoptr(given[0], kind.as_pointer()), values)

    return numba.void(address, numba.types.StarArgTuple.from_types(arguments)), write


@numba.njit(inline="always")
def _address(array: ndarray) -> Any:
    """Plain addresses, since each view of an array costs as much as a few equations."""
    return np.int64(array.ctypes.data)


@numba.njit(inline="always")
def _stage(
    stage: Any, source: int, controls: int, base: int, target: int, reach: float, shared: Any
) -> None:
    (function, weights, indices), (noise, rows, used) = stage, shared
    _call(function, source, controls, noise, base, target, rows, weights, indices, reach, used)


@compiled
def run_blocks(
    code: Code,
    stretch: Stretch,
    noise: Noise,
    members: ndarray,
    results: Results,
    work: ndarray,
) -> None:
    """Move the `members` in place, and fill `outputs` or add to the `sums`.

    `work` holds six blocks, and then rows for a stage, a tally or the sources of the noise.
    """
    (_, sites, width), times = work.shape, results.outputs.shape[1]
    row = sites * work.itemsize
    stage_row = stretch.controls.strides[1] if stretch.controls.shape[1] > 1 else 0
    state, one, two, three, shaking, kicked, rows = [
        _address(work) + index * work.strides[0] for index in range(7)
    ]
    streams, amplitudes = _address(noise.streams), _address(noise.amplitudes)
    for first in range(0, len(members), width):
        used, slot = min(width, len(members) - first), 0
        shared, own_streams = (shaking, rows, used), streams + first * noise.streams.itemsize
        _call(code.take, _address(members) + first * row, state, sites, used)
        for move, size in enumerate(stretch.sizes):
            is_output = stretch.is_output[move]
            result = two if is_output and size else state
            if size:
                if code.draw:  # A step aside shares its step's draw.
                    drawn, stride = rows if code.mix else shaking, noise.streams.shape[1]
                    scale, advances = 1 / np.sqrt(size), np.int64(not is_output)
                    _call(code.draw, own_streams, amplitudes, drawn, scale, stride, advances, used)
                    if code.mix:
                        _call(code.mix, drawn, _address(noise.matrix), shaking, used)
                elif len(noise.given):
                    given = _address(noise.given) + move * noise.given.strides[0]
                    _call(code.take, given + first * row, shaking, sites, used)
                start = _address(stretch.controls) + 3 * move * stage_row
                middle, end, base = start + stage_row, start + 2 * stage_row, state
                if code.kick[0]:
                    _stage(code.kick, state, start, state, base := kicked, size, shared)
                if stretch.is_euler:
                    _stage(code.rate, state, start, base, two, size, shared)
                    if result == state:  # The two blocks change places, which spares a copy.
                        state, two = two, state
                else:
                    _stage(code.rate, state, start, state, one, size / 2, shared)
                    _stage(code.rate, one, middle, base, two, size / 2, shared)
                    _stage(code.rate, two, middle, base, three, size, shared)
                    _call(code.combine, state, base, one, two, three, used)
                    _stage(code.rate, three, end, one, result, size / 6, shared)
            if not is_output:
                continue
            if code.tally:
                origin = _address(results.origins) + slot * row
                if first == 0 or used < width:
                    block = work[(result - _address(work)) // work.strides[0]]
                    _fill_spare_lanes(block, results.origins[slot], used, first == 0)
                sums = _address(results.sums) + slot * results.sums.strides[0]
                _call(code.tally, result, origin, _address(results.directions), sums, rows, used)
            else:
                output = _address(results.outputs) + (first * times + slot) * row
                _call(code.give, output, result, times * sites, used)
            slot += 1
        _call(code.give, _address(members) + first * row, state, sites, used)


@numba.njit(inline="always")
def _fill_spare_lanes(block: ndarray, origin: ndarray, used: int, is_first: bool) -> None:
    """With the origin, so that they add nothing to a tally. The first member is the origin."""
    for site in range(len(origin)):
        if is_first:
            origin[site] = block[site, 0]
        for lane in range(used, block.shape[1]):
            block[site, lane] = origin[site]


@compiled
def draw_blocks(
    draw: int,
    give: int,
    streams: ndarray,
    ones: ndarray,
    is_output: ndarray,
    work: ndarray,
    normals: ndarray,
) -> None:
    """Fill `normals`, of shape (move, member, source), as `run_blocks` draws them."""
    (_, members, sources), (_, stride) = normals.shape, streams.shape
    block, amplitudes = _address(work), _address(ones)
    for first in range(0, members, work.shape[1]):
        used = min(work.shape[1], members - first)
        own_streams = _address(streams) + first * streams.itemsize
        for move, is_aside in enumerate(is_output):
            _call(draw, own_streams, amplitudes, block, 1.0, stride, np.int64(not is_aside), used)
            target = _address(normals) + move * normals.strides[0] + first * normals.strides[1]
            _call(give, target, block, sources, used)
