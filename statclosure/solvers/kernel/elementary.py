"""The elementary functions of a vector, to a few units in the last place.

A call to the C library would take one lane at a time. Each function here brings its argument into
a small range, and sums a Taylor series there, with as many terms as the float type can show.
"""

import math
from collections.abc import Callable
from functools import partial
from itertools import count, takewhile
from typing import NamedTuple

import numpy as np
from llvmlite import ir

from statclosure.solvers.kernel.vector_code import WORD, Vector

# What the nearest float64 lacks of each constant.
_REST_OF_PI, _REST_OF_LOG_2 = 1.2246467991473532e-16, 2.3190468138462996e-17


class _Format(NamedTuple):
    type: type
    integer: ir.IntType  # of the same width
    mantissa: int
    bias: int


def _format(x: Vector) -> _Format:
    if isinstance(x.element, ir.FloatType):
        return _Format(np.float32, WORD, 23, 127)
    return _Format(np.float64, ir.IntType(64), 52, 1023)


def _series(x: Vector, coefficient: Callable[[int], float], largest: float) -> Vector:
    """Σ coefficient(n) xⁿ, for |x| up to `largest`."""
    least = 2.0 ** -(_format(x).mantissa + 1)
    *lower, last = takewhile(lambda n: abs(coefficient(n)) * largest**n > least, count())
    total = x.like(coefficient(last))
    for n in reversed(lower):
        total = total * x + coefficient(n)
    return total


def _less(x: Vector, multiple: Vector, constant: float, rest: float) -> Vector:
    """x - multiple (constant + rest), without the rounding of that product."""
    leading = float(_format(x).type(constant))
    return multiple.call("fma", leading - constant - rest, multiple.call("fma", -leading, x))


def near_sine(x: Vector) -> Vector:
    """For |x| up to π/2, as is `near_cosine`."""
    return x * _series(x * x, lambda n: (-1) ** n / math.factorial(2 * n + 1), 2.47)


def near_cosine(x: Vector) -> Vector:
    return _series(x * x, lambda n: (-1) ** n / math.factorial(2 * n), 2.47)


def _wave(x: Vector, shift: float) -> Vector:
    """sin(x + shift π)."""
    turns = (x * (1 / math.pi) + shift).call("rint")
    near = _less(x, turns - shift, math.pi, _REST_OF_PI)
    # Where floats lie further apart than π, the phase is lost, but the value stays bounded.
    value = near_sine(_clamp(near, -math.pi / 2, math.pi / 2))
    return value.where((turns * 0.5).call("rint").compare("==", turns * 0.5), -value)


def _clamp(x: Vector, low: float, high: float) -> Vector:
    return x.like(low).where(x.compare("<", low), x.like(high).where(x.compare(">", high), x))


def _exponential(x: Vector) -> tuple[Vector, Vector]:
    """exp(x), and exp(x) - 1. Results too small for a normal float are zero."""
    form = _format(x)
    rounder = 1.5 * 2.0**form.mantissa  # Adding it leaves a whole number in the lowest bits.
    shifted = x * (1 / math.log(2)) + rounder
    doublings = shifted - rounder
    near = _less(x, doublings, math.log(2), _REST_OF_LOG_2)
    excess = near * _series(near, lambda n: 1 / math.factorial(n + 1), 0.35)
    half = (shifted.cast("bitcast", form.integer) + (form.bias - 1)) << form.mantissa
    value = (excess * 2.0 + 2.0) * half.cast("bitcast", x.element)
    value = x.like(math.inf).where(doublings.compare(">", form.bias + 1.0), value)
    value = x.like(0.0).where(doublings.compare("<", 2.0 - form.bias), value)
    return value, excess.where(doublings.compare("==", 0.0), value - 1.0)


def _exp(x: Vector) -> Vector:
    return _exponential(x)[0]


def _expm1(x: Vector) -> Vector:
    return _exponential(x)[1]


def plain_log(x: Vector) -> Vector:
    """For positive, normal and finite x."""
    form = _format(x)
    lowest = int(form.type(0.5**0.5).view(f"i{form.integer.width // 8}"))
    above = x.cast("bitcast", form.integer) - lowest
    near = ((above & (2**form.mantissa - 1)) + lowest).cast("bitcast", x.element)
    doublings = Vector(x.code, x.code.ashr(above.value, above.like(form.mantissa).value))
    ratio = (near - 1.0) / (near + 1.0)
    rest = ratio * _series(ratio * ratio, lambda n: 2 / (2 * n + 1), 0.0295)
    return doublings.cast("trunc", WORD).cast("sitofp", x.element) * math.log(2) + rest


def _log(x: Vector) -> Vector:
    form = _format(x)
    is_tiny = x.compare("<", 2.0 ** (1 - form.bias))
    value = plain_log((x * 2.0**form.mantissa).where(is_tiny, x))
    value = (value - form.mantissa * math.log(2)).where(is_tiny, value)
    beyond = x.like(-math.inf).where(x.compare("==", 0.0), math.nan)
    return value.where(x.compare("<", math.inf), x).where(x.compare(">", 0.0), beyond)


def _log1p(x: Vector) -> Vector:
    whole = x + 1.0
    value, lost = _log(whole), (x - (whole - 1.0)) / whole
    return (value + lost).where(x.call("fabs").compare("<", 1.0), value)


def _power(x: Vector, y: Vector) -> Vector:
    size = _exp(y * _log(x.call("fabs")))
    is_whole, is_even = (z.call("rint").compare("==", z) for z in (y, y * 0.5))
    signed = size.where(is_even, -size).where(is_whole, math.nan).where(x.compare("<", 0.0), size)
    return signed.where(y.compare("!=", 0.0) & x.compare("!=", 1.0), 1.0)


def _tanh(x: Vector) -> Vector:
    excess = _expm1(_clamp(x, -20.0, 20.0) * 2.0)
    return excess / (excess + 2.0)


def _atan(x: Vector) -> Vector:
    size = x.call("fabs")
    is_high, is_low = size.compare(">", 1 + 2**0.5), size.compare("<", 2**0.5 - 1)
    rise = x.like(-1.0).where(is_high, size.where(is_low, size - 1.0))
    near = rise / size.where(is_high, x.like(1.0).where(is_low, size + 1.0))
    turned = x.like(math.pi / 2).where(is_high, x.like(0.0).where(is_low, math.pi / 4))
    angle = turned + near * _series(near * near, lambda n: (-1) ** n / (2 * n + 1), 0.172)
    return angle.call("copysign", x)


def _atan2(y: Vector, x: Vector) -> Vector:
    angle = _atan((y / x).call("fabs")).where(y.compare("!=", 0.0), 0.0)
    is_left = x.like(1.0).call("copysign", x).compare("<", 0.0)
    return (math.pi - angle).where(is_left, angle).call("copysign", y)


def _cosine_from(sine: Vector) -> Vector:
    return ((1.0 - sine) * (1.0 + sine)).call("sqrt")


def _holds(relation: str, x: Vector, y: Vector) -> Vector:
    return x.like(1.0).where(x.compare(relation, y), 0.0)


def _extreme(relation: str, x: Vector, y: Vector) -> Vector:
    return x.where(x.compare(relation, y) | x.compare("!=", x), y)


_RELATIONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}

# By torch's names. A truth value is 1 or 0.
OPERATIONS: dict[str, Callable[..., Vector]] = {
    "abs": lambda x: x.call("fabs"),
    "acos": lambda x: _atan2(_cosine_from(x), x),
    "asin": lambda x: _atan(x / _cosine_from(x)),
    "atan": _atan,
    "atan2": _atan2,
    "ceil": lambda x: x.call("ceil"),
    "cos": partial(_wave, shift=0.5),
    "cosh": lambda x: (_exp(x) + _exp(-x)) * 0.5,
    "div": lambda x, y: x / y,
    "exp": _exp,
    "expm1": _expm1,
    "floor": lambda x: x.call("floor"),
    "log": _log,
    "log1p": _log1p,
    "maximum": partial(_extreme, ">"),
    "minimum": partial(_extreme, "<"),
    "positive_reciprocal": lambda x: (1.0 / x).where(x.compare(">", 0.0), math.nan),
    "pow": _power,
    "reciprocal": lambda x: 1.0 / x,
    "rsqrt": lambda x: 1.0 / x.call("sqrt"),
    "sigmoid": lambda x: 1.0 / (_exp(-x) + 1.0),
    "sign": lambda x: _holds(">", x, x.like(0.0)) - _holds("<", x, x.like(0.0)),
    "sin": partial(_wave, shift=0.0),
    "sinh": lambda x: (_expm1(x) - _expm1(-x)) * 0.5,
    "sqrt": lambda x: x.call("sqrt"),
    "tan": lambda x: _wave(x, 0.0) / _wave(x, 0.5),
    "tanh": _tanh,
    "where": lambda holds, x, y: x.where(holds.compare("!=", 0.0), y),
    **{name: partial(_holds, relation) for name, relation in _RELATIONS.items()},
}
