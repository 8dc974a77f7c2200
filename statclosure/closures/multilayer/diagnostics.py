"""What a fitted multilayer model says about memory and noise."""

from collections.abc import Sequence

import numpy as np
import torch
from jaxtyping import Complex, Float
from torch import Tensor

from statclosure.closures.multilayer.layers import Layers


def eigenvalues(layers: Layers) -> Complex[Tensor, " state"]:
    """The growth rates per step of the whole linear part (Appendix D), in its annual mean."""
    step, size = layers.transition().cpu(), layers.size
    step[:size, :size] += layers.main[:, 1 : size + 1].cpu()
    factors = torch.linalg.eigvals(step)
    rates = factors[factors.abs() > 1e-12].log()
    return rates[rates.real.argsort(descending=True)]


def memory_kernel(layers: Layers, lags: int) -> Float[Tensor, "lag variable variable"]:
    """How x at 1 to `lags` steps back enters the increment of x, through the hidden levels."""
    step, size = layers.transition().cpu(), layers.size
    kernel, echo = step.new_zeros(lags, size, size), step[size:, :size]
    for lag in range(lags if layers.levels else 0):
        kernel[lag], echo = echo[:size], step[size:, size:] @ echo
    return kernel


def eta(layers: Layers, records: Sequence[tuple[Tensor, Tensor]]) -> float:
    """The η-test: the largest correlation of x with what the fitted noise alone makes of r_0."""
    size, pairs = layers.size, []
    step = layers.transition()[size:, size:].cpu().numpy()
    for values, seasons in records:
        state, noise = (x.cpu().numpy() for x in layers.unfold(values.to(layers.main), seasons))
        driven, hidden = noise.copy(), np.zeros(len(step))
        for time, kick in enumerate(noise if layers.levels else ()):
            driven[time], hidden = hidden[:size], step @ hidden
            hidden[-size:] += kick
        pairs.append(np.concatenate([state[:, :size], driven], axis=1))
    with np.errstate(all="ignore"):
        correlation = np.corrcoef(np.concatenate(pairs).T)[:size, size:]
    return float(np.nan_to_num(abs(correlation)).max())
