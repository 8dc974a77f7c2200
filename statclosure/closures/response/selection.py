"""Which modes to resolve, for users who do not say."""

import torch

from statclosure.closures.response.physics import MOST_DIRECTIONS
from statclosure.data.response.perturbations import MOST_FORCED_SITES
from statclosure.data.response.response_module import ResponseModule

_FLUCTUATION_DIRECTIONS = 14


def usual_modes(data: ResponseModule) -> list[int]:
    """The most energetic modes whose variance the data hold.

    If they hold none, a ring carries all its modes unseen: even on a guessed spectrum, their
    explicit growth gives the closure nonlinear terms that few scenarios could not teach it.
    """
    basis, variance = data.equilibrium.basis, data.equilibrium.variance
    if not data.equilibrium.known_modes:
        return basis.modes if basis.is_fourier and data.system.size <= MOST_DIRECTIONS else []
    known = [
        mode for mode in data.equilibrium.known_modes if variance[mode] > 1e-8 * variance.max()
    ]
    ranked = sorted(known, key=lambda mode: -variance[mode])
    return sorted(ranked[: _FLUCTUATION_DIRECTIONS // (2 if basis.is_fourier else 1)])


def usual_mean_modes(data: ResponseModule) -> list[int]:
    """All modes of a small system; otherwise those that the training scenarios drive."""
    basis, system, training = data.equilibrium.basis, data.system, data.split("training")
    if not basis.is_fourier and system.size <= MOST_FORCED_SITES:
        return basis.modes
    driven = torch.zeros(system.size, dtype=torch.bool)
    names = ("forcing", "damping") if basis.is_fourier else ("forcing",)
    for name, own in zip(names, system.drivers(), strict=False):
        values = torch.tensor(training[name].values)
        change = values.reshape(-1, training[name].sizes.get("site", 1)) - own
        power = (change.expand(-1, system.size) @ basis.directions).square().sum(dim=0)
        driven |= power > 1e-8 * power.sum() + 1e-12 * len(change)
    return sorted({0, *basis.mode_of[driven].tolist()})
