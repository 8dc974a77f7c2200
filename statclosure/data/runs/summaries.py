"""The statistics of some scenarios as one labelled Dataset, named as a prediction's are."""

import warnings
from collections.abc import Mapping, Sequence

import numpy as np
import torch
import xarray as xr

from statclosure.checks import require_memory
from statclosure.data.runs.clock import Clock
from statclosure.data.runs.ensembles import Ensemble, Output, Scenario

LEVELS = (0.05, 0.95)
_FEWEST_FOR_QUANTILES = 20
_TITLES = {
    "mean": "mean of {}",
    "variance": "variance of {}",
    "mean_error": "standard error of the mean of {}",
    "variance_error": "standard error of the variance of {}",
    "quantile": "quantile of {}",
    "above": "probability that {} is above its threshold",
    "members": "number of runs that have {}",
}


def described(name: str, notes: Mapping[str, str], statistic: str) -> dict[str, str]:
    """The attributes of an output's statistic."""
    units = "1" if statistic in ("above", "members") else notes.get("units")
    if units and units != "1" and statistic.startswith("variance"):
        units = f"{units}2" if units.isalpha() else f"({units})2"
    title = _TITLES[statistic].format(notes.get("long_name", name))
    return {"long_name": title} | ({"units": units} if units else {})


def summarised(
    scenarios: Mapping[str, Scenario],
    controls: Sequence[str],
    outputs: Mapping[str, Output],
    clock: Clock,
) -> xr.Dataset:
    """Over (scenario, time, ...), with NaN at the times that a scenario lacks."""
    slack = 1e-6 * clock.step
    time = np.sort(np.concatenate([each.time for each in scenarios.values()]))
    time = time[np.r_[True, np.diff(time) > slack]]
    places = [time.searchsorted(each.time - slack) for each in scenarios.values()]
    cells = sum(each.grid.is_valid.numel() for each in outputs.values())
    require_memory(64 * len(scenarios) * len(time) * cells, "The statistics of these scenarios")

    def stacked(parts: list[np.ndarray | None]) -> np.ndarray:
        shape = next(each.shape[1:] for each in parts if each is not None)
        whole = np.full((len(parts), len(time), *shape), np.nan)
        for row, place, part in zip(whole, places, parts, strict=True):
            row[place] = np.nan if part is None else part
        return whole

    dims, values = ("scenario", "time"), stacked([x.controls for x in scenarios.values()])
    result = xr.Dataset(
        {
            x: (dims, values[..., i], {"long_name": f"the control {x}"})
            for i, x in enumerate(controls)
        },
        {
            "scenario": list(scenarios),
            "time": ("time", time, {"units": clock.unit} if clock.unit else {}),
        },
    )
    for name, (grid, notes) in outputs.items():
        found = [
            _statistics(x.outputs[name]) if name in x.outputs else {} for x in scenarios.values()
        ]
        for statistic in dict.fromkeys(key for each in found for key in each):
            whole = stacked([each.get(statistic) for each in found])
            if statistic == "members":
                field = xr.DataArray(np.nan_to_num(whole), dims=dims)
            elif statistic == "quantile":
                field = grid.field(torch.from_numpy(whole), (*dims, "quantile"))
                field = field.assign_coords(quantile=list(LEVELS))
            else:
                field = grid.field(torch.from_numpy(whole), dims)
            result[f"{name}_{statistic}"] = field.assign_attrs(described(name, notes, statistic))
    return result


def _statistics(ensemble: Ensemble) -> dict[str, np.ndarray]:
    count = ensemble.count[:, None]
    found = {"mean": np.where(count > 0, ensemble.mean, np.nan), "members": ensemble.count}
    if (count > 1).any():
        found["variance"] = np.where(count > 1, ensemble.variance, np.nan)
    if (is_ample := np.isfinite(ensemble.kept[..., :1]).sum(0) >= _FEWEST_FOR_QUANTILES).any():
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            spread = np.nanquantile(ensemble.kept, LEVELS, axis=0, method="median_unbiased")
        found["quantile"] = np.where(is_ample, ensemble.mean + spread, np.nan).swapaxes(0, 1)
    return found
