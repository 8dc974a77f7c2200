"""Controls, such as forcing and damping, as functions of time."""

from collections.abc import Callable
from typing import Any, TypeGuard

import torch
from jaxtyping import Float
from numpy.typing import ArrayLike
from torch import Tensor, nn

from statclosure.checks import as_numbers, as_times
from statclosure.devices import widened
from statclosure.errors import InputError

# A number, values by site, a DataArray, a `Schedule` or a function of time.
ControlValue = ArrayLike | Tensor | Callable[[Tensor], Any]


def as_tensor(value: Any, name: str) -> Tensor:
    """`value` in float64, checked to be finite. A tensor keeps its gradients."""
    numbers = as_numbers(value, name)
    return widened(value) if isinstance(value, Tensor) else torch.from_numpy(numbers)


def is_trained(value: object) -> TypeGuard[Tensor]:
    """Whether an optimiser may change it, so that a copy would go stale."""
    is_leaf = isinstance(value, Tensor) and value.requires_grad and value.is_leaf
    return is_leaf or isinstance(value, nn.Parameter)


def keep(module: nn.Module, name: str, value: Tensor) -> None:
    """As a parameter if it is one, and otherwise as a buffer."""
    if isinstance(value, nn.Parameter):
        module.register_parameter(name, value)
    else:
        module.register_buffer(name, value)


class Schedule(nn.Module):
    """A control that is linear between the given times, and held beyond them.

    Args:
        time: increasing times.
        values: of shape (time,) or (..., time, site). A `torch.nn.Parameter` can be trained.
    """

    time: Tensor
    values: Tensor

    def __init__(self, time: ArrayLike | Tensor, values: ArrayLike | Tensor) -> None:
        super().__init__()
        table = as_tensor(values, "A schedule's value")
        self._shape = (*table.shape, 1) if table.ndim == 1 else table.shape
        self.register_buffer("time", torch.from_numpy(as_times(time)).to(table.device))
        if self._shape[-2:-1] != self.time.shape:
            raise InputError(
                f"A schedule over {len(self.time)} times needs values of shape ({len(self.time)},) "
                f"or (..., {len(self.time)}, site), but got {tuple(table.shape)}."
            )
        keep(self, "values", values if is_trained(values) else table.reshape(self._shape))
        self.is_zero = not (is_trained(values) or table.requires_grad or table.any())
        self.is_steady = self._shape[:-1] == (1,)

    @property
    def table(self) -> Float[Tensor, "*batch time site"]:
        """Trained values keep their own shape and float type, so they are converted at each use."""
        values, time = self.values, self.time
        values = (values if values.is_cpu else values.to(time.device)).to(time)
        return values if values.shape == self._shape else values.reshape(self._shape)

    def forward(self, time: Float[Tensor, " time"]) -> Float[Tensor, "*batch time site"]:
        table = self.table
        if self._shape[-2] == 1:
            return table.expand(*self._shape[:-2], time.shape[0], -1)
        time = time.to(self.time).clamp(self.time[0], self.time[-1])
        before = self._knot_before(time)
        weight = (time - self.time[before]) / self.time.diff()[before]
        return table[..., before, :].lerp(table[..., before + 1, :], weight[:, None])

    def averages(self, edges: Float[Tensor, " time+1"]) -> Float[Tensor, "*batch time site"]:
        """The exact mean between successive edges, so that no short pulse falls between steps."""
        if len(self.time) == 1:
            return self(edges[1:])
        edges, table = edges.to(self.time), self.table
        pieces = self.time.diff()[:, None] * (table[..., 1:, :] + table[..., :-1, :])
        # A GPU's cumulative sum is not deterministic.
        up_to_knot = nn.functional.pad(pieces.cpu().cumsum(dim=-2), (0, 0, 1, 0)).to(table) / 2
        inside = edges.clamp(self.time[0], self.time[-1])
        before, value = self._knot_before(inside), self(edges)
        integral = (
            up_to_knot[..., before, :]
            + (inside - self.time[before])[:, None] * (table[..., before, :] + value) / 2
            + (edges - inside)[:, None] * value
        )
        return integral.diff(dim=-2) / edges.diff()[:, None]

    def _knot_before(self, time: Tensor) -> Tensor:
        return (torch.searchsorted(self.time, time.detach()) - 1).clamp_min(0)


class _Formula(nn.Module):
    """A user's function of one time, with the interface of a schedule."""

    is_zero = is_steady = False

    def __init__(self, function: Callable[[Tensor], Any]) -> None:
        super().__init__()
        self.function = function

    def forward(self, time: Float[Tensor, " time"]) -> Float[Tensor, "*batch time site"]:
        values = [torch.as_tensor(self.function(moment), dtype=time.dtype) for moment in time]
        return torch.stack(torch.atleast_1d(values), dim=-2)


class Padded(nn.Module):
    """A schedule on the first `sites` variables, and zero on `rest` more."""

    def __init__(self, schedule: nn.Module, sites: int, rest: int) -> None:
        super().__init__()
        self.schedule, self.sites, self.rest = schedule, sites, rest
        self.is_zero, self.is_steady = schedule.is_zero, schedule.is_steady

    def forward(self, time: Float[Tensor, " time"]) -> Float[Tensor, "*batch time site"]:
        values = self.schedule(time)
        return nn.functional.pad(values.expand(*values.shape[:-1], self.sites), (0, self.rest))


def as_schedule(value: Any, size: int, name: str) -> nn.Module:
    """Accept a number, values by site, a DataArray, a schedule or a function of time."""
    schedule: nn.Module
    if isinstance(value, Schedule | _Formula | Padded):
        schedule = value
    elif callable(value):
        schedule = _Formula(value)
    elif "time" in getattr(value, "dims", ()):
        if "time" not in value.coords:
            raise InputError(f"{name} varies in time, so it needs a 'time' coordinate.")
        value = value if "site" in value.dims else value.expand_dims("site")
        value = value.transpose(..., "time", "site")
        schedule = Schedule(value["time"], as_numbers(value, name, value.dims))
    else:
        schedule = Schedule([0.0], torch.atleast_1d(as_tensor(value, name))[..., None, :])
        if is_trained(value):  # The tensor itself, in place of that view of it.
            del schedule.values
            keep(schedule, "values", value)
            schedule.is_zero = False
    sites = schedule(torch.zeros(1, dtype=torch.float64)).shape[-1]
    if sites not in (1, size):
        raise InputError(
            f"{name} must be a number or have shape ({size},), one value a site, but has {sites} "
            "values. To vary it in time, give a Schedule, a DataArray or a function of time."
        )
    return schedule
