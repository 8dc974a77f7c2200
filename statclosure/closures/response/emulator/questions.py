"""What a user asks of the emulator: times, and the controls' histories in any of their forms."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr
from jaxtyping import Float
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from statclosure.checks import as_numbers, require_memory, suggest
from statclosure.data.runs.clock import Clock
from statclosure.data.runs.control_tables import from_frame
from statclosure.errors import InputError
from statclosure.systems.schedule import as_tensor

Controls = Mapping[str, ArrayLike | Tensor | xr.DataArray] | xr.Dataset | pd.DataFrame

_DIMS = ("scenario", "time")


@dataclass(frozen=True)
class Question:
    given_time: np.ndarray  # as the user wrote it
    time: NDArray[np.float64]
    steps: NDArray[np.float64]  # of the model, from where it leaves equilibrium
    now: Float[Tensor, "scenario step control"]
    drive: Float[Tensor, "scenario step control"]  # the mean over the step that ends there
    labels: np.ndarray | None  # none for one scenario given without that axis


def as_question(time: Any, controls: Any, equilibrium: dict[str, float], clock: Clock) -> Question:
    given_time = np.atleast_1d(np.asarray(time.cpu() if isinstance(time, Tensor) else time))
    time, given = clock.read(given_time), by_name(controls, equilibrium)
    histories = {name: _history(name, value, time, clock) for name, value in given.items()}
    clocks = {name: knots for name, (knots, _) in histories.items() if knots is not None}
    start, slack = min([time[0], *(knots[0] for knots in clocks.values())]), 1e-3 * clock.step
    for name, knots in clocks.items():
        if knots[0] > start + slack or clock.reach(knots) < time[-1] - slack:
            raise InputError(
                f"{name} is given from time {knots[0]:g} to {knots[-1]:g}, but is needed from "
                f"{start:g} to {time[-1]:g}."
            )
    counts = {name: len(values) for name, (_, values) in histories.items() if values.ndim == 2}
    if len(set(counts.values())) > 1 or 0 in counts.values():
        found = ", ".join(f"{name} has {count}" for name, count in counts.items())
        raise InputError(f"The controls must agree on one or more scenarios, but {found}.")
    count, length = max(counts.values(), default=1), (time[-1] - start) / clock.step
    request = f"{count:,} scenario(s) of {length:,.0f} steps of {clock.step:g}"
    require_memory((4000 + 64 * count * len(equilibrium)) * length, request)
    # A cubic through the steps around a time needs four of them.
    steps, columns = clock.steps(start, max(time[-1], start + 3 * clock.step)), []
    for name, rest in equilibrium.items():
        own, values = histories.get(name, (None, torch.tensor([rest], dtype=torch.float64)))
        knots = steps if own is None else own
        values = values.expand(*values.shape[:-1], len(knots))
        columns.append(
            [x.expand(count, -1).cpu() for x in clock.resampled(knots, values.cpu(), steps)]
        )
    now, drive = (torch.stack(each, dim=-1) for each in zip(*columns, strict=True))
    return Question(given_time, time, steps, now, drive, _labels(given, count) if counts else None)


def by_name(controls: Any, equilibrium: dict[str, float]) -> dict[str, Any]:
    controls = from_frame(controls) if isinstance(controls, pd.DataFrame) else controls
    if not isinstance(controls, Mapping | None):
        example = next(iter(equilibrium))
        raise InputError(f"Controls are given by name, as {{'{example}': values}}.")
    given = {str(name): controls[name] for name in controls} if controls is not None else {}
    # A Dataset that has every control may hold other things too, such as outputs.
    if not (isinstance(controls, xr.Dataset) and given.keys() >= equilibrium.keys()):
        for name in given.keys() - equilibrium.keys():
            raise InputError(
                f"Unknown control '{name}': it never varied in training. "
                f"{suggest(name, equilibrium)}"
            )
    return {name: given[name] for name in equilibrium if name in given}


def _history(
    name: str, value: Any, time: NDArray[np.float64], clock: Clock
) -> tuple[NDArray[np.float64] | None, Tensor]:
    """The times, unless it is steady, and values of shape ([scenario,] time or 1)."""
    knots = time
    if isinstance(value, xr.DataArray):
        if unknown := [dim for dim in value.dims if dim not in _DIMS]:
            raise InputError(f"{name} has the dimension '{unknown[0]}'; it may have only {_DIMS}.")
        value = value.transpose(*(dims := [dim for dim in _DIMS if dim in value.dims]))
        values = torch.from_numpy(as_numbers(value, name, dims))
        if "time" not in dims:
            return None, values[..., None]
        if "time" in value.coords:
            knots = clock.read_knots(value["time"], f"The time of {name}")
    elif not (values := as_tensor(value, name)).ndim:
        return None, values[None]
    if values.ndim > 2 or values.shape[-1] != len(knots):
        raise InputError(
            f"{name} has shape {tuple(values.shape)}, but must be a number, or have shape "
            f"({len(knots)},) or (scenario, {len(knots)}): a value for each time. For steady "
            "scenarios, give a DataArray over 'scenario'."
        )
    return knots, values


def _labels(given: dict[str, Any], count: int) -> np.ndarray:
    named = {
        k: x["scenario"].values for k, x in given.items() if "scenario" in getattr(x, "indexes", ())
    }
    labels = next(iter(named.values()), np.arange(count))
    if not all(np.array_equal(each, labels) for each in named.values()):
        raise InputError(f"{' and '.join(named)} label or order their scenarios differently.")
    return labels
