"""Which modes to resolve, for users who do not say."""

import numpy as np
import torch

from statclosure.closures.response.physics import MOST_DIRECTIONS
from statclosure.data.response.perturbations import FORCED_EOFS
from statclosure.data.response.response_module import ResponseModule
from statclosure.data.response.variables import MOST_FORCED_SITES

_FLUCTUATION_DIRECTIONS = 14
# A harmonic is kept if it holds this share of the mean's squared response, and stands this far
# above the sampling noise.
_LEAST_SHARE, _ABOVE_NOISE = 1e-4, 0.04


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
    if data.important:
        known = sorted(set(known) & set(usual_mean_modes(data)))
    ranked = sorted(known, key=lambda mode: -variance[mode])
    return sorted(ranked[: _FLUCTUATION_DIRECTIONS // (2 if basis.is_fourier else 1)])


def usual_mean_modes(data: ResponseModule) -> list[int]:
    """All modes of a small system; otherwise those that the data drive, and those that matter."""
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
    if not basis.is_fourier and data.important:
        driven |= basis.directions[data.important].square().sum(dim=0) > 1e-8
    elif not basis.is_fourier and len(data.equilibrium.known_modes) == system.size:
        driven[data.equilibrium.variance.topk(FORCED_EOFS).indices] = True
    return sorted({0, *basis.mode_of[driven].tolist()})


def harmonics(data: ResponseModule, driven: list[int]) -> list[int]:
    """The other wavenumbers in which the mean responds to the driven waves of a ring."""
    basis, training = data.equilibrium.basis, data.split("training")
    if not basis.is_fourier or driven == [0] or "site" not in training["mean"].dims:
        return []
    response = training["mean"].values - data.equilibrium.mean.numpy()
    power = np.mean(abs(np.fft.rfft(response, norm="forward")) ** 2, axis=(0, 1))
    noise = np.zeros_like(power)
    if "members" in training and "variance" in training:
        sampled = (training["variance"] / training["members"]).mean(["scenario", "time"])
        noise[training["mode"].values] = sampled.values
    excess = power - noise
    is_clear = (excess > _LEAST_SHARE * excess.sum()) & (excess > _ABOVE_NOISE * noise)
    found = [k for k in np.argsort(-excess).tolist() if is_clear[k] and k not in driven]
    room = MOST_DIRECTIONS // 2 - len(driven)
    return sorted([k for k in found if 2 * k < data.system.size][: max(0, room)])
