"""How far a prediction can be trusted, beyond what the fit's own variants say."""

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from statclosure.analysis.error_bars import excess_variance
from statclosure.closures.response.emulator.rows import Rows
from statclosure.closures.response.fitted import Fitted

Slow = Float[Tensor, "*batch control slow"]
ByChannel = Float[np.ndarray, "row channel"]

# Outside the training range, the share of a linear effect that is put in doubt. A nonlinear one
# is doubted in full.
_DOUBT = 0.2
# Scenarios cannot rule out a misfit of this share of the response, over the root of their number.
_UNSEEN = 0.04


class ErrorBars(Fitted):
    """A squared error that grows with each control's recent size, as it did on scenarios left
    out, and one that grows with the distance from all that training saw."""

    ends: Tensor  # (2, control, slow): the range of the memory's slow features
    misfit: Tensor  # (control, channel)
    doubt: Tensor  # (control, channel)

    def forward(self, slow: Slow) -> Float[Tensor, "*batch channel"]:
        return activity(slow) @ self.misfit + _beyond(slow, self.ends) @ self.doubt

    def learn(
        self,
        rows: Rows,
        slow: Slow,
        effects: tuple[np.ndarray, np.ndarray],
        misses: ByChannel,
        explained: ByChannel,
    ) -> None:
        """Find what the misses of rows left out have beyond the variance that is `explained`.

        `effects` are the mean squares, linear and not, that each control gives each channel.
        A miss is NaN where there is no value.
        """
        linear, nonlinear = effects
        doubt, explained = _DOUBT**2 * linear + nonlinear, explained.copy()
        for fold in rows.folds:  # To the fit that did not see it, a scenario may be far outside.
            ends = _ends(slow[np.setdiff1d(np.arange(len(rows)), fold)])
            explained[fold] += _beyond(slow[fold], ends).numpy() @ doubt
        active = activity(slow).numpy()
        growth = (linear + nonlinear) / active.mean(axis=0)[:, None]
        persistence = rows.correlation_time(np.nan_to_num(misses / np.sqrt(explained + 1e-200)))
        columns = zip(misses.T, explained.T, (active @ growth).T, persistence, strict=True)
        shares = np.array([excess_variance(*x) for x in columns]) + _UNSEEN**2 / len(rows.names)
        self.keep(ends=_ends(slow), misfit=growth * shares, doubt=doubt)


def activity(slow: Slow) -> Float[Tensor, "*batch control"]:
    return slow.square().mean(dim=-1)


def _ends(slow: Slow) -> Tensor:
    return torch.stack(slow.aminmax(dim=0))


def _beyond(slow: Slow, ends: Tensor) -> Float[Tensor, "*batch control"]:
    """The square of how far a control, or its memory, is outside their range."""
    return (slow - slow.clamp(*ends)).abs().amax(dim=-1).square()
