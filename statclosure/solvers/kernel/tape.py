"""Recording the operations of a torch function, so that it can be turned into a `Program`."""

from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor


class UntraceableError(Exception):
    """Its text says what a function does that the kernel cannot follow."""


class Result(NamedTuple):
    """A tensor by its place among the inputs and then the results."""

    place: int


class Constant(NamedTuple):
    """A tensor that depends on no input. Equal values compare equal."""

    dtype: torch.dtype
    shape: tuple[int, ...]
    values: bytes

    def tensor(self) -> Tensor:
        if not self.values:
            return torch.empty(self.shape, dtype=self.dtype)
        return torch.frombuffer(bytearray(self.values), dtype=self.dtype).reshape(self.shape)


class Entry(NamedTuple):
    operation: Any  # of torch.ops.aten
    arguments: tuple[Any, ...]
    options: tuple[tuple[str, Any], ...]
    dtype: torch.dtype  # of its result


class Tape(NamedTuple):
    shapes: tuple[tuple[int, ...], ...]  # of the inputs
    entries: tuple[Entry, ...]
    result: Result | Constant


def name_of(operation: Any) -> str:
    """The same for an operation in place."""
    return operation.overloadpacket.__name__.removesuffix("_")


def record(
    function: Callable[..., Tensor], inputs: Sequence[Tensor], known: Collection[str]
) -> Tape:
    """What the function does to these inputs, if all of its operations are `known`."""
    with torch.inference_mode(False), torch.no_grad():
        recorder = _Recorder(known)
        result = function(*(recorder.follow(each.clone()) for each in inputs))
        shapes = tuple(tuple(each.shape) for each in inputs)
        return Tape(shapes, tuple(recorder.entries), recorder.frozen(result))


class _Followed(Tensor):
    """It has no values of its own, so nothing can read them behind the recorder's back."""

    recorder: "_Recorder"
    value: Tensor
    place: int

    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    @classmethod
    def __torch_dispatch__(
        cls, operation: Any, _: Any, arguments: Any = (), options: Any = None
    ) -> Any:
        options = options or {}
        first = next(x for x in _leaves([*arguments, *options.values()]) if isinstance(x, cls))
        return first.recorder.run(operation, arguments, options)


class _Recorder:
    def __init__(self, known: Collection[str]) -> None:
        self.known, self.entries, self.count = known, list[Entry](), 0

    def follow(self, value: Tensor) -> _Followed:
        followed: Any = Tensor._make_wrapper_subclass(
            _Followed, value.shape, value.stride(), value.storage_offset(), dtype=value.dtype
        )
        followed.recorder, followed.value, followed.place = self, value, self.count
        self.count += 1
        return followed

    def run(self, operation: Any, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
        name, is_in_place = name_of(operation), operation._schema.is_mutable
        if name == "_local_scalar_dense":
            raise UntraceableError("takes a Python number from a tensor, as `if` and float() do")
        if name not in self.known or "out" in options or torch.Tag.inplace_view in operation.tags:
            raise UntraceableError(f"uses {name.strip('_')}")
        if is_in_place and not isinstance(arguments[0], _Followed):
            raise UntraceableError("fills a tensor that is not made from u, as by zeros_like(u)")
        given = self.frozen(arguments), tuple((k, self.frozen(x)) for k, x in options.items())
        result = operation(*_values(arguments), **{k: _values(x) for k, x in options.items()})
        self.entries.append(Entry(operation, *given, _leaves(result)[0].dtype))
        followed = [self.follow(each) for each in _leaves(result)]
        if is_in_place:
            return arguments[0]
        return followed[0] if isinstance(result, Tensor) else type(result)(followed)

    def frozen(self, value: Any) -> Any:
        if isinstance(value, list | tuple):
            return tuple(map(self.frozen, value))
        if not isinstance(value, Tensor):
            return value
        if isinstance(value, _Followed):
            if value.recorder is not self:
                raise UntraceableError("remembers an earlier call")
            return Result(value.place)
        if value.is_complex() or value.layout != torch.strided:
            raise UntraceableError("uses complex or sparse tensors")
        return Constant(value.dtype, tuple(value.shape), value.detach().numpy().tobytes())


def _leaves(value: Any) -> list[Any]:
    is_nested = isinstance(value, list | tuple)
    return [x for each in value for x in _leaves(each)] if is_nested else [value]


def _values(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_values(each) for each in value]
    return value.value if isinstance(value, _Followed) else value
