"""What a forecast starts from, and how its components become values again."""

from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from statclosure.data.series.encoder import AnomalyEncoder
from statclosure.data.series.eofs import leftover_step
from statclosure.data.series.seasons import Cells
from statclosure.data.series.trend import Standing
from statclosure.data.series.variable import Departures, Variable

# Missing values and zeros are judged from this many further times before those that are needed.
MARGIN = 20


class Origin(NamedTuple):
    """What a variable's components do not hold at each start."""

    standing: Standing | None
    leftover: Float[Tensor, "start cell"] | None

    def at(self, starts: int | slice) -> "Origin":
        return Origin(*(None if each is None else each[starts] for each in self))

    def within(self, cells: Tensor) -> "Origin":
        return Origin(*(None if each is None else each[..., cells] for each in self))


def origins(
    encoder: AnomalyEncoder,
    departures: list[Departures],
    starts: np.ndarray,
    count: int,
    members: int,
    seed: int,
    unseen: Bool[Tensor, "start variable"] | None = None,
) -> tuple[Float[Tensor, "member start time component"], list[Origin]]:
    """The `count` times up to each start, from the past alone. Members differ where it has gaps."""
    rows = starts[:, None] + np.arange(1 - count - MARGIN, 1)
    is_early, cells = torch.from_numpy(rows < 0)[..., None], []
    for index, (variable, each) in enumerate(zip(encoder.variables, departures, strict=True)):
        is_seen = ~is_early if unseen is None else ~is_early & ~unseen[:, index, None, None]
        values, is_zero, _ = each._replace(standings=None).at(rows.clip(0))
        is_zero = None if is_zero is None else is_zero & is_seen
        window = Departures(values.where(is_seen, torch.nan), is_zero, None)
        cells.append(variable.uncovered(window, None))
    evidence, random = encoder.evidence(cells), np.random.default_rng(seed)
    past = torch.from_numpy(evidence.values[:, -count:]).expand(members, -1, -1, -1)
    if (holed := past[0].isnan().flatten(1).any(dim=1).nonzero()[:, 0]).numel():
        past = past.clone()
        for index in holed.tolist():
            drawn = encoder.bridging.draws(evidence.during(index), members, random)
            past[:, index] = torch.from_numpy(drawn[:, -count:])
    found, latest = [], encoder.split(past[:, :, -1].mean(dim=0))
    for (variable, components), each, seen in zip(latest, departures, cells, strict=True):
        rest = None if variable.leftover is None else seen[:, -1] - components @ variable.patterns
        found.append(Origin(None if each.standings is None else each.standings[starts], rest))
    return past, found


def decoded(
    variable: Variable,
    components: Float[Tensor, "member *start time component"],
    seasons: Tensor,
    steps: np.ndarray,
    generator: torch.Generator | None,
    origin: Origin | None = None,
    floor: float | None = None,
) -> Cells:
    """The values, some `steps` after an `origin` or in a free run.

    Without a `generator`, what the patterns leave over only fades.
    """
    departures = components @ variable.patterns.to(components)
    if variable.leftover is not None:
        shape = departures[..., 0, :].shape

        def noise() -> Tensor:
            if generator is None:
                return departures.new_zeros(shape)
            return normal_numbers(shape, generator, departures, paired=origin is not None)

        rest = variable.leftover[0].to(departures) * noise()
        if origin is not None and origin.leftover is not None:
            rest = rest.where(origin.leftover.isnan(), origin.leftover.to(rest))
        for place, span in enumerate(np.diff(steps, prepend=0).tolist()):
            rest = leftover_step(variable.leftover, rest, noise(), span)
            departures[..., place, :] += rest
    values = variable.values(departures, seasons, origin.standing if origin else None)
    return values if floor is None else values.clamp_min(floor)


def normal_numbers(
    shape: tuple[int, ...], generator: torch.Generator, like: Tensor, *, paired: bool
) -> Tensor:
    """`paired` members, along the first axis, get opposite ones. That steadies their mean."""
    drawn = (shape[0] + 1) // 2 if paired else shape[0]
    # Drawn in one float type, so that a seed means the same in both.
    normal = torch.randn(drawn, *shape[1:], generator=generator, device=like.device).to(like)
    return torch.cat([normal, -normal])[: shape[0]] if paired else normal
