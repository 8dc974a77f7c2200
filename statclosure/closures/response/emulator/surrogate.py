"""The emulator's parts together: from the controls to the channels, and their errors."""

from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import torch
from jaxtyping import Float
from torch import Tensor, nn

from statclosure.closures.response.emulator.curvature import Curvature
from statclosure.closures.response.emulator.distribution import Distribution, Summary
from statclosure.closures.response.emulator.error_bars import ErrorBars, activity
from statclosure.closures.response.emulator.memory import Histories, LinearMemory
from statclosure.closures.response.emulator.moments import Moments, count_channels
from statclosure.closures.response.emulator.residual import Residual
from statclosure.closures.response.emulator.variability import Variability
from statclosure.closures.response.fitted import Fitted

# Each kind of network is trained this many times, each without another share of the scenarios.
FOLDS = 4
# The networks share most of their scenarios, so they disagree less than they err. The jackknife's
# factor is FOLDS - 1, but part of their disagreement is from first weights, and averages out.
_OVERLAP = 2.0
_STEPS_AT_ONCE = 2**14


class Path(NamedTuple):
    """A response in reduced form, with (scenario, time) in front."""

    channels: Tensor
    squared_errors: Tensor
    activity: Tensor  # one number: how far the controls have lately been from equilibrium
    components: Tensor  # of the summary


class Surrogate(Fitted):
    """Controls are changes from equilibrium, in units of their size in training."""

    blend: Tensor  # (network, channel): each network's share. A linear channel has none.
    scale: Tensor  # (channel,): the unit of the networks' outputs
    # For the baselines: (season + control, channel), and (channel,) for a unit of the area mean.
    regression: Tensor
    scaling: Tensor
    loss: Tensor  # of the finished model, on each scenario as fitted without it
    moments: Sequence[Moments]
    distributions: Sequence[Distribution]

    def __init__(
        self, cells: Sequence[int], controls: int, sizes: Sequence[int], steps: int
    ) -> None:
        super().__init__()
        self.widths = [2 * count_channels(each) for each in cells]
        self.memory, self.linear_response = LinearMemory(), LinearMemory()
        self.curvature = Curvature()
        networks = [size for size in sizes for _ in range(FOLDS)]
        self.residual = Residual(networks, controls, sum(self.widths), steps)
        self.error_bars, self.summary, self.variability = ErrorBars(), Summary(), Variability()
        self.moments = cast(Any, nn.ModuleList(Moments() for _ in cells))
        self.distributions = cast(Any, nn.ModuleList(Distribution() for _ in cells))

    def forward(
        self, now: Histories, drive: Histories, seasons: Float[Tensor, "time season"], shaped: bool
    ) -> Path:
        """The summary is left out unless the distributions must be `shaped`."""
        size = max(1, _STEPS_AT_ONCE // now.shape[1])
        parts = [
            self._path(*x, seasons, shaped)
            for x in zip(now.split(size), drive.split(size), strict=True)
        ]
        return Path(*(torch.cat(each) for each in zip(*parts, strict=True)))

    def _path(self, now: Histories, drive: Histories, seasons: Tensor, shaped: bool) -> Path:
        features = self.memory.features(now, drive)
        slow = features[..., : self.memory.slow].contiguous()
        variants = self.variants(features, seasons)
        channels, squared = variants[:, :, 0], variants[:, :, 1:].square().sum(dim=2)
        if self.blend.any():
            nonlinear, spread = self.nonlinear(now, drive)
            channels, squared = channels + nonlinear, squared + spread
        components = channels[..., :0]
        if shaped:
            changes = channels - seasons @ self.memory.offsets[:, 0]
            components = self.summary.components(torch.cat([changes, slow.flatten(2)], dim=-1))
        active = activity(slow).mean(dim=-1, keepdim=True)
        return Path(channels, squared + self.error_bars(slow), active, components)

    def variants(self, features: Tensor, seasons: Tensor) -> Tensor:
        """The channels without the networks: the fit itself, and then departures from it."""
        variants = self.memory(features, seasons)
        if not self.curvature.weights.any():
            return variants
        bent = self.curvature(features[..., : self.memory.slow].contiguous())
        return variants.addcmul(bent, self.curvature.weights)

    def shaping(self, components: Tensor) -> Tensor:
        """The leading component if any distribution's shape follows the response, or else none."""
        return components[..., : int(any(len(each.slopes) for each in self.distributions))]

    def nonlinear(self, now: Histories, drive: Histories) -> tuple[Tensor, Tensor]:
        """The networks' blend, and its squared error as their disagreement tells it."""
        chosen = self.blend.any(dim=1).nonzero()[:, 0]
        copies = (each.expand(len(chosen), -1, -1, -1) for each in (now, drive))
        outputs, shares = (
            self.residual(*copies, chosen) * self.scale,
            self.blend[chosen, None, None],
        )
        mean = (shares * outputs).sum(dim=0)
        return mean, _OVERLAP * (shares * (outputs - mean).square()).sum(dim=0)
