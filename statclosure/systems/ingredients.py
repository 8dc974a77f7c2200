"""What any Python object is made of: a plain value of its own, and the objects that it holds."""

import dis
import hashlib
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch

from statclosure.graphs import Compiler
from statclosure.systems.user_function import Caller

Ingredients = tuple[Any, dict[Any, Any]]

PLAIN = (int, float, complex, str, bytes, np.generic, type(None))
_LIBRARIES = (
    *(Path(sysconfig.get_path(name)) for name in ("stdlib", "purelib", "platlib")),
    Path(__file__).parents[1],
)


def ingredients(thing: Any) -> Ingredients:
    """A value whose `repr` is the same in every process, and the objects held, by label."""
    if isinstance(thing, PLAIN):
        return thing, {}
    if isinstance(thing, torch.Tensor):
        flat = thing.detach().cpu().to_dense().resolve_conj().flatten().contiguous()
        return (str(thing.dtype), tuple(thing.shape), _hash(flat.view(torch.uint8).numpy())), {}
    if isinstance(thing, np.ndarray):
        layout = str(thing.dtype), thing.shape
        if thing.dtype.hasobject or thing.dtype.kind == "T":  # Their bytes are addresses.
            return layout, {"items": thing.tolist()}
        return (layout, _hash(thing)), {}
    if type(thing) in (tuple, list):
        return len(thing), dict(enumerate(thing))
    if type(thing) is dict:
        return "dict", {
            (repr(key) if isinstance(key, PLAIN) else index): (key, value)
            for index, (key, value) in enumerate(list(thing.items()))
        }
    if isinstance(thing, set | frozenset):  # Their order differs from one process to the next.
        return len(thing), dict(enumerate(sorted(thing, key=repr)))
    if isinstance(thing, CodeType):
        names = thing.co_names, thing.co_varnames, thing.co_freevars
        return (thing.co_code, thing.co_exceptiontable, names), {"constants": thing.co_consts}
    if isinstance(thing, FunctionType):
        return _of_function(thing)
    if isinstance(thing, MethodType):
        return "method", {"function": thing.__func__, "self": thing.__self__}
    if isinstance(thing, ModuleType):
        return _of_module(thing)
    if isinstance(thing, type):
        return _of_class(thing)
    return _of_instance(thing)


def _of_function(function: FunctionType) -> Ingredients:
    held = {
        "code": function.__code__,
        "defaults": (function.__defaults__, function.__kwdefaults__),
        "attributes": vars(function),
    }
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # not yet assigned
            held[f"outer {name}"] = cell.cell_contents
    if _is_installed(function.__code__.co_filename):
        label = _release(function.__module__), function.__qualname__
        wrapped = vars(function).get("__wrapped__")
        return label, held if wrapped is None else {"wrapped": wrapped}
    scope = function.__globals__
    for step in _instructions(function.__code__):
        if step.opname in ("LOAD_GLOBAL", "LOAD_NAME") and step.argval in scope:
            held[f"global {step.argval}"] = scope[step.argval]
        elif step.opname == "IMPORT_NAME":
            names = step.argval, f"{scope.get('__package__')}.{step.argval}".rstrip(".")
            held[f"import {step.argval}"] = [sys.modules.get(name) for name in names]
    return "function", held


def _of_module(module: ModuleType) -> Ingredients:
    if _is_library(module):
        return (module.__name__, _release(module.__name__)), {}
    file = Path(vars(module).get("__file__") or "")
    if file.suffix in (".so", ".pyd") and file.is_file():
        return hashlib.sha256(file.read_bytes()).digest(), {}
    return "module", {k: x for k, x in sorted(vars(module).items()) if not k.startswith("__")}


def _of_class(kind: type) -> Ingredients:
    if _is_library(sys.modules.get(kind.__module__)):
        return (_release(kind.__module__), kind.__qualname__), {}
    held = {k: x for k, x in vars(kind).items() if callable(x) or not k.startswith("__")}
    return kind.__qualname__, held | {"__bases__": kind.__bases__}


def _of_instance(thing: Any) -> Ingredients:
    if isinstance(thing, Caller | Compiler):  # They hold only what they have learned of a function.
        return "caller", {}
    if isinstance(thing, staticmethod | classmethod):
        return type(thing).__name__, {"function": thing.__func__}
    if isinstance(thing, property):
        return "property", {"functions": (thing.fget, thing.fset)}
    held: dict[str, Any] = {"class": type(thing)}
    attributes: dict[str, Any] = {}
    with suppress(Exception):
        attributes = dict(vars(thing))
    is_library = _is_library(sys.modules.get(type(thing).__module__))
    if is_library and "__wrapped__" in attributes:  # as numba and functools wrap code
        return "wrapper", held | {"wrapped": attributes["__wrapped__"]}
    with suppress(Exception):  # What pickle would store. A lock or an open file has none.
        recipe = thing.__reduce_ex__(4)
        if not isinstance(recipe, str):
            recipe = (*recipe[:3], *(list(items or ()) for items in recipe[3:5]))
        held["recipe"] = recipe
    # A library's attributes include its caches, but a user's class may keep some from pickle.
    if not (is_library and "recipe" in held):
        held["attributes"] = attributes
    return "instance", held


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for each in code.co_consts:
        if isinstance(each, CodeType):
            yield from _instructions(each)


def _is_library(module: ModuleType | None) -> bool:
    if module is None or module.__name__ == "__main__":
        return False
    top = module.__name__.partition(".")[0]
    file = vars(module).get("__file__") or getattr(sys.modules.get(top), "__file__", None)
    return _is_installed(file) if file else top in sys.stdlib_module_names


def _is_installed(file: str) -> bool:
    path = Path(file)
    return (
        file.startswith("<frozen ")
        or not {"site-packages", "dist-packages"}.isdisjoint(path.parts)
        or any(map(path.is_relative_to, _LIBRARIES))
    )


def _release(module: str | None) -> tuple[str | None, str]:
    package = sys.modules.get(str(module).partition(".")[0])
    return module, str(vars(package).get("__version__", "")) if package else ""


def _hash(values: np.ndarray) -> bytes:
    return hashlib.sha256(values.tobytes()).digest()
