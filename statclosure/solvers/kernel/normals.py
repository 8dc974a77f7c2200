"""Normal numbers from a stream for each member, by xoshiro128+ and Box and Muller's transform.

The generator is Blackman and Vigna's. Its lowest bits are its weakest, and rounding to float32
drops them. Both float types get the same numbers, of which none lies beyond 6.66.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

from llvmlite import ir

from statclosure.solvers.kernel.elementary import near_cosine, near_sine, plain_log
from statclosure.solvers.kernel.machine_code import Function, compile_function
from statclosure.solvers.kernel.vector_code import WORD, Layout, Vector, VectorWriter

STREAM_WORDS = 4
_SINGLE = ir.FloatType()


@lru_cache(maxsize=32)
def compile_draw(sources: int, layout: Layout) -> Function:
    """draw(streams, amplitudes, block, scale, stride, advances, members)

    It fills the block with scale * amplitude * normal. The words of a member's stream lie `stride`
    apart, and stay as they are unless it `advances`.
    """

    def write(out: VectorWriter, streams: Any, amplitudes: Any, block: Any, *rest: Any) -> None:
        scale, stride, advances = rest
        streams, spread = out.code.bitcast(streams, WORD.as_pointer()), out.spread(scale)
        places = [out.count(out.first_member, out.times(stride, n)) for n in range(STREAM_WORDS)]

        words = out.code.bitcast(block, WORD.as_pointer())

        def place_of(row: Any, offset: int = 0) -> Any:
            number = out.count(out.times(out.count(row, offset), layout.members), out.first_member)
            return out.times(number, layout.dtype.itemsize // 4)

        def keep(first: Any, normals: Sequence[Vector]) -> None:
            for offset, normal in enumerate(normals):
                row = out.count(first, offset)
                factor = spread * out.entry(amplitudes, row)
                out.store(normal.cast("fpext", layout.number) * factor, block, row)

        stream = [out.load_at(streams, place) for place in places]
        if paired := sources - sources % 2:
            # In short passes, of which the processor can overlap several turns.
            with out.loop(0, paired, 2, stream) as (row, stream):
                for offset in range(2):
                    out.store_at(_next_word(stream), words, place_of(row, offset))
            with out.loop(0, paired, 2) as (row, _):
                radius = _radius(out.load_at(words, place_of(row)))
                out.store_at(radius.cast("bitcast", WORD), words, place_of(row))
            with out.loop(0, paired, 2) as (row, _):
                radius, direction = (out.load_at(words, place_of(row, n)) for n in range(2))
                keep(row, _on_circle(radius.cast("bitcast", _SINGLE), direction))
        if sources > paired:
            keep(paired, _on_circle(_radius(_next_word(stream)), _next_word(stream))[:1])
        with out.code.if_then(out.code.icmp_signed("!=", advances, out.count(0))):
            for word, place in zip(stream, places, strict=True):
                out.store_at(word, streams, place)

    return compile_function([write], layout, arrays=3, numbers=1, counts=2)


def _radius(word: Vector) -> Vector:
    uniform = (word >> 1).cast("sitofp", _SINGLE) * 2.0**-31 + 2.0**-32
    return (plain_log(uniform) * -2.0).call("sqrt")


def _on_circle(radius: Vector, direction: Vector) -> tuple[Vector, Vector]:
    # The highest bit chooses a half of the circle, and the others an angle in it.
    radius = radius.call("copysign", direction.cast("bitcast", _SINGLE))
    angle = (direction << 1).cast("sitofp", _SINGLE) * (math.pi * 2.0**-32)
    return radius * near_cosine(angle), radius * near_sine(angle)


def _next_word(stream: list[Vector]) -> Vector:
    first, second, third, fourth = stream
    mixed, turned = third ^ first, fourth ^ second
    stream[:] = first ^ turned, second ^ mixed, mixed ^ (second << 9), turned << 11 | turned >> 21
    return first + fourth
