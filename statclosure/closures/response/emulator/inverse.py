"""Finding the controls that give a response, by gradients through the emulator."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from statclosure.checks import as_count, as_positive
from statclosure.closures.response.emulator.answers import Answer
from statclosure.closures.response.emulator.questions import by_name
from statclosure.closures.response.emulator.setting import Setting
from statclosure.closures.response.loss import relative_entropy
from statclosure.errors import InputError

_STATISTICS = ("mean", "variance")
# A response that the best controls miss by more than this is not one that they can give.
_UNREACHABLE = 0.2
_ROUGHNESS = 0.01


def infer_controls(
    answer: Callable[..., Answer],
    setting: Setting,
    response: Any,
    known: Any,
    smoothing: float | None,
    iterations: int,
) -> xr.Dataset:
    """Minimise the information loss, plus a penalty on the controls' slope, by L-BFGS."""
    wanted, known = _as_wanted(response, setting), by_name(known, setting.controls)
    first = next(iter(wanted.values()))
    time, count = first["time"].values, first.sizes["scenario"]
    if not (sought := [name for name in setting.controls if name not in known]):
        raise InputError("Every control is given, so there is none to find.")
    if len(sought) > sum(min(2, len(setting.outputs[name].grid.area)) for name, _ in wanted):
        warnings.warn(
            f"This response cannot tell {' and '.join(sought)} apart, so what is found is one of "
            "many histories that give it. Pass those that are known as `controls`.",
            stacklevel=3,
        )
    step, numbers = setting.clock.step, setting.clock.read(time)
    smoothing = step if smoothing is None else as_positive(smoothing, "smoothing")
    units = dict(zip(setting.controls, setting.units, strict=True))
    changes = torch.zeros(len(sought), count, len(time), dtype=torch.float64, requires_grad=True)

    def controls() -> dict[str, Any]:
        pairs = zip(sought, changes, strict=True)
        return known | {name: setting.controls[name] + units[name] * x for name, x in pairs}

    with torch.no_grad():
        rest = answer(time, None).moments()
    targets = {
        (name, index): _cells(values, setting).to(rest[name][0])
        for (name, index), values in wanted.items()
    }

    def entropy(moments: dict[str, tuple[Tensor, Tensor]]) -> Tensor:
        total: Any = 0.0
        for (name, index), target in targets.items():
            variance = rest[name][1] + 1e-300
            miss = (moments[name][index] - target.nan_to_num()) * target.isfinite()
            terms = relative_entropy(miss / variance.sqrt(), miss / variance)[index]
            total = total + (terms @ setting.outputs[name].grid.area.to(terms)).mean(dim=-1)
        return torch.as_tensor(total)

    scale = entropy(rest).clamp_min(1e-12)
    spans = torch.from_numpy(np.diff(numbers))

    def misfits() -> Tensor:
        return entropy(answer(time, controls()).moments()) / scale

    def objective() -> Tensor:
        # Over a time `smoothing`, a change that is as large as the whole costs this share of it.
        slope = (smoothing * changes.diff() / spans).square().mean(dim=-1).sum(dim=0)
        loss = (misfits() + _ROUGHNESS * slope.to(scale)).sum()
        changes.grad = torch.autograd.grad(loss, changes)[0]
        return loss.detach()

    options: dict[str, Any] = {"tolerance_grad": 0.0, "line_search_fn": "strong_wolfe"}
    with torch.enable_grad():
        torch.optim.LBFGS([changes], max_iter=as_count(iterations, "iterations"), **options).step(
            objective
        )
    with torch.no_grad():
        misfit, result = misfits().sqrt().cpu(), answer(time, controls()).statistics()
    if misfit.max() > _UNREACHABLE:
        warnings.warn(
            f"The best controls found still miss the response by {misfit.max():.0%}. It may start "
            "away from equilibrium, be noisy, or ask for more than they can do.",
            stacklevel=3,
        )
    result["misfit"] = "scenario", misfit.numpy(), {"long_name": "relative misfit", "units": "1"}
    if "scenario" not in response.dims:
        return result.isel(scenario=0, drop=True)
    return result.assign_coords(scenario=response["scenario"].values)


def _as_wanted(response: Any, setting: Setting) -> dict[tuple[str, int], xr.DataArray]:
    """By output, and 0 for its mean or 1 for its variance."""
    names = {f"{x}_{y}": (x, index) for x in setting.outputs for index, y in enumerate(_STATISTICS)}
    names = {name: (name, 0) for name in setting.outputs} | names
    if isinstance(response, xr.DataArray):
        is_plain = response.name not in names and len(setting.outputs) == 1
        response = response.to_dataset(name=next(iter(names)) if is_plain else response.name or "")
    found = [name for name in names if isinstance(response, xr.Dataset) and name in response]
    if not found or response.sizes.get("time", 0) < 2 or "time" not in response.coords:
        raise InputError(
            f"The response must be a Dataset on 'time', with any of {', '.join(names)}."
        )
    response = response[found]
    response = response.mean("member") if "member" in response.dims else response
    response = response if "scenario" in response.dims else response.expand_dims("scenario")
    return {names[name]: response[name].rename(names[name][0]) for name in found}


def _cells(values: xr.DataArray, setting: Setting) -> Tensor:
    grid = setting.outputs[str(values.name)].grid
    parts = [grid.aligned(each).values for each in values.transpose("scenario", ...)]
    return torch.tensor(np.stack(parts).reshape(*np.shape(parts)[:2], -1))[
        ..., grid.is_valid.flatten()
    ]
