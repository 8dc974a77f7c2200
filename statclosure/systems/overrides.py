"""Which parts of its equations a user's subclass has replaced.

Stored terms, compiled code and fused operators are shortcuts, which hold only without these.
"""

from functools import cache
from itertools import takewhile

# They take a time, so they cannot be given the controls that a run has tabulated.
TIMED = ("forward", "controls_at", "drivers")
OPERATORS = ("linear", "quadratic")
_EQUATIONS = (*TIMED, "rate_under", "tendency", *OPERATORS, "nonlinear", "to_modes", "to_states")


def overridden(system: object, *, since: str = "") -> list[str]:
    """Their names. Those that are no newer than the attribute `since` are left out."""
    kind: type = type(system)
    names, replaced = _of_class(kind, since)
    own = vars(system)
    return [name for name in names if name in replaced or name in own]


def built_in_base(kind: type) -> type:
    return next(each for each in kind.__mro__ if each.__module__.startswith("statclosure."))


@cache
def _of_class(kind: type, since: str) -> tuple[list[str], set[str]]:
    """The methods that its base has, since any other name is the user's; and what it defines."""
    base = built_in_base(kind)
    own = takewhile(lambda each: each is not base and since not in vars(each), kind.__mro__)
    return [x for x in _EQUATIONS if x in dir(base)], {x for each in own for x in vars(each)}
