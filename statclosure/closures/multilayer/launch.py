"""Ensembles from times in a record, where some variable may have left the range of training."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from statclosure.data.series.encoder import AnomalyEncoder
from statclosure.data.series.origins import Origin, origins
from statclosure.data.series.variable import Departures

Members = Float[Tensor, "member start time component"]


class Launch(NamedTuple):
    components: Members
    latest: Float[Tensor, "start component"]  # the members' mean at each start
    origins: list[Origin]


def is_far(values: Tensor, extremes: Float[Tensor, "2 component"]) -> Bool[Tensor, "..."]:
    low, high = extremes.cpu()
    return (values < 2 * low) | (values > 2 * high)


def launch(
    run: Callable[[Members], Members],
    encoder: AnomalyEncoder,
    extremes: Tensor,
    departures: list[Departures],
    starts: np.ndarray,
    count: int,
    members: int,
    seed: int,
) -> Launch:
    """`run` from the `count` times up to each start.

    A variable that is far outside its `extremes` counts as missing for the others: a link that
    chance put into the fit would carry its whole excess over to them.
    """
    past, found = origins(encoder, departures, starts, count, members, seed)
    components, mean = run(past), past.mean(dim=0)
    parts = encoder.split(is_far(mean, extremes).any(dim=1))
    strays = torch.stack([part.any(dim=1) for _, part in parts], dim=1)
    strays &= ~strays.all(dim=1, keepdim=True)
    if encoder.bridge and strays.any():
        others = run(origins(encoder, departures, starts, count, members, seed, strays)[0])
        sizes = torch.tensor([part.shape[1] for _, part in parts])
        is_own = strays.repeat_interleave(sizes, dim=1)[:, None].to(others.device)
        components = components.where(is_own, others)
    return Launch(components, mean[:, -1], found)
