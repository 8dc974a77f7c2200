"""The members' random streams, which give the kernel and the torch steppers the same numbers."""

import numpy as np
import torch
from jaxtyping import Float
from numpy.typing import NDArray
from torch import Tensor

from statclosure.solvers.kernel.blocks import compile_transposition
from statclosure.solvers.kernel.loops import draw_blocks
from statclosure.solvers.kernel.machine_code import layout_for
from statclosure.solvers.kernel.normals import GENERATOR_WORDS, STREAM_WORDS, compile_draw

_WIDEST_VECTOR = 16  # lanes


class Streams:
    """A member's numbers follow from the generator and its place, whatever the others are."""

    def __init__(self, members: int, sources: int, generator: torch.Generator | None) -> None:
        key = torch.randint(2**32, [4], generator=generator, device="cpu").tolist()
        words = np.random.PCG64(key).random_raw(members * GENERATOR_WORDS // 2).view(np.uint32)
        self.states = np.zeros((STREAM_WORDS, members), np.uint32)
        self.states[:GENERATOR_WORDS] = words.reshape(members, -1).T
        self.members, self.sources = members, sources

    def normals(self, is_aside: NDArray[np.bool_]) -> Float[Tensor, "move member source"]:
        """Those of the next moves. A step aside shares its step's draw."""
        layout = layout_for(self.sources, torch.float32)
        draw = compile_draw(self.sources, layout)
        give = compile_transposition(self.sources, layout, inward=False)
        normals = np.empty((len(is_aside), self.members, self.sources), np.float32)
        ones = np.ones(self.sources, np.float32)
        work = torch.empty(self.sources, layout.members, dtype=torch.float32).numpy()
        states = padded(self.states)
        draw_blocks(draw.address, give.address, states, ones, is_aside, work, normals)
        self.states[:] = states[:, : self.members]
        return torch.from_numpy(normals)


def padded(states: NDArray[np.uint32]) -> NDArray[np.uint32]:
    """A copy of the (word, member) states, with room for the spare lanes of the last vector."""
    words, members = states.shape
    copy = np.zeros((words, members + -members % _WIDEST_VECTOR), np.uint32)
    copy[:, :members] = states
    return copy
