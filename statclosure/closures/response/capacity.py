"""How large a network the data can support, from their known sampling noise."""

from typing import Any

import numpy as np

from statclosure.closures.response.symmetry import shifts_of
from statclosure.data.response.response_module import ResponseModule

_FEWEST_UNITS, _MOST_UNITS = 16, 64
# Statistics from elsewhere have an unknown noise, and may hold few kinds of scenario.
_PLAIN = {"hidden": 40, "ringing": 0, "sees_forcing": False}
# Below this sum of squared signals over their noise, long memories and bold steps fit the noise.
_SCARCE = 2500.0
_CAUTIOUS = {"weight_decay": 0.5, "learning_rate": 0.02, "ringing": 0}


def supported_by(data: ResponseModule) -> dict[str, Any]:
    """The options of a ResponseClosure that set how much it can learn."""
    training, rest = data.split("training"), data.equilibrium
    if "members" not in training:
        return _PLAIN
    mean = training["mean"].values
    response = mean.reshape(*mean.shape[:2], -1) - rest.mean.numpy()
    spread = rest.variance_along(rest.basis).numpy()
    shifts = (response @ rest.basis.directions.numpy()) ** 2 / np.maximum(
        spread, 1e-6 * spread.max()
    )
    members = np.broadcast_to(training["members"].values, len(mean))
    # Along each direction, sampling alone gives a squared shift of one over the members.
    noise = len(spread) if mean.ndim == 3 else 1
    signal = max(1.0, float((members * shifts.sum(axis=-1).mean(axis=-1) - noise).sum()))
    copies = len(shifts_of(data.system, data.important))
    units = min(3.5 * (signal := signal * copies) ** 0.2, 8 * (copies * len(mean)) ** 0.28)
    hidden = int(np.clip(8 * round(units / 8), _FEWEST_UNITS, _MOST_UNITS))
    options = {"hidden": hidden, "weight_decay": float(f"{15 / signal**0.5:.2g}")}
    return options | (_CAUTIOUS if signal < _SCARCE else {})
