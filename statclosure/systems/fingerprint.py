"""A digest of a user's code, under which its results can be kept."""

import dis
import hashlib
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from types import CodeType, FunctionType, MethodType
from typing import Any

import numpy as np
import torch

_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


def fingerprint(*things: Any) -> str:
    """A digest of values, and of functions with the helpers and constants that they name.

    It cannot see the state of an object, a file or another program. So whoever keeps results
    under it must also check that the code still behaves as it did.
    """
    digest = hashlib.sha256()
    for part in _parts(things, set()):
        digest.update(part if isinstance(part, bytes) else f"{part!r};".encode())
    return digest.hexdigest()[:20]


def _parts(thing: Any, seen: set[int]) -> Iterator[Any]:
    if isinstance(thing, torch.Tensor):
        thing = thing.detach().cpu().to_dense().numpy()
    if isinstance(thing, np.ndarray) and thing.dtype.kind != "O":
        yield from (thing.shape, thing.dtype.str, thing.tobytes())
    elif isinstance(thing, int | float | complex | str | bytes | np.generic | None):
        yield thing
    elif isinstance(thing, tuple | list):
        yield len(thing)
        for each in thing:
            yield from _parts(each, seen)
    elif isinstance(thing, dict):
        yield from _parts(list(thing.items()), seen)
    elif isinstance(thing, frozenset):
        yield sorted(map(repr, thing))
    elif isinstance(thing, CodeType):
        yield from _parts((thing.co_code, thing.co_names, thing.co_consts), seen)
    elif id(thing) not in seen:
        seen.add(id(thing))
        yield from _parts(_ingredients(thing), seen)


def _ingredients(thing: Any) -> tuple[Any, ...]:
    if isinstance(thing, partial):
        return thing.func, _constants([*thing.args, *thing.keywords.values()])
    if isinstance(thing, MethodType):
        return thing.__func__, type(thing.__self__)
    if isinstance(thing, FunctionType):
        if thing.__code__.co_filename.startswith(_INSTALLED):
            return thing.__module__, thing.__qualname__, getattr(thing, "__wrapped__", None)
        defaults = [*(thing.__defaults__ or ()), *(thing.__kwdefaults__ or {}).values()]
        return thing.__code__, _constants([*defaults, *_named_by(thing)])
    if isinstance(thing, type):
        members = (each for kind in thing.__mro__ for each in vars(kind).values())
        return thing.__qualname__, [each for each in members if isinstance(each, FunctionType)]
    return type(thing), getattr(thing, "__wrapped__", None)  # as numba and functools wrap code


def _named_by(function: FunctionType) -> list[Any]:
    """The outer values that a function reads. One that it also sets is a counter, not a setting."""
    values = dict(function.__globals__)
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # not yet assigned
            values[name] = cell.cell_contents
    steps = list(_instructions(function.__code__))
    read = {x.argval for x in steps if x.opname in ("LOAD_GLOBAL", "LOAD_DEREF")}
    written = {x.argval for x in steps if x.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    return [values[name] for name in sorted(read - written) if name in values]


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for each in code.co_consts:
        if isinstance(each, CodeType):
            yield from _instructions(each)


def _constants(values: list[Any]) -> list[Any]:
    """A list, dict or array may be a log or a work space, which changes as the code runs."""
    return [each for each in values if not isinstance(each, list | dict | np.ndarray)]
