"""The figures of the multilayer paper; forecasts of El Niño; and the cost of a large fit."""

import argparse
import json
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import redirect_stdout
from functools import partial
from itertools import chain
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import psutil
import scipy.signal
from checking import Check, near, show

import statclosure
from statclosure.cli.main import main

# By eps: η, the true std of x1 and x2, and the largest error allowed in the autocorrelation.
CONCEPTUAL = {
    0.1: (0.115, 0.414, 0.570, 0.07),
    0.5: (0.414, 0.503, 0.619, 0.07),
    1.0: (0.564, 0.526, 0.616, 0.12),
    1.5: (0.611, 0.526, 0.601, 0.14),
}
# XRO 1.0.4's RMSE of Niño3.4 at 3, 6, 9 and 12 months, by the last year of training.
XRO = {
    2009: (0.406, 0.580, 0.684, 0.722),
    1999: (0.403, 0.591, 0.694, 0.728),
    2004: (0.403, 0.590, 0.691, 0.754),
    2014: (0.376, 0.576, 0.655, 0.676),
}


def trained(experiment: str, *options: str) -> tuple[dict[str, Any], Any]:
    with TemporaryDirectory() as folder:
        quiet = ["logger=csv", "trainer.enable_progress_bar=false", f"out={folder}"]
        with redirect_stdout(None):
            main(["train", f"experiment={experiment}", *options, *quiet])
        return json.loads(Path(folder, "metrics.json").read_text()), statclosure.load(folder)


def conceptual() -> Iterator[Check]:
    for eps, (eta, first, second, memory) in CONCEPTUAL.items():
        metrics, _ = trained("conceptual_climate", f"system.eps={eps}")
        yield near(f"eps={eps}: levels", metrics["levels"], 2)
        yield near(f"eps={eps}: η", metrics["eta"], eta, 0.03)
        for name, std in (("x1", first), ("x2", second)):
            yield near(
                f"eps={eps}: true std of {name}", metrics["std"]["truth"][name], std, share=0.03
            )
        yield Check(
            f"eps={eps}: std error, %", 100 * metrics["std_error"], 0, 5 if eps == 0.5 else 7
        )
        yield Check(f"eps={eps}: PDF error, L1", 2 * metrics["distribution_error"], 0, 0.12)
        yield Check(f"eps={eps}: ACF error", metrics["autocorrelation_error"], 0, memory)


def populations() -> Iterator[Check]:
    for levels in (4, 14):
        metrics, model = trained("lotka_volterra", f"model.levels={levels}")
        state, case = (
            model.simulate(5250.0, 0.035, members=8)["state"],
            f"Lotka-Volterra, p={levels}",
        )
        yield Check(f"{case}: least population", float(state.min()), 0.0012 - 1e-12, 1)
        yield Check(f"{case}: largest population", float(state.max()), 0, 1.5)
        yield Check(f"{case}: std error, %", 100 * metrics["std_error"], 0, 15)


def el_nino(folder: Path) -> Iterator[Check]:
    leads, errors = (3, 6, 9, 12), []
    for year, theirs in XRO.items():
        options = f"data.path={folder / 'XRO_indices_oras5.nc'}", f"data.train_end={year}"
        skill = trained("enso", *options)[0]["hindcasts"]["Nino34"]
        errors.append([skill["rmse"]["closure"][lead - 1] for lead in leads])
        pairs = ", ".join(f"{x:.3f} ({y:.3f})" for x, y in zip(errors[-1], theirs, strict=True))
        name = f"Niño3.4 to {year}, with RMSE {pairs}: coverage, %"
        yield Check(name, 100 * np.mean(skill["coverage"]), 82, 96)
    means = np.mean(errors, axis=0), np.mean(list(XRO.values()), axis=0)
    for lead, ours, theirs in zip(leads, *means, strict=True):
        yield Check(f"Niño3.4, mean of the splits: RMSE at {lead} months", ours, 0, theirs)


def large_fits() -> Iterator[Check]:
    extra = []
    for samples in (10**5, 10**6):
        values = np.random.default_rng(0).normal(size=(samples, 20))
        values = scipy.signal.lfilter([1], [1, -1.4, 0.45], values, axis=0)
        began = time.perf_counter()
        data = statclosure.SeriesData(values)
        model = statclosure.MultilayerClosure.from_data(data, quadratic=True)
        extra.append(added_memory(partial(statclosure.fit, model, data, enable_progress_bar=False)))
        yield Check(
            f"{samples:,} samples of 20 variables: seconds", time.perf_counter() - began, 0, 60
        )
    yield Check(
        "MB that the longer fit adds, over the shorter's", (extra[1] - extra[0]) / 1e6, -np.inf, 20
    )


def added_memory(work: Callable[[], Any]) -> int:
    process = psutil.Process()
    before = peak = process.memory_info().rss
    with ThreadPoolExecutor(1) as pool:
        done = pool.submit(work)
        while not wait([done], timeout=0.01).done:
            peak = max(peak, process.memory_info().rss)
    done.result()
    return peak - before


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--enso", type=Path, help="forecast the indices in this folder instead")
    folder = parser.parse_args().enso
    show(el_nino(folder) if folder else chain(large_fits(), conceptual(), populations()))
