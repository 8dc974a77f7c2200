"""What a set of scenarios can and cannot teach: which controls vary, and any seasonal cycle."""

import warnings
from collections.abc import Iterable, Mapping

import numpy as np
import xarray as xr

from statclosure.data.runs.clock import YEAR, Clock
from statclosure.data.runs.control_tables import respelled
from statclosure.data.runs.ensembles import Scenario
from statclosure.errors import InputError

_OWN_SHARE = 0.01  # A control whose own part is less than this moves with the others.
_LONGEST_CYCLE, _FEWEST_CYCLES, _MOST_CELLS = 400, 4, 16
# A cycle's power over that of the frequencies beside it. Noise gives 20 once in a million.
_SHARP = 100.0


def check_controls(controls: dict[str, float], training: Iterable[Scenario]) -> None:
    rest = np.array(list(controls.values()))
    changes, names = np.concatenate([each.controls for each in training]) - rest, list(controls)
    for name, column in zip(names, changes.T, strict=True):
        if abs(column).max() <= 1e-7 * abs(controls[name]):
            raise InputError(
                f"The control {name} never varies from {controls[name]:g} in training, so its "
                "effect cannot be learned. Leave it out, or add a scenario that changes it."
            )
    changes = changes / np.linalg.norm(changes, axis=0)
    tied = []
    for index, name in enumerate(names):
        others, own = np.delete(changes, index, axis=1), changes[:, index]
        if np.linalg.norm(own - others @ np.linalg.lstsq(others, own)[0]) < _OWN_SHARE:
            tied.append(name)
    if tied:
        warnings.warn(
            f"The controls {' and '.join(tied)} always move together in training, so their effects "
            "cannot be told apart. Add a scenario that changes one of them alone.",
            stacklevel=4,
        )


def check_columns(controls: dict[str, float], rows: Iterable[xr.Dataset]) -> None:
    """A column that varies and is not a control would pass for noise."""
    values: dict[str, list[np.ndarray]] = {}
    for each in rows:
        for name, column in respelled(each, controls).data_vars.items():
            if name not in controls and column.dtype.kind in "fiu":
                values.setdefault(str(name), []).append(column.values[np.isfinite(column.values)])
    if unused := [k for k, x in values.items() if len(np.unique(np.concatenate(x))) > 1]:
        warnings.warn(
            f"The table's {', '.join(unused)} is not among the controls, and is left out.",
            stacklevel=3,
        )


def guess_equilibrium(rows: Mapping[str, xr.Dataset]) -> dict[str, float]:
    """Each column of a table is a control, and most scenarios begin at its equilibrium value."""
    if not rows:
        raise InputError("Name the controls with their values at equilibrium, as {co2: 280}.")
    firsts = [each.isel(time=0, drop=True) for each in rows.values()]
    middle = xr.concat(firsts, "scenario").median()
    controls = {str(name): float(x) for name, x in middle.data_vars.items() if x.notnull()}
    values = ", ".join(f"{name}={value:g}" for name, value in controls.items())
    warnings.warn(
        f"At equilibrium the controls are taken to be {values}, from the scenarios' first rows. "
        "If that is wrong, give their values as controls.",
        stacklevel=3,
    )
    return controls


def find_period(clock: Clock, scenarios: list[Scenario]) -> float:
    """A year if steps divide one, or else any cycle that the outputs have and the controls lack."""
    if clock.unit == YEAR:
        return float(clock.step < 0.51)
    longest = min(_LONGEST_CYCLE, max(len(each.time) for each in scenarios) // _FEWEST_CYCLES)
    # Beside whole numbers of steps, a year in years or in days.
    steps = np.r_[np.arange(2, longest + 1), np.array([1, 365.25]) / clock.step]
    steps = np.unique(steps[(steps >= 2) & (steps <= longest)].round(6))
    if not len(steps):
        return 0.0
    controls = [(x.time / clock.step, x.controls, np.ones(len(x.time))) for x in scenarios]
    is_forced = _lines(controls, steps)[0].max(axis=1) > _SHARP / 10
    for name in dict.fromkeys(name for each in scenarios for name in each.outputs):
        found = [(x.time / clock.step, x.outputs[name]) for x in scenarios if name in x.outputs]
        cells = slice(None, None, 1 + found[0][1].mean.shape[1] // _MOST_CELLS)
        sharpness, power = _lines([(t, x.mean[:, cells], x.count) for t, x in found], steps)
        if (is_line := (sharpness.max(axis=1) > _SHARP) & ~is_forced).any():
            strongest = steps[(power.sum(axis=1) * is_line).argmax()]
            # The strongest line may be a harmonic.
            return clock.step * float(steps[is_line & (steps % strongest < 1e-6)].max())
    return 0.0


def _lines(
    series: list[tuple[np.ndarray, np.ndarray, np.ndarray]], periods: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """By period and column, the power of the changes: over its neighbours', and as it is."""
    resolution = 1 / max(len(time) for time, _, _ in series)
    offsets = np.r_[0, np.arange(3, 11), -np.arange(3, 11)] * resolution
    amplitudes, total = 0j, 1e-300
    for time, values, count in series:
        changes = np.diff(values, axis=0) * ((count[1:] > 0) & (count[:-1] > 0))[:, None]
        changes = changes * np.hanning(len(changes))[:, None]
        waves = np.exp(2j * np.pi * np.outer(1 / periods, time[1:]))
        beside = np.exp(2j * np.pi * np.outer(offsets, time[1:] - time[0]))
        amplitudes = amplitudes + waves @ (beside[..., None] * changes)
        total = total + (changes**2).sum(axis=0)
    power = abs(np.asarray(amplitudes)) ** 2
    return power[0] / (np.median(power[1:], axis=0) + 1e-2 * total), power[0]
