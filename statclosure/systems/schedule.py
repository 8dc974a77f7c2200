"""Controls, such as forcing and damping, as functions of time."""

from collections.abc import Callable
from typing import Any

import torch
from jaxtyping import Float
from numpy.typing import ArrayLike
from torch import Tensor, nn

from statclosure.checks import as_numbers, as_times
from statclosure.errors import InputError

# A number, values by site, a DataArray, a `Schedule` or a function of time.
ControlValue = ArrayLike | Tensor | Callable[[Tensor], Any]


def as_tensor(value: Any, name: str) -> Tensor:
    """`value` in float64, checked to be finite. A tensor keeps its device and gradients."""
    numbers = as_numbers(value, name)
    return value.double() if isinstance(value, Tensor) else torch.from_numpy(numbers)


class Schedule(nn.Module):
    """Values of shape (..., time, site), linear between the given times and held beyond them."""

    time: Tensor
    values: Tensor

    def __init__(self, time: Any, values: Any) -> None:
        super().__init__()
        values = as_tensor(values, "A schedule's value")
        self.register_buffer("values", values[:, None] if values.ndim == 1 else values)
        self.register_buffer("time", torch.from_numpy(as_times(time)).to(values.device))
        self.is_zero = not (values.requires_grad or values.any())
        if self.values.shape[-2:-1] != self.time.shape:
            raise InputError(
                f"A schedule over {len(self.time)} times needs values of shape ({len(self.time)},) "
                f"or (..., {len(self.time)}, site), but got {tuple(values.shape)}."
            )

    def forward(self, time: Float[Tensor, " time"]) -> Float[Tensor, "*batch time site"]:
        if len(self.time) == 1:
            return self.values.expand(*self.values.shape[:-2], len(time), -1)
        time = time.to(self.time).clamp(self.time[0], self.time[-1])
        before = self._knot_before(time)
        weight = (time - self.time[before]) / self.time.diff()[before]
        return self.values[..., before, :].lerp(self.values[..., before + 1, :], weight[:, None])

    def averages(self, edges: Float[Tensor, " time+1"]) -> Float[Tensor, "*batch time site"]:
        """The exact mean between successive edges, so that no short pulse falls between steps."""
        if len(self.time) == 1:
            return self(edges[1:])
        edges = edges.to(self.time)
        pieces = self.time.diff()[:, None] * (self.values[..., 1:, :] + self.values[..., :-1, :])
        up_to_knot = nn.functional.pad(pieces.cumsum(dim=-2), (0, 0, 1, 0)) / 2
        inside = edges.clamp(self.time[0], self.time[-1])
        before, value = self._knot_before(inside), self(edges)
        integral = (
            up_to_knot[..., before, :]
            + (inside - self.time[before])[:, None] * (self.values[..., before, :] + value) / 2
            + (edges - inside)[:, None] * value
        )
        return integral.diff(dim=-2) / edges.diff()[:, None]

    def _knot_before(self, time: Tensor) -> Tensor:
        return (torch.searchsorted(self.time, time.detach()) - 1).clamp_min(0)


class _Formula(nn.Module):
    """A user's function of one time, with the interface of a schedule."""

    is_zero = False

    def __init__(self, function: Callable[[Tensor], Any]) -> None:
        super().__init__()
        self.function = function

    def forward(self, time: Float[Tensor, " time"]) -> Float[Tensor, "*batch time site"]:
        values = [torch.as_tensor(self.function(moment), dtype=time.dtype) for moment in time]
        return torch.stack(torch.atleast_1d(values), dim=-2)


def as_schedule(value: Any, size: int, name: str) -> nn.Module:
    """Accept a number, values by site, a DataArray, a schedule or a function of time."""
    schedule: nn.Module
    if isinstance(value, Schedule | _Formula):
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
    sites = schedule(torch.zeros(1, dtype=torch.float64)).shape[-1]
    if sites not in (1, size):
        raise InputError(
            f"{name} must be a number or have shape ({size},), one value a site, but has {sites} "
            "values. To vary it in time, give a Schedule, a DataArray or a function of time."
        )
    return schedule
