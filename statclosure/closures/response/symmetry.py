"""More scenarios at no cost, where the variables that matter are alike and lie on a ring."""

from collections.abc import Sequence

import torch
from jaxtyping import Bool, Int
from torch import Tensor

from statclosure.systems import System


def shifts_of(system: System, important: Sequence[int]) -> Int[Tensor, "shift site"]:
    """The orders of the variables that leave the equations as they are; the first is their own.

    The `important` move along by one, and the others by as many as belong to each of these.
    """
    orders = [own := torch.arange(system.size)]
    is_important = torch.isin(own, torch.tensor(important, dtype=torch.long))
    if len(important) > 1 and system.size % len(important) == 0:
        order = own.clone()
        for block in own[is_important], own[~is_important]:
            order[block] = block.roll(len(block) // len(important))
        if system.is_unchanged_by(order):
            while len(orders) < len(important):
                orders.append(orders[-1][order])
    return torch.stack(orders)


def shifted(
    batch: dict[str, Tensor], shifts: Int[Tensor, "shift site"], seed: int
) -> tuple[dict[str, Tensor], Bool[Tensor, " batch"]]:
    """Each scenario under a random shift, and which have moved: their variances no longer apply."""
    generator = torch.Generator().manual_seed(seed)
    chosen = torch.randint(len(shifts), [len(batch["mean"])], generator=generator).to(shifts.device)
    moved = {
        name: values.gather(-1, shifts[chosen, None].expand_as(values))
        for name in ("forcing", "damping", "mean")
        if (values := batch[name]).shape[-1] > 1
    }
    return batch | moved, chosen > 0
