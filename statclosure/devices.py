"""Choosing a device, and fitting work into it."""

import copy
import os
import sys
from collections.abc import Callable
from functools import cache, wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor, nn

from statclosure.errors import InputError

Module = TypeVar("Module", bound=nn.Module)
Function = TypeVar("Function", bound=Callable[..., Any])

Device = str | torch.device | None

_USABLE_SHARE = 0.5  # of the free memory
_WITHOUT_FLOAT64 = ("mps",)
_NARROWER = {torch.float64: torch.float32, torch.complex128: torch.complex64}
_NO_GRAPH = "A run is planned in Python. For a graph of each step, call .compile() on its model."
HOST = torch.device("cpu")
# A GPU is kept busy by a state of this many numbers, and a step of it needs about 0.5 GB.
FILLING_NUMBERS = 2**22


def as_device(name: Device) -> torch.device:
    """A device that this machine has. Under `torchrun`, "cuda" is each process's own."""
    try:
        device = torch.device("cpu" if name is None else name)
    except (RuntimeError, TypeError) as error:
        raise InputError(f"Unknown device {name!r}. Try cpu, cuda or cuda:1.") from error
    if device.type == "cpu":
        return device
    found = torch.accelerator.current_accelerator(check_available=True)
    count = torch.accelerator.device_count() if found and found.type == device.type else 0
    if (device.index or 0) >= count:
        raise InputError(
            f"The device {device} is not there: torch sees {count} of the kind {device.type}."
        )
    if device.index is None and "LOCAL_RANK" in os.environ:
        return torch.device(device.type, int(os.environ["LOCAL_RANK"]) % count)
    return device


def has_float64(device: torch.device) -> bool:
    return device.type not in _WITHOUT_FLOAT64


def for_float64(device: torch.device) -> torch.device:
    """Where work in float64 is done: on `device` if it can be, and otherwise on the CPU."""
    return device if has_float64(device) else HOST


def widened(values: Tensor) -> Tensor:
    """In float64, on the CPU if their device has none."""
    return values.to(for_float64(values.device)).double()


def narrowed(values: Tensor, device: torch.device) -> Tensor:
    """In a float type that `device` has, but not yet moved."""
    return values if has_float64(device) else values.to(_NARROWER.get(values.dtype, values.dtype))


def sent(values: Tensor, device: torch.device) -> Tensor:
    return narrowed(values, device).to(device)


def is_wide(values: Tensor) -> bool:
    return values.dtype in _NARROWER


def moved(module: Module, device: torch.device) -> Module:
    """A copy on `device`, through which gradients reach the original."""
    other = copy.copy(module)
    for store in ("_buffers", "_parameters"):
        tensors = getattr(module, store).items()
        other.__dict__[store] = {k: x if x is None else sent(x, device) for k, x in tensors}
    other._modules = {
        name: x if x is None else moved(x, device) for name, x in module._modules.items()
    }
    return other


def uncompiled(function: Function) -> Function:
    """`torch.compile` calls it as it is: a whole run is planned in numpy, which it cannot follow.

    Unlike `torch.compiler.disable`, this does not import the compiler, which takes seconds.
    """
    disabled = cache(lambda: torch.compiler.disable(function))

    @wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        if torch.compiler.is_dynamo_compiling():
            torch._dynamo.graph_break(msg=_NO_GRAPH)
            return torch.compiler.disable(function)(*arguments, **options)
        chosen = disabled() if "torch._dynamo" in sys.modules else function
        return chosen(*arguments, **options)

    return cast(Function, call)


def parts(count: int, size: float, device: torch.device) -> list[slice]:
    """Shares of `count` members, of `size` bytes each, that fit in the device one at a time."""
    room = free_memory(device) * _USABLE_SHARE
    if size > room:
        raise InputError(
            f"One member needs {size / 1e9:,.1f} GB, and {device} has {room / 1e9:,.1f} GB to "
            "spare. Ask for fewer output times."
        )
    most = int(min(room / size, count))
    return [slice(first, first + most) for first in range(0, count, most)]


def free_memory(device: torch.device) -> float:
    """A CPU's has no limit here: its requests are checked whole, since results stay there."""
    return torch.cuda.mem_get_info(device)[0] if device.type == "cuda" else float("inf")
