"""A digest of a user's code, under which its results can be kept."""

import hashlib
from collections import deque
from collections.abc import Callable, Container
from types import CodeType
from typing import Any

from statclosure.systems.ingredients import PLAIN, ingredients

Place = tuple[Any, ...]  # the labels that lead to an object

# Whether two equal ones are the same object is an accident of how Python loaded them.
_IMMUTABLE = (*PLAIN, tuple, frozenset, CodeType)


def fingerprint(*things: Any, exercise: Callable[[], object] | None = None) -> str:
    """A digest of values and code, with every helper, constant and attribute that they reach.

    An installed library counts by its name and version. Files, the environment and other programs
    are not seen, so whoever keeps results under it must also include what the code returns.

    Args:
        things: any objects.
        exercise: runs the code, which should have run before on other input. Whatever this changes
            is a counter, a log or a work space, and is left out.

    Returns:
        Twenty hexadecimal digits, the same in every process.
    """
    parts = _parts(things)
    if exercise:
        exercise()
        changed = {place for place, value in _parts(things).items() if parts.get(place) != value}
        parts = _parts(things, changed)
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:20]


def _parts(things: tuple[Any, ...], left_out: Container[Place] = ()) -> dict[Place, str]:
    parts: dict[Place, str] = {}
    seen: dict[int, tuple[Place, Any]] = {}  # It holds each object, so that no id is used again.
    waiting: deque[tuple[Place, Any]] = deque([((), things)])
    while waiting:
        place, thing = waiting.popleft()
        if place in left_out:
            continue
        if id(thing) in seen:
            # With its value, so that a log is seen to change under each of its names.
            first = seen[id(thing)][0]
            parts[place] = f"{parts[first]} as at {first}"
            continue
        if not isinstance(thing, _IMMUTABLE):
            seen[id(thing)] = place, thing
        value, held = ingredients(thing)
        parts[place] = repr(value)
        waiting.extend(((*place, label), each) for label, each in held.items())
    return parts
