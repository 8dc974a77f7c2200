"""A run's white noise, step by step."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import torch
from jaxtyping import Float
from numpy.typing import NDArray
from torch import Tensor

from statclosure.systems import System

if TYPE_CHECKING:
    from statclosure.solvers.kernel.streams import Streams

_DRAWN_AT_ONCE, _LONGEST_BLOCK = 2**16, 16


class WhiteNoise:
    """The mean of dW/dt over each step, times the amplitude: strong order 1 if that is fixed.

    On a CPU it comes from `streams`, which the kernel can draw from by itself. Both float types
    get the same numbers.
    """

    def __init__(self, system: System, state: Tensor, generator: torch.Generator | None) -> None:
        amplitude = torch.ones(system.size) if system.has_noise_function else system.noise_amplitude
        self.amplitude = amplitude.to(state)
        self.shape = (*state.shape[:-1], self.amplitude.shape[-1])
        self.streams: Streams | None = None
        if state.is_cpu:
            from statclosure.solvers.kernel import streams  # numba is slow to import

            self.streams = streams.Streams(state.shape[:-1].numel(), self.shape[-1], generator)
        else:
            self._blocks = _Blocks(self.amplitude, self.shape, generator)

    def during(
        self, sizes: NDArray[np.float64], is_aside: NDArray[np.bool_]
    ) -> Float[Tensor, "move *batch site"]:
        """That of the next moves. A step aside shares its step's draw."""
        normal = (self.streams or self._blocks).normals(is_aside).to(self.amplitude.dtype)
        scale = torch.from_numpy(np.where(sizes, sizes, 1.0) ** -0.5).to(normal)
        normal = normal.reshape(-1, *self.shape).mul_(scale.reshape(-1, *[1] * len(self.shape)))
        return normal * self.amplitude if self.amplitude.ndim == 1 else normal @ self.amplitude.T

    def bookmark(self) -> Callable[[], None]:
        """A call that takes the streams back to where they are now."""
        assert self.streams
        return partial(np.copyto, self.streams.states, self.streams.states.copy())


class _Blocks:
    """Torch's own numbers, in blocks whose size the outputs do not change, nor then the path."""

    def __init__(
        self, like: Tensor, shape: tuple[int, ...], generator: torch.Generator | None
    ) -> None:
        self.block = int(np.clip(_DRAWN_AT_ONCE // np.prod(shape), 1, _LONGEST_BLOCK))
        self.drawn, self.generator = like.new_empty(0, *shape, dtype=torch.float32), generator

    def normals(self, is_aside: NDArray[np.bool_]) -> Float[Tensor, "move *batch source"]:
        steps = np.r_[0, np.cumsum(~is_aside)]
        blocks = -((len(self.drawn) - steps[-1] - 1) // self.block)
        drawn = torch.cat([self.drawn, *(self._draw() for _ in range(blocks))])
        self.drawn = drawn[steps[-1] :]
        return drawn.index_select(0, torch.from_numpy(steps[:-1]).to(drawn.device))

    def _draw(self) -> Tensor:
        block = self.drawn.new_empty(self.block, *self.drawn.shape[1:])
        return block.normal_(generator=self.generator)
