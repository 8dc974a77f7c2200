"""Saying which members diverged, and when."""

import math

import numpy as np
from jaxtyping import Bool
from numpy.typing import ArrayLike
from torch import Tensor

from statclosure.errors import DivergenceError

_MOST_NAMED = 8


def all_finite(values: Tensor) -> bool:
    """The same as `isfinite().all()`, in one pass and with no temporary array."""
    return not values.numel() or all(map(math.isfinite, values.detach().aminmax()))


def divergence(
    failed: Bool[Tensor, "*batch time"], time: ArrayLike, *, advice: str, noun: str = "member"
) -> DivergenceError:
    """The error for a run whose members are marked as `failed` at some of the times."""
    marks, time = np.atleast_2d(failed.cpu().numpy()), np.asarray(time)
    members = [tuple(int(i) for i in index) for index in np.argwhere(marks.any(axis=-1))]
    named = [
        f"{noun} {index[0] if len(index) == 1 else index} at t={time[marks[index].argmax()]:.6g}"
        for index in members[:_MOST_NAMED]
    ]
    if len(members) > _MOST_NAMED:
        named.append(f"and {len(members) - _MOST_NAMED} more")
    return DivergenceError(
        f"{len(members)} of {marks[..., 0].size} {noun}s diverged: {', '.join(named)}. {advice}"
    )
