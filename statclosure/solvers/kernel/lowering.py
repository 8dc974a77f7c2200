"""From a tape of torch's operations to a `Program`."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from statclosure.solvers.kernel.algebra import Algebra, Operand, Symbols
from statclosure.solvers.kernel.elementary import OPERATIONS
from statclosure.solvers.kernel.rules import Rules
from statclosure.solvers.kernel.tape import Constant, Entry, Result, Tape, UntraceableError, name_of

_PADS = [f"{kind}_pad{axes}d" for kind in ("reflection", "replication") for axes in (1, 2)]
# Operations that only move entries, with those of their arguments that are no indices.
_MOVES = (
    dict.fromkeys(["alias", "clone", "detach", "diagonal", "expand", "flip", "index", "t"], (0,))
    | dict.fromkeys(["index_select", "permute", "repeat", "roll", "select", "slice"], (0,))
    | dict.fromkeys(["split", "split_with_sizes", "squeeze", "transpose", "unbind"], (0,))
    | dict.fromkeys(["unfold", "unsqueeze", "view", "_unsafe_view", "cat", "stack", "gather"], (0,))
    | dict.fromkeys(_PADS, (0,))
    | {"copy": (0, 1), "fill": (0, 1), "index_put": (0, 2), "constant_pad_nd": (0, 2)}
)
_FILLED = {"zeros_like": 0.0, "ones_like": 1.0, "empty_like": 0.0}
_FILLED |= {"new_zeros": 0.0, "new_ones": 1.0, "new_empty": 0.0}
_OTHERS = {"_to_copy", "full_like", "new_full", "zero"}
_LOGIC = {*OPERATIONS, "bitwise_and", "bitwise_not", "bitwise_or"}
KNOWN = {*OPERATIONS, *_MOVES, *_FILLED, *_OTHERS, *(x for x in vars(Rules) if x[0] != "_")}


def lower(tape: Tape, algebra: Algebra, inputs: Sequence[Symbols]) -> Operand:
    """The tape's result, from these inputs."""
    results, rules = list(inputs), Rules(algebra)

    def thawed(value: Any) -> Any:
        if isinstance(value, Result):
            return results[value.place]
        if isinstance(value, Constant):
            return value.tensor()
        return [thawed(each) for each in value] if isinstance(value, tuple) else value

    for entry in tape.entries:
        name, arguments = name_of(entry.operation), thawed(entry.arguments)
        is_logic = entry.dtype == torch.bool and (name in _LOGIC or name in _MOVES)
        if not (entry.dtype.is_floating_point or is_logic):
            raise UntraceableError(f"makes whole numbers or truth values by {name.strip('_')}")
        if name in _MOVES:
            results += _moved(entry, algebra, arguments)
            continue
        places = _rule(entry, rules, algebra)(*arguments).places
        is_in_place = entry.operation._schema.is_mutable
        results.append(
            Symbols(arguments[0].places.copy_(places) if is_in_place else places.contiguous())
        )
    return thawed(tape.result)


def _rule(entry: Entry, rules: Rules, algebra: Algebra) -> Callable[..., Symbols]:
    name, options = name_of(entry.operation), dict(entry.options)
    if name == "_to_copy":
        return lambda value: Symbols(value.places.clone())
    if name in _FILLED or name in _OTHERS:
        return partial(_filled, name, algebra)
    if unknown := options.keys() - (set() if name == "addmm" else {"alpha", "value", "dim"}):
        raise UntraceableError(f"uses {name} with {', '.join(unknown)}")
    rule = getattr(rules, name, None) or partial(algebra.apply, name)
    return partial(rule, **options)


def _filled(name: str, algebra: Algebra, like: Symbols, *rest: Any) -> Symbols:
    shape = rest[0] if name.startswith("new") else like.places.shape
    number = rest[-1] if "full" in name else _FILLED.get(name, 0.0)
    return algebra.symbols(torch.full(tuple(shape), float(number), dtype=torch.float64))


def _moved(entry: Entry, algebra: Algebra, arguments: list[Any]) -> list[Symbols]:
    """Torch does to the places what it did to the values, so views stay views."""
    name, operation = name_of(entry.operation), entry.operation

    def places(value: Any) -> Any:
        if isinstance(value, list):
            return [places(each) for each in value]
        found = algebra.symbols(value).places
        return found if isinstance(value, Symbols | Tensor) else int(found)

    if name == "constant_pad_nd":
        arguments = [*arguments, 0.0][:3]
    given = [places(x) if n in _MOVES[name] else x for n, x in enumerate(arguments)]
    indices = [each if isinstance(each, list) else [each] for each in given]
    is_accumulated = name == "index_put" and any(given[3:])
    if is_accumulated or any(isinstance(x, Symbols) for each in indices for x in each):
        raise UntraceableError(f"uses {name} with indices that depend on the state, or that add up")
    if name in _PADS:  # They take no whole numbers.
        return [Symbols(operation(given[0].double(), *given[1:]).long())]
    result = operation(*given, **dict(entry.options))
    return [Symbols(result)] if isinstance(result, Tensor) else list(map(Symbols, result))
