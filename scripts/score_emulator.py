"""Score the emulator, with its defaults, on climate models, simulators and published statistics."""

import argparse
import os
import resource
import tempfile
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from time import perf_counter

import numpy as np
import pandas as pd
import xarray as xr
from checking import Check, show

import statclosure as sc
from statclosure.analysis.fokker_planck import driven_density
from statclosure.analysis.scores import response_error
from statclosure.data.runs.examples import two_scale_simulator

FORCINGS = dict.fromkeys(("co2", "other_gases", "aerosol", "volcanic", "solar"), 0.0)
TRAINING = ["abrupt-4xCO2", "1pctCO2", "historical", "ssp126", "ssp585"]
TEST = ["ssp119", "ssp245", "ssp370"]


def fitted(runs: sc.ResponseRuns) -> sc.ResponseEmulator:
    model = sc.ResponseEmulator.from_data(runs)
    sc.fit(model, runs, enable_progress_bar=False)
    return model


def climate(data: Path) -> Iterator[Check]:
    table, cases, slowest = data / "cmip6/forcing.csv", [], 0.0
    for folder in sorted(x for x in table.parent.iterdir() if (x / "historical").is_dir()):
        start = perf_counter()
        runs = sc.ResponseRuns(folder, FORCINGS, True, table=table, training=TRAINING, test=TEST)
        model, slowest = fitted(runs), max(slowest, perf_counter() - start)
        cases += (own := list(sc.evaluate(model, runs)["by_scenario"].values()))
        rmse = np.mean([each["tas_mean_rmse"] for each in own])
        yield Check(f"{folder.name}: RMSE, K", float(rmse), 0, np.inf)
    scores = pd.DataFrame(cases).mean()
    yield Check(f"{len(cases)} climate cases: RMSE, K", scores["tas_mean_rmse"], 0, 0.087)
    yield Check("inside the 90% band", scores["tas_mean_coverage"], 0.8, 0.98)
    yield Check("the slowest fit with its reading, s", slowest, 0, 120)
    years, rows = np.arange(1851, 2101), pd.read_csv(table).query("scenario == 'ssp245'")
    sizes = np.random.default_rng(0).uniform(0.5, 1, (1000, 1))
    controls = {name: sizes * rows[name].to_numpy()[1:251] for name in FORCINGS}
    start = perf_counter()
    model.predict(years, controls)
    yield Check("1,000 scenarios of 250 years, four outputs, s", perf_counter() - start, 0, 1)


def field(data: Path) -> Iterator[Check]:
    names = ("historical", "ssp585", "ssp126")
    files = {name: sorted(data.glob(f"cmip6/field/*_{name}_*.nc")) for name in names}
    runs = sc.ResponseRuns(files, FORCINGS, True, table=data / "cmip6/forcing.csv", test=["ssp126"])
    truth = runs.split("test").isel(scenario=0)
    miss = fitted(runs).predict(truth["time"], truth)["tas_mean"] - truth["tas_mean"]
    squares = miss.sel(time=slice(2081, 2100)).mean("time") ** 2
    rmse = squares.weighted(xr.ufuncs.cos(np.pi / 180 * squares["lat"])).mean() ** 0.5
    yield Check("the 2081-2100 map of ssp126: RMSE, K", float(rmse), 0, 0.35)


def unseen(time: np.ndarray) -> np.ndarray:
    """A step, a ramp, an oscillation and a pulse, within ±1."""
    phase = time / time[-1]
    pulse = (phase > 0.2) & (phase < 0.45)
    return np.array([0.8 + 0 * phase, -0.9 * phase, 0.7 * np.sin(6 * np.pi * phase), -0.9 * pulse])


def double_well(_: Path) -> Iterator[Check]:
    design = {"interval": 0.5, "duration": 60, "scenarios": 256, "members": 256}
    runs = sc.ResponseRuns.simulate(sc.systems.DoubleWell(), {"tilt": (-0.3, 0.3)}, **design)  # type: ignore[arg-type]
    time, grid = np.linspace(0, 60, 121), np.linspace(-2.4, 2.4, 241)
    tilts = 0.3 * unseen(time)
    halves = [np.interp(np.arange(0.125, 60, 0.25), time, each) for each in tilts]
    chances = np.array(
        [driven_density(lambda x, c: x - x**3 + c, 0.5, grid, x, 0.25)[::2] for x in halves]
    )
    tail = (chances[0, 0].cumsum() < 0.98).sum()
    threshold = (grid[tail] + grid[tail + 1]) / 2
    answer = fitted(runs).predict(time, {"tilt": tilts}, above={"x": threshold})
    for name, truth, most in (
        ("mean", chances @ grid, 0.02),
        ("variance", chances @ grid**2 - (chances @ grid) ** 2, 0.03),
        ("above", chances[..., tail + 1 :].sum(axis=-1), 0.05),
    ):
        error = response_error(answer[f"x_{name}"], truth, truth[0, 0])
        yield Check(f"double well: x_{name}", error, 0, most)
    inside = abs(answer["x_mean"] - chances @ grid) < 1.645 * answer["x_mean_error"]
    yield Check("double well: exact means inside the 90% band", float(inside.mean()), 0.8, 1)


def two_scale(_: Path) -> Iterator[Check]:
    simulator, ranges = two_scale_simulator(), {"F": (12, 28)}
    with tempfile.TemporaryDirectory() as cache:
        start = perf_counter()
        runs = sc.ResponseRuns.simulate(simulator, ranges, interval=0.05, duration=6, cache=cache)
        model, seconds = fitted(runs), perf_counter() - start
    yield Check("two-scale Lorenz-96: runs and fit, s", seconds, 0, 180)
    time, random = np.linspace(0, 6, 121), np.random.default_rng(1)
    forcings, truths = 20 + 8 * unseen(time), []
    states = simulator.step(simulator.spread(8192, random), {}, 15.0, 0)
    for forcing in forcings:
        states = moving = simulator.step(states, {}, 2.0, 0)
        path = [simulator.outputs(moving)["X"]]
        for each in (forcing[:-1] + forcing[1:]) / 2:
            moving = simulator.step(moving, {"F": each}, 0.05, 0)
            path.append(simulator.outputs(moving)["X"])
        truths.append([np.mean(path, axis=(1, 2)), np.var(path, axis=1).mean(axis=-1)])
    answer = model.predict(time, {"F": forcings}).mean("X_axis1")
    for name, truth, most in zip(
        ("mean", "variance"), np.swapaxes(truths, 0, 1), (0.06, 0.025), strict=True
    ):
        error = response_error(answer[f"X_{name}"], truth, truth[:, 0].mean())
        yield Check(f"two-scale Lorenz-96: X_{name}", error, 0, most)


def lorenz96(data: Path) -> Iterator[Check]:
    design = {"interval": 0.05, "duration": 6, "scenarios": 320, "members": 12288}
    model = fitted(sc.ResponseRuns.simulate(sc.systems.Lorenz96(), {"forcing": (6, 10)}, **design))  # type: ignore[arg-type]
    for name in ("fpert_F8amp1", "peri_F8df1"):
        truth = sc.read_statistics(data / f"lorenz96/l96_nt1_{name}.mat").isel(
            time=slice(0, None, 10)
        )
        mean = model.predict(truth["time"], {"forcing": truth["forcing"]})["state_mean"].mean(
            "variable"
        )
        error = response_error(mean, truth["mean"], truth["mean"].isel(time=0).mean())
        yield Check(f"Lorenz-96, {name}: mean", error, 0, 0.02)


def memory(_: Path) -> Iterator[Check]:
    """A planted field of 96 × 144. To spare the disk, the larger ensemble lists each file again."""
    years, random = np.arange(250), np.random.default_rng(0)
    pattern, files = 1 + random.random((96, 144)), {}
    with tempfile.TemporaryDirectory() as folder:
        for index, push in enumerate(unseen(years)):
            files[str(index)] = paths = [Path(folder, f"{index}-{x}.nc") for x in range(30)]
            for path in paths:
                values = random.standard_normal((250, 96, 144), np.float32)
                values += push[:, None, None] * pattern
                variables = {"x": (("time", "lat", "lon"), values), "push": ("time", push)}
                xr.Dataset(variables, {"time": years}).to_netcdf(path)
        for copies in (1, 10):
            with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
                peak = fresh.submit(
                    _peak_of_fit, {k: x * copies for k, x in files.items()}
                ).result()
            yield Check(f"a field with {30 * copies} members: peak memory, GB", peak, 0, 4)


def _peak_of_fit(files: dict[str, list[Path]]) -> float:
    fitted(sc.ResponseRuns(files, {"push": 0.0}))
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


if __name__ == "__main__":
    parts = {x.__name__: x for x in (climate, field, double_well, two_scale, lorenz96, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; by default all")
    usual = os.environ.get("STATCLOSURE_REFERENCE_DATA", ".")
    parser.add_argument("--data", type=Path, default=usual, help="holds cmip6/ and lorenz96/")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", sc.ExtrapolationWarning)
    show(check for name in arguments.parts or parts for check in parts[name](arguments.data))
