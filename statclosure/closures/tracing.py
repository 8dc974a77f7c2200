"""From a family's step to a `torch.export` program with flat inputs."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch._subclasses import FakeTensor
from torch.export import Dim, ExportedProgram
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import _disable_current_modes
from torch.utils._pytree import tree_leaves

from statclosure.closures.one_step import Named, OneStep

INPUTS = ("state", "controls", "noise")
# Any size above one: torch would take a batch of one to be fixed.
_EXAMPLE_BATCH = 3


class FlatStep(nn.Module):
    """Each input is (batch, width). One that is not needed has a column that is ignored, since
    arrays of size zero trouble some languages."""

    def __init__(self, step: OneStep) -> None:
        super().__init__()
        self.step = step
        self.rest = {k: torch.tensor(np.ravel(x)).float() for k, x in step.controls.items()}
        self.start = torch.cat([each.flatten().float() for each in step.start.values()])

    def example(self) -> tuple[Tensor, ...]:
        """The start, the controls at equilibrium, and no noise."""
        controls = torch.cat(list(self.rest.values()) or [torch.zeros(1)])
        rows = self.start, controls, torch.zeros(max(1, self.step.noises))
        return tuple(row.repeat(_EXAMPLE_BATCH, 1) for row in rows)

    def named(self, state: Tensor, controls: Tensor, noise: Tensor) -> tuple[Tensor, Named]:
        """The next state, and the outputs by name."""
        start = dict(self.step.start)
        parts, outputs = self.step.advance(
            _unpacked(state, start), _unpacked(controls, self.rest), noise
        )
        columns = [parts[k].reshape(-1, x.numel()) for k, x in start.items() if x.numel()]
        return torch.cat(columns, dim=1), outputs

    def forward(self, state: Tensor, controls: Tensor, noise: Tensor) -> tuple[Tensor, ...]:
        with _ConstantsNow():
            following, outputs = self.named(state, controls, noise)
        return tuple(each.float().contiguous() for each in (following, *outputs.values()))


def traced(step: FlatStep) -> ExportedProgram:
    batch = {0: Dim("batch")}
    program = torch.export.export(
        step.eval(), step.example(), dynamic_shapes=dict.fromkeys(INPUTS, batch), strict=False
    )
    for name, constant in program.constants.items():  # A view would bring all that it is cut from.
        program.constants[name] = constant.clone(memory_format=torch.contiguous_format)
    for node in program.graph.nodes:  # These name the folders of the machine that wrote the file.
        node.meta.pop("stack_trace", None)
    return program


class _ConstantsNow(TorchFunctionMode):
    """Computes at once all that does not depend on the inputs.

    So the file holds the results in place of the work, and a step may branch on its weights.
    """

    def __torch_function__(
        self, function: Callable, types: Any, arguments: tuple = (), options: Any = None
    ) -> Any:
        options = options or {}
        given = tree_leaves((arguments, options))
        given += [x for each in given if isinstance(each, slice) for x in (each.start, each.stop)]
        if any(isinstance(each, FakeTensor | torch.SymInt | torch.SymFloat) for each in given):
            return function(*arguments, **options)
        with torch.DisableTorchFunction(), _disable_current_modes():
            return function(*arguments, **options)


def _unpacked(flat: Tensor, likes: Named) -> Named:
    parts, first = {}, 0
    for name, like in likes.items():
        parts[name] = flat[:, first : first + like.numel()].reshape(flat.shape[0], *like.shape)
        first += like.numel()
    return parts
