"""The emulator on the command line: its runs from settings, and its predictions."""

import runpy
import sys
import traceback
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from statclosure.checks import as_count, as_numbers, output_times
from statclosure.closures.response.emulator.model import ResponseEmulator
from statclosure.data.runs.control_tables import UNNAMED, read_controls
from statclosure.data.runs.response_runs import ResponseRuns
from statclosure.errors import InputError, StatclosureError
from statclosure.files import existing_file, naming
from statclosure.systems.simulator import Simulator
from statclosure.systems.system import System

_DESIGN, _SIZES = ("ranges", "interval", "duration"), ("scenarios", "members", "test_members")


def runs_in_folder(
    path: str | None, table: str | None, table_beside: str | None = None, **options: Any
) -> ResponseRuns:
    """`data=runs`. A table named `table_beside` may lie in the folder or next to it."""
    if not path:
        raise InputError("data.path is needed: a folder that holds a folder for each scenario.")
    folder = Path(path).expanduser()
    places = [x / table_beside for x in (folder, folder.resolve().parent)] if table_beside else []
    found = table or next((each for each in places if each.is_file()), None)
    options["test"] = options.get("test") or ()
    return ResponseRuns(folder, table=found, **options)


def simulated_runs(
    source: Any = None, *, path: str | None = None, workers: int = 1, **options: Any
) -> ResponseRuns:
    """`data=simulator`: the runs of a system, or of the simulator that a Python file defines."""
    options = {name: value for name, value in options.items() if value is not None}
    if path:
        source, defined = _defined_in(existing_file(path))
        options = {x: defined[x] for x in (*_DESIGN, *_SIZES) if x in defined} | options
    if source is None:
        raise InputError("data.path is needed: a Python file that defines `simulator`.")
    if lacking := [name for name in _DESIGN if options.get(name) is None]:
        raise InputError(
            f"data.{lacking[0]} is needed. Give data.ranges={{NAME:[LOW,HIGH]}}, data.interval and "
            "data.duration, or set ranges, interval and duration in the simulator's file."
        )
    is_shared = as_count(workers, "workers") > 1
    with ProcessPoolExecutor(workers, get_context("spawn")) if is_shared else nullcontext() as pool:
        return ResponseRuns.simulate(source, executor=pool, **options)


def _defined_in(path: Path) -> tuple[Simulator | System, dict[str, Any]]:
    sys.path.append(str(path.resolve().parent))  # for the modules beside it
    try:
        defined = runpy.run_path(str(path), run_name="statclosure_simulator")
    except StatclosureError as error:
        raise InputError(f"{path}: {error}") from error
    except Exception as error:
        lines = [
            x.lineno for x in traceback.extract_tb(error.__traceback__) if x.filename == str(path)
        ]
        raise InputError(f"{path}{f', line {lines[-1]}' if lines else ''}: {error!r}") from error
    found = {k: x for k, x in defined.items() if isinstance(x, Simulator | System)}
    if "simulator" not in found and len(found) != 1:
        raise InputError(f"{path} must define `simulator`: a statclosure.Simulator, or a System.")
    source = found.get("simulator") or next(iter(found.values()))
    source.name = path.stem if source.name in ("the simulator", "System") else source.name
    return source, defined


def emulate(model: ResponseEmulator, options: dict[str, Any]) -> xr.Dataset:
    """`predict`. The scenarios of a table keep their own times, and are NaN at the others."""
    if not isinstance(steady := options["controls"] or {}, dict):
        raise InputError(f"Write controls={{NAME:VALUE}}, not controls={steady}.")
    steady |= {x: options[x] for x in ("forcing", "damping") if options[x] is not None}
    steady = {
        name: xr.DataArray(value, dims="scenario") if as_numbers(value, name).ndim else value
        for name, value in steady.items()
    }
    ask, clock = _asking(model, options), model.setting.clock
    if not options["input"]:
        return ask(
            _times(np.array([0, (model.setting.steps - 1) * clock.step]), clock.step, options),
            steady,
        )
    answers = {}
    for name, rows in read_controls(options["input"]).items():
        with naming(f"{options['input']}, scenario '{name}'" if name else options["input"]):
            if both := rows.data_vars.keys() & steady.keys():
                raise InputError(f"{both.pop()} is given here and as an option.")
            is_given = rows.notnull().to_dataarray().any("variable")
            rows = rows.isel(time=is_given.any([x for x in is_given.dims if x != "time"]))
            time = clock.read(rows["time"])
            if options["duration"] is not None or options["interval"] is not None:
                time = _times(time, clock.step, options)
            # Other columns are refused, as misspelt controls, unless all the controls are there.
            answers[name] = ask(time, rows.assign(steady))
    if UNNAMED in answers:
        return answers[UNNAMED]
    return xr.concat(answers.values(), xr.Variable("scenario", list(answers)), join="outer")


def _asking(model: ResponseEmulator, options: dict[str, Any]) -> Callable[..., xr.Dataset]:
    def ask(time: np.ndarray, controls: Any) -> xr.Dataset:
        if options["members"] is not None:
            return model.simulate(time, controls, members=options["members"], seed=options["seed"])
        levels = () if options["quantiles"] is None else options["quantiles"]
        return model.predict(time, controls, quantiles=levels, above=options["above"])

    return ask


def _times(span: np.ndarray, step: float, options: dict[str, Any]) -> np.ndarray:
    duration = span[-1] - span[0] if options["duration"] is None else options["duration"]
    return span[0] + output_times(
        duration, step if options["interval"] is None else options["interval"]
    )
