"""Normal numbers from a stream for each member, by xoshiro128+ and Box and Muller's transform.

The generator is Blackman and Vigna's. Its lowest bits are its weakest, and rounding to float32
drops them. Both float types get the same numbers, of which none lies beyond 6.66.
"""

import math
from functools import lru_cache
from typing import Any

from llvmlite import ir

from statclosure.solvers.kernel.elementary import near_cosine, near_sine, plain_log
from statclosure.solvers.kernel.machine_code import Function, compile_function
from statclosure.solvers.kernel.vector_code import WORD, Layout, Vector, VectorWriter

# A stream is the generator's words, the number that is left of a pair, and whether there is one.
GENERATOR_WORDS, STREAM_WORDS = 4, 6
_SINGLE = ir.FloatType()


@lru_cache(maxsize=32)
def compile_draw(sources: int, layout: Layout) -> Function:
    """draw(streams, amplitudes, block, scale, stride, advances, members)

    It fills the block with scale * amplitude * normal. The words of a member's stream lie `stride`
    apart, and stay as they are unless it `advances`.
    """

    def write(out: VectorWriter, *arguments: Any) -> None:
        writer = _DrawWriter(out, *arguments)
        stream = [writer.word(index) for index in range(GENERATOR_WORDS)]
        if sources > 1:
            stream = writer.draw_pairs(stream, sources - sources % 2)
        if sources % 2:
            writer.draw_last(stream, sources - 1)
        else:
            writer.save(stream)

    return compile_function([write], layout, arrays=3, numbers=1, counts=2)


class _DrawWriter:
    def __init__(self, out: VectorWriter, streams: Any, *arguments: Any) -> None:
        self.out, self.streams = out, out.code.bitcast(streams, WORD.as_pointer())
        self.amplitudes, self.block, scale, self.stride, self.advances = arguments
        self.scale = out.spread(scale)

    def word(self, index: int) -> Vector:
        return self.out.load_at(self.streams, self._place(index))

    def save(self, stream: list[Vector]) -> None:
        code = self.out.code
        with code.if_then(code.icmp_signed("!=", self.advances, self.out.count(0))):
            for index, word in enumerate(stream):
                self.out.store_at(word, self.streams, self._place(index))

    def draw_pairs(self, stream: list[Vector], rows: int) -> list[Vector]:
        """In three short passes over the block: a processor overlaps the turns of a short loop."""
        out, layout = self.out, self.out.layout
        words = out.code.bitcast(self.block, WORD.as_pointer())

        def place(*row: Any) -> Any:
            number = out.count(out.times(out.count(*row), layout.members), out.first_member)
            return out.times(number, layout.dtype.itemsize // 4)

        with out.loop(0, rows, 2, stream) as (row, stream):
            for offset in range(2):
                out.store_at(_next_word(stream), words, place(row, offset))
        with out.loop(0, rows, 2) as (row, _):
            out.store_at(_radius(out.load_at(words, place(row))), words, place(row))
        with out.loop(0, rows, 2) as (row, _):
            pair = _on_circle(*(out.load_at(words, place(row, offset)) for offset in range(2)))
            for offset, normal in enumerate(pair):
                self._keep(normal, out.count(row, offset))
        return stream

    def draw_last(self, stream: list[Vector], row: int) -> None:
        """A row without a partner takes one pair in two steps."""
        code, left = self.out.code, self.word(GENERATOR_WORDS)
        has_left = self.out.read(self.streams, self._place(GENERATOR_WORDS + 1))
        with code.if_else(code.icmp_signed("!=", has_left, WORD(0))) as (use_it, draw_anew):
            with use_it:
                self._keep(left.cast("bitcast", _SINGLE), row)
                self.save([*stream, left, left.like(0)])
            with draw_anew:
                normal, other = _on_circle(_radius(_next_word(stream)), _next_word(stream))
                self._keep(normal, row)
                self.save([*stream, other.cast("bitcast", WORD), left.like(1)])

    def _keep(self, normal: Vector, row: Any) -> None:
        factor = self.scale * self.out.entry(self.amplitudes, row)
        self.out.store(normal.cast("fpext", factor.element) * factor, self.block, row)

    def _place(self, index: int) -> Any:
        return self.out.count(self.out.first_member, self.out.times(self.stride, index))


def _radius(word: Vector) -> Vector:
    """Its bits, as a word."""
    uniform = (word >> 1).cast("sitofp", _SINGLE) * 2.0**-31 + 2.0**-32
    return (plain_log(uniform) * -2.0).call("sqrt").cast("bitcast", WORD)


def _on_circle(radius: Vector, direction: Vector) -> tuple[Vector, Vector]:
    """The highest bit of the direction chooses a half of the circle, and the others an angle."""
    signed = (radius ^ (direction & -(2**31))).cast("bitcast", _SINGLE)
    angle = (direction << 1).cast("sitofp", _SINGLE) * (math.pi * 2.0**-32)
    return signed * near_cosine(angle), signed * near_sine(angle)


def _next_word(stream: list[Vector]) -> Vector:
    first, second, third, fourth = stream
    mixed, turned = third ^ first, fourth ^ second
    stream[:] = first ^ turned, second ^ mixed, mixed ^ (second << 9), turned << 11 | turned >> 21
    return first + fourth
