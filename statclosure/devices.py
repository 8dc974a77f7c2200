"""Choosing a device, and fitting work into it."""

import copy
import os
from typing import TypeVar

import torch
from torch import nn

from statclosure.errors import InputError

Module = TypeVar("Module", bound=nn.Module)

Device = str | torch.device | None

_USABLE_SHARE = 0.5  # of the free memory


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


def moved(module: Module, device: torch.device) -> Module:
    """A copy on `device`, through which gradients reach the original."""
    other = copy.copy(module)
    for store in ("_buffers", "_parameters"):
        tensors = getattr(module, store).items()
        other.__dict__[store] = {name: x if x is None else x.to(device) for name, x in tensors}
    other._modules = {
        name: x if x is None else moved(x, device) for name, x in module._modules.items()
    }
    return other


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
