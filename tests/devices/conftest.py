"""Stand-ins for a Mac's GPU and for CUDA, which compute on the CPU and refuse what those refuse."""

from collections import Counter
from contextlib import contextmanager

import numpy as np
import pytest
import torch
from lightning import fabric, pytorch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

HOST = torch.device("cpu")
WIDE = (torch.float64, torch.complex128)
# As the manual of torch.use_deterministic_algorithms lists those that raise on CUDA.
NONDETERMINISTIC = {
    *("cumsum", "cumsum_", "histc", "bincount", "median", "kthvalue", "put", "put_"),
    *("scatter_reduce", "interpolate", "grid_sample", "nll_loss", "ctc_loss"),
    *("adaptive_avg_pool2d", "adaptive_avg_pool3d", "adaptive_max_pool2d", "avg_pool3d"),
}
NOT_ON_MPS = {"linalg_eig", "linalg_eigvals", "linalg_eigh", "linalg_matrix_exp", "linalg_lstsq"}
READS = {"item", "tolist", "nonzero", "__bool__", "__float__", "__int__", "__index__"}
MAY_MIX = {"copy_", "__getitem__", "_has_compatible_shallow_copy_type", "backward", "grad"}


def is_away(tensor):
    return getattr(tensor, "is_away", False)


class MockDevice(TorchFunctionMode):
    """A tensor on the device is a CPU tensor with a mark, which its results inherit.

    `traffic` counts the arrays and single numbers that are copied to the device, and the reads
    from it. `widest` is the largest
    number of elements in any tensor there.
    """

    def __init__(self, kind, is_mac):
        super().__init__()
        self.is_mac = is_mac
        self.device, self.traffic, self.widest = torch.device(kind, 0), Counter(), 0

    def __torch_function__(self, function, types, arguments=(), options=None):
        name, options = function.__name__, dict(options or {})
        if name in ("__get__", "__set__"):
            return self._attribute(function, *arguments)
        if name == "_parse_to":
            found = function(*arguments, **options)
            return (self.device, *found[1:]) if any(map(is_away, arguments)) else found
        if name in ("to", "cpu", "type_as"):
            return self._move(name, *arguments, **options)
        tensors = [x for x in tree_leaves([arguments, options]) if isinstance(x, Tensor)]
        away = any(map(is_away, tensors))
        if (asked := options.get("device")) is not None:
            away, options["device"] = self._is_mine(asked), HOST
        elif away:
            self._check(name, arguments, tensors)
        generator = options.get("generator")
        if generator is not None and is_away(generator) != away:
            raise RuntimeError(f"{name} got a generator of another device.")
        if away and name in ("tensor", "as_tensor", "new_tensor"):
            is_there = any(map(is_away, tensors)) and name != "new_tensor"
            self.traffic["copies" if np.ndim(arguments[-1]) else "numbers"] += not is_there
            arguments = [
                x.clone() if isinstance(x, Tensor) and not is_there else x for x in arguments
            ]
        result = function(*arguments, **options)
        if away and name not in ("copy_", "grad"):
            for each in tree_leaves([list(result) if isinstance(result, tuple) else result]):
                self._mark(each)
        elif name == "grad":
            for each, source in zip(result, tree_leaves(arguments[1]), strict=True):
                if is_away(source):
                    self._mark(each)
        return result

    def _check(self, name, arguments, tensors):
        if name in ("numpy", "__array__"):
            raise TypeError(f"can't convert a {self.device} tensor to numpy.")
        if name in NONDETERMINISTIC and torch.are_deterministic_algorithms_enabled():
            raise RuntimeError(f"{name} does not have a deterministic implementation.")
        if name in NOT_ON_MPS and self.is_mac:
            raise NotImplementedError(f"{name} is not implemented for MPS.")
        self.traffic["reads"] += name in READS
        on_host = [x for x in tensors if x.ndim and not is_away(x)]
        if name in ("__getitem__", "__setitem__"):
            if not is_away(arguments[0]) and name == "__getitem__":
                raise RuntimeError("Indices must be on the CPU or on the tensor's device.")
            index = arguments[1] if isinstance(arguments[1], tuple) else [arguments[1]]
            on_host += [x for x in index if isinstance(x, list | np.ndarray)]
        elif on_host and name not in MAY_MIX:
            raise RuntimeError(f"{name} expected all tensors to be on the same device.")
        self.traffic["copies"] += len(on_host)

    def _attribute(self, function, tensor, *value):
        name = getattr(function.__self__, "__name__", "")
        if name == "data" and value:
            tensor.is_away = is_away(value[0])
        elif is_away(tensor) and name in ("device", "is_cpu"):
            return self.device if name == "device" else False
        result = function(tensor, *value)
        return self._mark(result) if is_away(tensor) and name != "_base" else result

    def _move(self, name, tensor, *arguments, copy=False, **options):
        device, dtype = HOST, None
        if arguments and isinstance(arguments[0], Tensor):
            device, dtype = self.device if is_away(arguments[0]) else HOST, arguments[0].dtype
        elif name == "to":
            device, dtype = torch._C._nn._parse_to(*arguments, **options)[:2]
        away = is_away(tensor) if device is None else self._is_mine(device)
        crosses = away != is_away(tensor)
        self.traffic["copies" if away else "reads"] += crosses
        result = tensor.to(dtype or tensor.dtype, copy=copy or crosses)
        if is_away(tensor):  # A cast on the way out is made on the device.
            self._require_type(result)
        return self._mark(result) if away else result

    def _is_mine(self, device):
        return torch.device(device).type == self.device.type

    def _mark(self, result):
        if isinstance(result, Tensor):
            self._require_type(result)
            result.is_away, self.widest = True, max(self.widest, result.numel())
        return result

    def _require_type(self, tensor):
        if self.is_mac and tensor.dtype in WIDE:
            raise TypeError("Cannot convert a MPS Tensor to float64 dtype.")


class Generator(torch.Generator):
    def __new__(cls, device="cpu"):
        generator = super().__new__(cls)
        generator.is_away = torch.device(device).type != "cpu"
        return generator

    def __init__(self, device="cpu"):
        pass


@contextmanager
def machine_with(kind, *, with_float64=False):
    """A machine with one such device, "mps" or "cuda", under torch's deterministic mode.

    A Trainer asks too much of the real CUDA, so there "mps" `with_float64` stands for it.
    """
    was_deterministic = torch.are_deterministic_algorithms_enabled()
    with pytest.MonkeyPatch.context() as patch:
        if with_float64:
            patch.setattr("statclosure.devices._WITHOUT_FLOAT64", ())
        patch.setattr(torch, "Generator", Generator)
        patch.setattr(torch.accelerator, "current_accelerator", lambda **_: torch.device(kind))
        patch.setattr(torch.accelerator, "device_count", lambda: 1)
        patch.setattr(torch.cuda, "mem_get_info", lambda _: (8e9, 8e9))
        patch.setattr(torch.cuda, "current_device", lambda: 0)
        for each in fabric.accelerators.MPSAccelerator, pytorch.accelerators.MPSAccelerator:
            patch.setattr(each, "is_available", staticmethod(lambda: kind == "mps"))
        torch.use_deterministic_algorithms(True)
        try:
            with MockDevice(kind, kind == "mps" and not with_float64) as mock:
                yield mock
        finally:
            torch.use_deterministic_algorithms(was_deterministic)


@pytest.fixture
def mock_device():
    return machine_with
