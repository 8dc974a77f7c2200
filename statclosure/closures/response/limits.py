"""What a trained closure has seen, and what it cannot represent."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import torch
import xarray as xr
from torch import Tensor

from statclosure.analysis.bases import project
from statclosure.data.response.scenarios import INPUTS, Scenarios
from statclosure.errors import ExtrapolationWarning, InputError

Ranges = dict[str, list[list[float]]]

# How far past its training range, as a share of that range, an input may go without a warning.
_MARGIN = 0.05
# The share of a change that may lie outside the resolved modes: the rounding of a text file.
_UNRESOLVED_SHARE = 2e-3


def training_ranges(statistics: xr.Dataset, *, by_site: bool) -> Ranges:
    """The lowest and the highest value of each input."""
    ranges = {}
    for name in INPUTS:
        values = statistics[name]
        columns = values.values.reshape(-1, values.sizes.get("site", 1) if by_site else 1)
        ranges[name] = [columns.min(axis=0).tolist(), columns.max(axis=0).tolist()]
    return ranges


def warn_outside(ranges: Ranges, scenarios: Scenarios) -> None:
    for name, bounds in ranges.items():
        given = getattr(scenarios, name)
        values = (given[:, None] if isinstance(given, Tensor) else given.values).detach().cpu()
        warn_if_outside(name, values, bounds)


def warn_if_outside(name: str, values: Tensor, bounds: list) -> None:
    values, low, high = torch.broadcast_tensors(values, *torch.tensor(bounds).double())
    excess = torch.maximum(low - values, values - high) - _MARGIN * (high - low)
    if excess.max() > 1e-6 * min(1.0, float((high - low).max()) or 1.0):
        worst = torch.unravel_index(excess.argmax(), excess.shape)
        warnings.warn(
            f"{name} reaches {values[worst]:.4g}, outside the training range "
            f"{low[worst]:.3g} to {high[worst]:.3g}. The prediction is an extrapolation.",
            ExtrapolationWarning,
            stacklevel=5,
        )


def require_resolved(change: Tensor, patterns: Tensor, name: str, resolved: str) -> None:
    """Refuse a change, of shape (scenario, time, site or 1), that the patterns do not span."""
    change, patterns = change.detach(), patterns.to(change.device).to(change)
    if change.shape[-1] == 1:
        change = change.abs().amax(dim=1, keepdim=True).expand(-1, -1, patterns.shape[-1])
    lost = (change - project(change, patterns) @ patterns).norm(dim=(1, 2))
    whole = change.norm(dim=(1, 2))
    refused = lost > _UNRESOLVED_SHARE * whole + 1e-5 * change[0].numel() ** 0.5
    if refused.any():
        index = int(refused.int().argmax())
        raise InputError(
            f"{name} varies by site in a way that this model does not resolve: "
            f"{lost[index] / whole[index]:.1%} of its change"
            f"{f' in scenario {index}' if len(change) > 1 else ''} would be dropped. {resolved}"
        )


@contextmanager
def noting_extrapolation() -> Iterator[list[str]]:
    """Collect the warnings of extrapolation for a report, and give every warning as usual."""
    notes: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ExtrapolationWarning)
        yield notes
    for each in caught:
        warnings.warn(each.message, stacklevel=6)
    notes += dict.fromkeys(str(x.message) for x in caught if x.category is ExtrapolationWarning)
