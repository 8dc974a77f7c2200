"""A figure of any result, in one call."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
import xarray as xr
from matplotlib.figure import Figure

from statclosure.checks import require_choice
from statclosure.errors import InputError
from statclosure.io.series import read_series
from statclosure.report.drawing import COLOURS, draw_curves, draw_field, draw_truth
from statclosure.report.quantities import Quantity, drawable, split, usual

_MOST_PANELS = 12
_PAST, _LEAST_PAST = 3, 24  # of the record before a forecast: in its own lengths, and in steps


def plot(
    result: xr.Dataset | xr.DataArray | torch.Tensor | np.ndarray,
    truth: Any = None,
    *,
    variables: str | Sequence[str] | None = None,
) -> Figure:
    """Plot a prediction with its bands, a forecast plume, or a run.

    Each variable has a panel, up to twelve, and each scenario a colour, up to eight. Ten members or
    more make a plume. A field is drawn against time or, in two dimensions, as a map at the last
    time. Of variances by mode, the one that changes most is shown. For other parts, select them
    first, as with `result.sel(site=3)`.

    Args:
        result: what `predict`, `forecast`, `simulate`, `monte_carlo` or `integrate` gave.
        truth: true values of the same names, drawn in black with the curves: a Dataset, or a file
            or a DataFrame of series. A forecast shows their recent past too.
        variables: the names to draw; by default all that change.

    Returns:
        The matplotlib figure, for `figure.savefig(path)` or `matplotlib.pyplot.show()`.

    Example:
        >>> model = statclosure.load("l96_homogeneous")
        >>> figure = statclosure.plot(model.predict(np.linspace(0, 5, 101), forcing=8.5))
        >>> [axes.get_ylabel() for axes in figure.axes]
        ['mean', 'variance, mode 8', 'energy']
    """
    from matplotlib import pyplot  # It chooses a backend, which reports have no use for.

    result = _as_dataset(result)
    is_forecast, result = "lead" in {*result.dims, *result.coords}, _over_time(result)
    result, notes = _first_scenarios(result)
    panels = [x for name in _chosen(result, variables) for x in split(Quantity(result, name))]
    if len(panels) > _MOST_PANELS:
        notes.append(f"the first {_MOST_PANELS} of {len(panels)} panels")
        panels = panels[:_MOST_PANELS]
    truths = [None] * len(panels) if truth is None else _truths(truth, panels, is_forecast)

    columns = 2 if len(panels) == 4 else min(len(panels), 3)
    rows = -(-len(panels) // columns)
    size = (4.5 + 2.2 * columns, 1 + 2.4 * rows)
    figure = pyplot.figure(figsize=size, layout="constrained")
    for place, (panel, true) in enumerate(zip(panels, truths, strict=True), 1):
        axes = figure.add_subplot(rows, columns, place)
        axes.spines[["top", "right"]].set_visible(False)
        axes.ticklabel_format(useOffset=False)
        if panel.space:
            draw_field(axes, panel, is_forecast)
        else:
            draw_curves(axes, panel)
        if true is not None:
            draw_truth(axes, true)
    title = "; ".join(filter(None, [str(result.attrs.get("title", "")), *notes]))
    figure.suptitle(title, fontsize=11, parse_math=False)
    _add_legend(figure)
    return figure


def _as_dataset(result: Any) -> xr.Dataset:
    if isinstance(result, torch.Tensor):
        result = result.detach().cpu().double().numpy()
    if isinstance(result, np.ndarray) and result.ndim in (2, 3):
        dims = ("member", "time", "variable")[-result.ndim :]
        time = ("time", np.arange(result.shape[-2]), {"units": "outputs"})
        result = xr.DataArray(result, {"time": time}, dims, name="state")
    if isinstance(result, xr.DataArray):
        result = result.to_dataset(name="value" if result.name is None else str(result.name))
    if not isinstance(result, xr.Dataset):
        kind = f"shape {result.shape}" if isinstance(result, np.ndarray) else type(result).__name__
        raise InputError(
            "plot takes what predict, forecast or simulate returns, or states of shape "
            f"([member,] time, variable), not {kind}."
        )
    return result


def _over_time(result: xr.Dataset) -> xr.Dataset:
    if "lead" in result.dims:
        result = result.swap_dims(lead="time") if "time" in result else result.rename(lead="time")
    if "time" in result.coords and "time" not in result.dims:
        result = result.expand_dims("time")
    if not drawable(result) or 0 in result.sizes.values():
        sizes = dict(result.sizes)
        raise InputError(
            f"There is nothing to plot: it needs numbers over 'time', but has {sizes}."
        )
    return result.assign_coords({x: result[x] for x in result.dims if x not in result.coords})


def _first_scenarios(result: xr.Dataset) -> tuple[xr.Dataset, list[str]]:
    if (count := result.sizes.get("scenario", 1)) <= len(COLOURS):
        return result, []
    note = f"the first {len(COLOURS)} of {count} scenarios"
    return result.isel(scenario=slice(len(COLOURS))), [note]


def _chosen(result: xr.Dataset, variables: str | Sequence[str] | None) -> list[str]:
    """An output's name stands for its mean."""
    if variables is None or not len(variables):
        return usual(result)
    names = [variables] if isinstance(variables, str) else variables
    names = [f"{x}_mean" if x not in result and f"{x}_mean" in result else x for x in names]
    for name in names:
        require_choice(name, drawable(result), "variable")
    return names


def _truths(truth: Any, panels: list[Quantity], is_forecast: bool) -> list[xr.DataArray | None]:
    """For each panel of curves, what the truth has of it at the times that are shown."""
    is_states = isinstance(truth, torch.Tensor | np.ndarray) and not is_forecast
    is_result = is_states or isinstance(truth, xr.Dataset | xr.DataArray)
    truth = _over_time(_as_dataset(truth)) if is_result else read_series(truth, gaps="split")
    result = panels[0].result
    time, true_time = result["time"].values, truth["time"].values
    try:
        first, last = (true_time < time[0]).sum(), (true_time <= time[-1]).sum()
    except TypeError as error:
        raise InputError(
            f"The truth's times, such as {true_time[0]}, are not of the result's kind: {time[0]}."
        ) from error
    past = max(_PAST * len(time), _LEAST_PAST) if is_forecast else 0
    truth = truth.isel(time=slice(max(0, first - past), last))
    if "scenario" in truth.dims and "scenario" in result.dims:
        truth = truth.isel(scenario=truth["scenario"].isin(result["scenario"]))
    if not truth.sizes["time"] or not truth.sizes.get("scenario", 1):
        raise InputError("The truth has none of the result's times and scenarios.")
    found = [each.true_in(truth) for each in panels]
    curves = dict.fromkeys(each.label for each in panels if not each.space)
    if curves and all(x is None for x in found):
        raise InputError(
            f"The truth has none of {'; '.join(curves)}. It has {', '.join(map(str, truth))}."
        )
    return found


def _add_legend(figure: Figure) -> None:
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True):
            entries.setdefault(label, handle)
    if len(entries) > 1:
        place: dict[str, Any] = {"loc": "outside lower center", "ncols": min(len(entries), 5)}
        figure.legend(entries.values(), entries, frameon=False, fontsize=9, **place)
