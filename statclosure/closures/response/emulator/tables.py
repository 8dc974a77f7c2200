"""Asking the emulator about each scenario in a table of controls."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from statclosure.closures.response.emulator.setting import Setting
from statclosure.data.response.scenario_options import add_options, times_over
from statclosure.data.runs.control_tables import UNNAMED, read_controls
from statclosure.files import naming


def answer_table(
    ask: Callable[[np.ndarray, Any], xr.Dataset],
    setting: Setting,
    table: str | xr.Dataset | None,
    steady: dict[str, Any],
    duration: float | None,
    interval: float | None,
) -> xr.Dataset:
    """The scenarios of a table keep their own times, and are NaN at the others."""
    clock, answers = setting.clock, {}
    step = clock.step if interval is None else interval
    if table is None:
        add_options(controls := dict[str, Any](), steady, None)
        return ask(
            times_over(np.array([0, (setting.steps - 1) * clock.step]), duration, step), controls
        )
    path = table if isinstance(table, str) else "The controls"
    for name, rows in read_controls(table).items():
        with naming(f"{path}, scenario '{name}'" if name else path):
            is_given = rows.notnull().to_dataarray().any("variable")
            rows = rows.isel(time=is_given.any([x for x in is_given.dims if x != "time"]))
            time = clock.read(rows["time"])
            if duration is not None or interval is not None:
                time = times_over(time, duration, step)
            add_options(controls := {str(k): x for k, x in rows.items()}, steady, "this file")
            # Other columns are refused, as misspelt controls, unless all the controls are there.
            answers[name] = ask(time, xr.Dataset(controls))
    if UNNAMED in answers:
        return answers[UNNAMED]
    return xr.concat(answers.values(), xr.Variable("scenario", list(answers)), join="outer")
