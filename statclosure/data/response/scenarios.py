"""What is done to a system: its controls over time, and a perturbed start."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import torch
import xarray as xr
from jaxtyping import Float
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from statclosure.checks import as_numbers, as_times
from statclosure.data.response.sites import in_site_order
from statclosure.errors import InputError
from statclosure.systems import Schedule, System
from statclosure.systems.schedule import as_tensor
from statclosure.systems.user_function import unknown_control

# A number, an array, a Schedule, or a DataArray over any of DIMS.
Input = ArrayLike | Tensor | xr.DataArray | Schedule

DIMS = ("scenario", "time", "site")
SCALES = ("mean_scale", "variance_scale")
INPUTS = ("forcing", "damping", *SCALES)


@dataclass(frozen=True)
class Scenarios:
    """A batch of scenarios. The controls hold totals, of shape (scenario, time, site or 1).

    Members start at mean_scale * mean + sqrt(variance_scale) * fluctuation of the equilibrium
    (Qi and Harlim, eq. 4.1). `labels` is None for a single scenario given without that axis.
    """

    controls: dict[str, Schedule]
    mean_scale: Float[Tensor, " scenario"]
    variance_scale: Float[Tensor, " scenario"]
    start: float
    labels: NDArray[Any] | None = None

    @property
    def forcing(self) -> Schedule:
        return self.controls["forcing"]

    @property
    def damping(self) -> Schedule:
        return self.controls["damping"]

    def controls_of(self, index: int | list[int]) -> dict[str, Schedule]:
        """Those of one scenario or of several, as `System.driven` takes them."""
        return {k: Schedule(x.time, x.values[index].detach()) for k, x in self.controls.items()}

    def __len__(self) -> int:
        return len(self.mean_scale)

    def __getitem__(self, part: slice) -> "Scenarios":
        controls = {name: Schedule(x.time, x.values[part]) for name, x in self.controls.items()}
        scales = self.mean_scale[part], self.variance_scale[part]
        labels = None if self.labels is None else self.labels[part]
        return Scenarios(controls, *scales, self.start, labels)

    def describe(self, time: NDArray[np.float64]) -> xr.Dataset:
        """The scenarios at the given times, as the variables of a result."""
        return xr.Dataset(*self.contents(time))

    def contents(
        self, time: NDArray[np.float64]
    ) -> tuple[dict[str, Any], dict[str, Any], dict[str, Any]]:
        """The variables, coordinates and attributes of that. They share no memory with inputs."""
        variables: dict[str, Any] = {}
        for name, schedule in self.controls.items():
            values = schedule(torch.tensor(time)).detach().cpu().numpy().copy()
            variables[name] = (DIMS, values) if values.shape[-1] > 1 else (DIMS[:2], values[..., 0])
        for name in SCALES:
            variables[name] = DIMS[:1], getattr(self, name).detach().cpu().numpy().copy()
        labels = np.arange(len(self)) if self.labels is None else self.labels
        notes: dict[str, Any] = {"start_time": self.start} if self.start < time[0] else {}
        if any(_is_lost(schedule, time) for schedule in self.controls.values()):
            notes["coarse_inputs"] = 1
        return variables, {"scenario": labels.copy(), "time": time.copy()}, notes


def _is_lost(schedule: Schedule, time: NDArray[np.float64]) -> bool:
    """Whether lines between its values at `time` would be another schedule."""
    knots = schedule.time[schedule.time <= time[-1]]
    if len(knots) < 2 or np.isin(knots.cpu().numpy(), time).all():
        return False
    given = schedule(knots).detach()
    error = Schedule(time, schedule(torch.tensor(time)).detach())(knots) - given
    return bool(error.norm() > 0.05 * (given - given[..., :1, :]).norm() + 1e-9)


def inputs_of(dataset: xr.Dataset) -> dict[str, Any]:
    """The arguments of `predict` or `monte_carlo` that a dataset holds."""
    return {name: dataset[name] for name in ("time", *INPUTS) if name in dataset.variables}


def scenarios_of(statistics: xr.Dataset, system: System) -> tuple[Scenarios, NDArray[np.float64]]:
    """The scenarios of response statistics, and their times."""
    if statistics.attrs.get("coarse_inputs"):
        raise InputError(
            "These statistics were saved at too few times to hold the forcing or damping that "
            "caused them. Make them again with closer times."
        )
    inputs = inputs_of(statistics)
    time = as_times(inputs.pop("time"))
    each = xr.ones_like(statistics["scenario"], float).assign_coords(
        scenario=statistics["scenario"]
    )
    inputs["mean_scale"] = inputs.get("mean_scale", 1.0) * each
    start = min(float(statistics.attrs.get("start_time", time[0])), time[0])
    return replace(as_scenarios(system, time, **inputs), start=start), time


def as_scenarios(
    system: System,
    time: NDArray[np.float64],
    forcing: Any = None,
    damping: Any = None,
    mean_scale: Any = 1.0,
    variance_scale: Any = 1.0,
    controls: Mapping[str, Any] | None = None,
) -> Scenarios:
    """Read users' arguments. A control that is not given keeps the system's own value."""
    given = _every_control(system, controls, forcing=forcing, damping=damping)
    scaling = dict(zip(SCALES, (mean_scale, variance_scale), strict=True))
    scales = {name: _as_scale(value, name) for name, value in scaling.items()}
    drivers = {name: _as_driver(value, name, time, system) for name, value in given.items()}
    if (scales["variance_scale"] < 0).any():
        raise InputError(
            f"variance_scale cannot be negative, as {scales['variance_scale'].min():g} is."
        )

    arrays = scales | {name: values for name, (_, values) in drivers.items()}
    counts = {name: len(x) for name, x in arrays.items() if x.ndim == (1 if name in scales else 3)}
    if len(set(counts.values()) - {1}) > 1 or 0 in counts.values():
        found = ", ".join(f"{name} has {count}" for name, count in counts.items())
        raise InputError(f"The inputs must agree on one or more scenarios, but {found}.")
    count = max(counts.values(), default=1)

    clocks = {name: knots for name, (knots, _) in drivers.items() if knots is not None}
    start = min((knots[0] for knots in clocks.values()), default=min(0.0, time[0]))
    for name, knots in clocks.items():
        slack = 1e-6 * (time[-1] - start)
        if knots[0] > min(start, time[0]) + slack or knots[-1] < time[-1] - slack:
            raise InputError(
                f"{name} is given from t={knots[0]:g} to {knots[-1]:g}, but is needed from "
                f"t={min(start, time[0]):g} to {time[-1]:g}."
            )
    controls = {
        name: Schedule([start] if knots is None else knots, values.expand(count, -1, -1))
        for name, (knots, values) in drivers.items()
    }
    labels = _shared_labels(given | scaling, count) if counts else None
    mean_scale, variance_scale = (scale.expand(count) for scale in scales.values())
    return Scenarios(controls, mean_scale, variance_scale, min(start, time[0]), labels)


def _every_control(
    system: System, controls: Mapping[str, Any] | None, **arguments: Any
) -> dict[str, Any]:
    """Each control's value: from the mapping, from an argument of its name, or the system's own."""
    if not isinstance(controls, Mapping | None):
        raise InputError(f"controls must map names to values, but is {controls!r}.")
    given = {name: value for name, value in (controls or {}).items() if value is not None}
    for name, value in arguments.items():
        if value is not None and given.setdefault(name, value) is not value:
            raise InputError(f"{name} is given both as an argument and among the controls.")
    own = {name: x.detach().cpu().numpy() for name, x in system.controls_at().items()}
    if unknown := [name for name in given if name not in own]:
        raise unknown_control(unknown[0], own, system.name)
    if taken := [name for name in own if name in SCALES]:
        raise InputError(f"{taken[0]} scales a scenario's start. Give the control another name.")
    return {k: given[k] if k in given else xr.DataArray(x, dims="site") for k, x in own.items()}


def _as_scale(value: Any, name: str) -> Tensor:
    scale = as_tensor(value, name)
    if scale.ndim > 1 or getattr(value, "dims", ()) not in ((), ("scenario",)):
        raise InputError(f"{name} must be a number or one number for each scenario.")
    return scale


def _as_driver(
    value: Any, name: str, time: NDArray[np.float64], system: System
) -> tuple[NDArray[np.float64] | None, Tensor]:
    """The times, if it has any, and values of shape ([scenario,] time, site or 1)."""
    knots, size = time, system.size
    if isinstance(value, Schedule):
        knots, values = value.time.cpu().numpy(), value.values
        dims: tuple[Any, ...] = DIMS[-values.ndim :]
    elif isinstance(value, xr.DataArray):
        if unknown := [dim for dim in value.dims if dim not in DIMS]:
            raise InputError(f"{name} has the dimension '{unknown[0]}'; it may have only {DIMS}.")
        dims = tuple(dim for dim in DIMS if dim in value.dims)
        value = in_site_order(value, system, name)
        values = torch.from_numpy(as_numbers(value.transpose(*dims), name, dims))
        if "time" in value.indexes:
            knots = as_times(value["time"], f"The time of {name}")
    else:
        values = as_tensor(value, name)
        dims = _name_axes(tuple(values.shape), name, len(time), size)
    sizes = dict(zip(dims, values.shape, strict=True))
    if sizes.get("time", len(knots)) != len(knots):
        raise InputError(f"{name} has {sizes['time']} times, but there are {len(knots)}.")
    if sizes.get("site", 1) not in (1, size):
        raise InputError(f"{name} has {sizes['site']} sites, but the system has {size}.")
    values = values.reshape([sizes.get(dim, 1) for dim in DIMS["scenario" not in dims :]])
    if not values.requires_grad and (values == values[..., :1]).all():
        values = values[..., :1]
    return (knots if "time" in dims else None), values


def _name_axes(shape: tuple[int, ...], name: str, times: int, size: int) -> tuple[str, ...]:
    """The one reading of a plain array as (scenario, time, site), with some of these left out."""
    lengths = {"time": times, "site": size}
    readings = [
        dims
        for dims in combinations(DIMS, len(shape))
        if dims != ("scenario",)
        and all(lengths.get(dim, length) == length for dim, length in zip(dims, shape, strict=True))
    ]
    if ("time", "site") in readings:
        readings = [("time", "site")]
    advice = f"Name its dimensions: xarray.DataArray(values, dims=[...]), with any of {DIMS}."
    if not readings:
        raise InputError(
            f"{name} has shape {shape}, but there are {times} times and {size} sites. {advice}"
        )
    swappable = readings[0][:1] == ("scenario",) and shape[0] in (times, size)
    if len(readings) > 1 or swappable or len(set(shape)) < len(shape):
        raise InputError(
            f"{name} has shape {shape}, which is ambiguous with {times} times and {size} sites. "
            f"{advice}"
        )
    return readings[0]


def _shared_labels(given: dict[str, Any], count: int) -> NDArray[Any]:
    labelled = {
        name: value["scenario"].values
        for name, value in given.items()
        if "scenario" in getattr(value, "indexes", ()) and value.sizes["scenario"] == count
    }
    labels = next(iter(labelled.values()), np.arange(count))
    if not all(np.array_equal(other, labels) for other in labelled.values()):
        raise InputError(f"{' and '.join(labelled)} label or order their scenarios differently.")
    return labels
