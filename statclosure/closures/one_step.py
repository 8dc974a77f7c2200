"""One step of a closure: what a family hands to `export`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import singledispatch
from typing import Any

from torch import Tensor

from statclosure.errors import InputError

Named = dict[str, Tensor]


@dataclass(frozen=True)
class OneStep:
    """What `Closure.one_step` returns, and `statclosure.export` writes.

    Args:
        advance: a torch function of the state's parts by name, the controls by name, each of shape
            (batch, value), and the noise, of shape (batch, `noises`). It returns the next parts and
            the outputs, both by name. Every tensor has the batch as its first axis.
        start: the parts of the starting state by name, without that axis.
        time_step: the time that a step takes.
        controls: each control's value at equilibrium: a number, or a list of them.
        noises: how many standard normal numbers a step uses.
        start_time: the time of the starting state.
        notes: plain values that describe an output, such as its units, by the output's name.
    """

    advance: Callable[[Named, Named, Tensor], tuple[Named, Named]]
    start: Mapping[str, Tensor]
    time_step: float
    controls: Mapping[str, float | list[float]] = field(default_factory=dict)
    noises: int = 0
    start_time: float = 0.0
    notes: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)


@singledispatch
def built_in_step(model: Any) -> OneStep:
    """A family's `step.py` registers its own here, so that its model need not import it."""
    raise InputError(
        f"{type(model).__name__} cannot be exported: it defines no one_step(), which returns a "
        "statclosure.OneStep."
    )
