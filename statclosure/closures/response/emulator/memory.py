"""Linear memory: stable modes that each control drives, and a read-out of them."""

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import pad

from statclosure.closures.response.fitted import Fitted
from statclosure.graphs import Compilable, scan

Histories = Float[Tensor, "batch time control"]
Features = Float[Tensor, "batch time control feature"]

_DECAY_RATIO, _RINGING_RATIO, _RINGING_DAMPING = 2.3, 1.4, 0.25


def usual_rates(steps: int) -> np.ndarray:
    """Rates for each step that span what runs of this length show: real ones, then ringing."""
    decays = 1 / np.geomspace(0.7, 2 * steps, 1 + round(np.log(3 * steps) / np.log(_DECAY_RATIO)))
    slowest = min(4 * np.pi / steps, 1.0)
    turns = np.geomspace(
        slowest, 2, 1 + min(14, round(np.log(2 / slowest) / np.log(_RINGING_RATIO)))
    )
    return np.r_[decays, turns * (_RINGING_DAMPING + 1j)]


class LinearMemory(Fitted, Compilable):
    """Each mode relaxes toward a control c: s[k] = exp(-r) s[k-1] + (1 - exp(-Re r)) c[k].

    A control's features are its value now, the real modes, and both parts of the ringing ones.
    The first `slow` features, those that do not ring, may have a weight that follows the seasons.
    """

    rates: Tensor  # (mode, 2): the decay and the turn in a step
    # Each with an axis of variants: the fit itself, then departures from it as large as its error.
    offsets: Tensor  # (season, variant, channel)
    weights: Tensor  # (control, feature, variant, channel)
    seasonal: Tensor  # (season - 1, control, slow feature, variant, channel)

    @property
    def slow(self) -> int:
        return 1 + int((self.rates[:, 1] == 0).sum())

    def transition(self) -> tuple[Tensor, Tensor]:
        """A control's next features are features @ step + (now, drive) @ intake."""
        decay, turn = self.rates.unbind(-1)
        kept, real = torch.exp(-decay), self.slow - 1
        cosine, sine = (kept * turn.cos()).diag(), (kept * turn.sin()).diag()[real:]
        step = torch.cat(
            [torch.cat([cosine, sine.T], dim=1), torch.cat([-sine, cosine[real:, real:]], dim=1)]
        )
        # The value now is one more mode, which keeps nothing.
        step = pad(step, (1, 0, 1, 0))
        intake = torch.block_diag(kept.new_ones(1), pad(1 - kept, (0, len(kept) - real)))
        return step, intake

    def features(self, now: Histories, drive: Histories) -> Features:
        step, intake = self.transition()
        rest = now.new_zeros(now[:, 0].numel(), len(step))
        pushes = torch.stack([now, drive], dim=-1).transpose(0, 1).flatten(1, 2) @ intake
        states = scan(self, _step, step, rest, pushes)
        return torch.stack([each.unflatten(0, now[:, 0].shape) for (each,) in states], dim=1)

    def forward(
        self, features: Features, seasons: Float[Tensor, "time season"]
    ) -> Float[Tensor, "batch time variant channel"]:
        result = torch.tensordot(features, self.weights, dims=2)
        result += torch.tensordot(seasons, self.offsets, dims=1)
        for wave, weights in zip(seasons.unbind(-1)[1:], self.seasonal, strict=True):
            part = torch.tensordot(features[..., : self.slow], weights, dims=2)
            result = result + wave[..., None, None] * part
        return result


def _step(fading: Tensor, features: Tensor, push: Tensor) -> tuple[Tensor]:
    return (torch.addmm(push, features, fading),)
