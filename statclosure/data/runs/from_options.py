"""Runs from the options of `statclosure train`: a folder, or a simulator's Python file."""

import runpy
import sys
import traceback
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from multiprocessing import get_context
from pathlib import Path
from typing import Any

from statclosure.checks import as_count
from statclosure.data.runs.response_runs import ResponseRuns
from statclosure.errors import InputError, StatclosureError
from statclosure.files import existing_file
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
