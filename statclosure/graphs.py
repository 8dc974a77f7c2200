"""Running each step of a rollout as one graph of `torch.compile`, for those who ask."""

from collections.abc import Callable, Hashable, Iterator
from itertools import count
from types import FunctionType
from typing import Any, Self, TypeVar, cast

import torch
from torch import Tensor, nn

from statclosure.errors import InputError

Function = TypeVar("Function", bound=Callable[..., Any])
Module = TypeVar("Module", bound=nn.Module)
Step = Callable[..., tuple[Tensor, ...]]

_SETTINGS = {
    "recompile_limit": 128,  # Each float type, rank and need of gradients takes a graph.
    "allow_rnn": True,
}
_STEPS_IN_A_BLOCK = 8
_COPIES = count()


class Compiler:
    """Turns functions into graphs, with these options of `torch.compile`. With none it does not."""

    def __init__(self, options: dict[str, Any] | None = None) -> None:
        self.options = options
        self._graphs: dict[Hashable, Callable[..., Any]] = {}

    def __bool__(self) -> bool:
        """False inside another trace, such as an export, which takes the steps in itself."""
        return self.options is not None and not torch.compiler.is_compiling()

    def __call__(self, function: Function, purpose: Hashable = None) -> Function:
        """`function` must be no closure or bound method. Each purpose has graphs of its own."""
        if not self:
            return function
        if (key := (function, purpose)) not in self._graphs:
            self._graphs[key] = _graph_of(function, self.options or {})
        return cast(Function, self._graphs[key])

    def __deepcopy__(self, _: object) -> Self:
        return self  # A graph takes its module as an argument, so copies can share it.

    def __reduce__(self) -> tuple[Any, ...]:
        return Compiler, (self.options,)


class Compilable(nn.Module):
    """A module whose runs are planned in Python, so that `compile` applies to their steps."""

    _compiler = Compiler()

    def compile(self, **options: Any) -> None:
        """Run each step that torch takes as one graph, with its noise and its gradients.

        The first run waits for the compiler. Other step sizes and lengths then use the same graph,
        and so do copies. A run that has a faster kernel on the CPU keeps it.

        Args:
            **options: those of `torch.compile`, such as `backend` or `mode`.
        """
        options = {"fullgraph": True} | options
        torch.compile(_graph_of, **options)  # It refuses bad options now, and compiles nothing yet.
        _hand_over(Compiler(options), self)

    def _compiled_alike(self, module: Module) -> Module:
        """A module that this one has made, and whose steps are its own."""
        _hand_over(self._compiler, module)
        return module


def compiler_of(module: Compilable) -> Compiler:
    return module._compiler


def by_step(values: Tensor, axis: int) -> tuple[Tensor, ...]:
    """Slices whose strides do not tell how many there are, as one graph needs for all lengths."""
    return values.movedim(axis, 0).clone(memory_format=torch.contiguous_format).unbind()


def scan(
    module: Compilable, step: Step, constants: Any, state: Tensor, *inputs: Tensor
) -> Iterator[tuple[Tensor, ...]]:
    """Each step(constants, state, *inputs), which begins with the next state. Time is axis 0.

    It is for steps so short that a graph should hold several.
    """
    if not (compiler := module._compiler):
        yield from _steps(step, constants, state, *inputs)
        return
    length = len(inputs[0])
    # The last block is filled up with steps that are dropped, so that it needs no other graph.
    filled = torch.arange(length + -length % _STEPS_IN_A_BLOCK).clamp_max(length - 1)
    filled = filled.to(state.device).view(-1, _STEPS_IN_A_BLOCK)
    for index, block in enumerate(zip(*(by_step(x[filled], 0) for x in inputs), strict=True)):
        results = compiler(_block, step)(step, constants, state.contiguous(), *block)
        yield from results[: length - index * _STEPS_IN_A_BLOCK]
        state = results[-1][0]


def _steps(
    step: Step, constants: Any, state: Tensor, *inputs: Tensor
) -> Iterator[tuple[Tensor, ...]]:
    for now in zip(*(each.unbind() for each in inputs), strict=True):
        yield (results := step(constants, state, *now))
        state = results[0]


def _block(*arguments: Any) -> list[tuple[Tensor, ...]]:
    return list(_steps(*arguments))


def _hand_over(compiler: Compiler, module: nn.Module) -> None:
    for each in module.modules():
        if isinstance(each, Compilable):
            each._compiler = compiler


def _graph_of(function: Any, options: dict[str, Any]) -> Callable[..., Any]:
    # torch files graphs and the sizes that have varied under a function's code and name. With a
    # copy of its own, a model is neither limited nor made generic by the others.
    name = f"{function.__name__}_{next(_COPIES)}"
    code = function.__code__.replace(co_name=name)
    own = FunctionType(
        code, function.__globals__, name, function.__defaults__, function.__closure__
    )
    graph, dynamo = torch.compile(own, **options), torch._dynamo

    def call(*arguments: Any) -> Any:
        try:
            with dynamo.config.patch(_SETTINGS):
                return graph(*arguments)
        except (dynamo.exc.Unsupported, dynamo.exc.UserError) as error:
            raise InputError(
                f"torch.compile cannot make one graph of this step: {str(error).splitlines()[0]}. "
                "Write it in torch alone, with torch.where for any branch on a value, or use "
                "compile(fullgraph=False)."
            ) from error
        except dynamo.exc.BackendCompilerFailed as error:  # as it does without a C++ compiler
            raise InputError(f"torch.compile failed: {str(error).splitlines()[0]}") from error

    return call
