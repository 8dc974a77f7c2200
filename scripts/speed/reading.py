"""Reading a long, clean table, against pandas."""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from time import perf_counter

import numpy as np
import pandas as pd

from speed.timing import Rows, fastest
from statclosure import read_series
from statclosure.data.response.scenario_files import read_scenarios
from statclosure.data.runs.control_tables import read_controls

ROWS = 500_000


def reading() -> Rows:
    values = np.random.default_rng(0).normal([8, 1], 0.1, (ROWS, 2))
    readers: dict[str, Callable[[Path], object]]
    readers = {"`read_series`": read_series, "a table of controls": read_controls}
    cases = {
        "numeric times": (0.5 * np.arange(ROWS), None, readers | {"a scenario": read_scenarios}),
        "ISO dates": (pd.date_range("1970", periods=ROWS, freq="h"), ["time"], readers),
    }
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        for kind, (time, dates, chosen) in cases.items():
            pd.DataFrame(values, time, ["forcing", "damping"]).to_csv(path, index_label="time")
            plain, *ours = fastest(
                partial(pd.read_csv, path, parse_dates=dates),
                *(partial(read, path) for read in chosen.values()),
                clock=perf_counter,  # pandas chooses its own threads.
            )
            for name, seconds in zip(chosen, ours, strict=True):
                yield f"{name}, {kind}", f"{seconds:.2f} s, {seconds / plain:.1f} times pandas"
