"""What training minimises: the information loss, made fit for noisy data and unstable starts."""

from collections.abc import Callable

import torch
from jaxtyping import Float
from torch import Tensor

# A loss at which a rollout has lost touch with the truth.
STRAYED = 20.0
# The mean is what users ask about, and the variances outnumber it.
MEAN_WEIGHT = 3.0
_MOST_WHITENING = 0.9


def objective(
    misses: Float[Tensor, "batch time term"],
    emphasis: Float[Tensor, "term term"],
    noise: Float[Tensor, " batch"] | None,
    pooled: Callable[[Tensor], Tensor],
) -> Tensor:
    """From misses whose squares sum to the information loss.

    `noise` is the loss that the data's sampling error alone would give. That error lasts for many
    steps, so where it is most of the miss, only what is new in each step is counted. Where it
    is unknown, the mean may be the noisiest term, and gets no emphasis. `pooled` averages over
    processes.
    """
    losses = misses.detach().square().sum(dim=-1)
    # An untrained closure can be unstable. It learns from the stretch before it strays.
    # A GPU's cumulative sum is not deterministic.
    has_strayed = ((losses > STRAYED).cpu().cumsum(dim=1) > 1).to(losses.device)
    misses = misses.masked_fill(has_strayed[..., None], 0)
    if noise is not None:
        misses = misses @ emphasis
        share = (noise / losses.mean(dim=1).clamp_min(1e-30)).clamp_max(1).mean()
        now, before = misses.detach()[:, 1:], misses.detach()[:, :-1]
        sums = [(now * before).sum(), now.square().sum(), before.square().sum()]
        share, product, first, second = pooled(torch.stack([share.to(now), *sums]))
        lasting = (product / (first.sqrt() * second.sqrt() + 1e-30)).clamp_min(0)
        misses = misses[:, 1:] - (share * lasting).clamp_max(_MOST_WHITENING) * misses[:, :-1]
    weighted = misses.square().sum(dim=-1).mean(dim=1) + STRAYED * has_strayed.to(misses).mean(1)
    # The root keeps large responses from drowning small ones, and the logarithm keeps the
    # gradient's size steady as the loss falls.
    return (weighted + 1e-12).sqrt().mean().log()


def emphasis_on(patterns: Float[Tensor, "mean variable"], is_chosen: bool, terms: int) -> Tensor:
    """Weights for the misses. The mean comes first, and `patterns` give it at the variables.

    If those are a user's choice, each also counts in its own standard deviations.
    """
    means = len(patterns)
    own = patterns / patterns.norm(dim=0).clamp_min(1e-30)
    identity = torch.eye(means).to(patterns)
    weights = identity + (MEAN_WEIGHT - 1) * (own @ own.T if is_chosen else identity)
    return torch.block_diag(torch.linalg.cholesky(weights), torch.eye(terms - means).to(patterns))
