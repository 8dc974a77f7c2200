"""Each kind of file that a command writes, before the IOOS checker of the CF conventions."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from compliance_checker.base import BaseCheck
from compliance_checker.cf.cf import CF1_11Check
from compliance_checker.suite import CheckSuite

import statclosure as sc
from statclosure.data.trajectories.long_runs import trajectories
from statclosure.io.netcdf import read_netcdf, write_netcdf
from statclosure.systems import DoubleGyre, Lorenz63, Lorenz96, Triad

RELEASE = Path(__file__).parents[1] / "releases" / "0.1.0"
# The checker takes any dimension of this name for a date, though CF gives names no meaning. It
# could only be pleased by an invented date, or by another name than users' programs rely on.
UNDATED = "Coordinate variable 'time' should have standard_name='time', found: 'None'"
# The user's own names are kept, and so is the released place of `quantile`, after the time.
WARNINGS = r"variable (Niño|flow).* should begin with a letter|_quantile's .* recommended order"


def field(calendar="standard", count=120, seed=0):
    time = xr.date_range("1990", periods=count, freq="MS", calendar=calendar)
    values = np.random.default_rng(seed).normal(size=(count, 2, 3))
    values[:, 0, 0] = np.nan
    notes = {"units": "K", "grid_mapping": "crs", "cell_methods": "time: mean"}
    places = {"time": time, "lat": [10.0, -10.0], "lon": [0.0, 5.0, 10.0]}
    return xr.Dataset({"sst": (list(places), values, notes)}, places, {"Conventions": "COARDS"})


def table():
    values = np.random.default_rng(0).normal(size=(200, 2))
    return pd.DataFrame(values, pd.date_range("2001", periods=200), ["Niño 3.4", "flow m3/s"])


def of_series(series, **options):
    data = sc.SeriesData(series, **options)
    model = sc.MultilayerClosure.from_data(data, levels=0)
    sc.fit(model, data, enable_progress_bar=False)
    yield model.forecast(series, 3, 2)
    yield model.prediction(duration=3 * model.interval)
    yield data.split("test")


def of_emulator(time):
    random, runs = np.random.default_rng(0), {}
    for seed, name in enumerate(["low", "high", "élevé"]):
        run = xr.concat([field(count=24, seed=3 * seed + n) for n in range(3)], "member")
        forcing = xr.DataArray(random.normal(size=24), dims="time")
        runs[name] = run.assign(sst=run["sst"].copy(data=run["sst"] + forcing), co2=forcing)
        runs[name] = runs[name].assign_coords(time=time)
    data = sc.ResponseRuns(runs, {"co2": 0.0}, test=["high"])
    model = sc.ResponseEmulator.from_data(data, candidates=[])
    sc.fit(model, data, max_epochs=1, enable_progress_bar=False)
    yield (found := model.predict(time[:6], {"co2": 0.5}, quantiles=[0.5, 0.1, 0.9]))
    yield model.simulate(time[:6], {"co2": 0.5}, members=2)
    yield model.infer_forcing(found[["sst_mean"]], iterations=2)
    yield data.split("test")


def of_response():
    model = sc.load(RELEASE / "response.ckpt")
    forcing = xr.DataArray([8.1, 7.9, 8.0], {"scenario": [8.1, 7.9, 8.0]})
    yield (found := model.predict([0, 0.1, 0.2], forcing, members=2))
    yield model.infer_forcing(found[["mean"]], iterations=2)
    yield sc.read_statistics(RELEASE / "statistics.nc")


def of_systems():
    short = {"step": 0.02, "spin_up": 0.2}
    yield sc.monte_carlo(Lorenz96(8), [0, 0.1], members=32, **short)
    yield sc.monte_carlo(Triad(), [0, 0.1], members=32, **short)
    yield trajectories(Triad(), [0, 0.1], **short)
    yield trajectories(DoubleGyre(points=12), [0, 1e-4], step=1e-4, spin_up=1e-4)
    yield sc.OnsetData(Lorenz63(rho=1.2), noise=0.1, members=2).split("test")


def of_families():
    for path in sorted(RELEASE.glob("*.ckpt")):
        model = sc.load(path)
        yield model.prediction(duration=4 * getattr(model, "interval", 0.1))


KINDS = {
    "families": of_families,
    "systems": of_systems,
    "response": of_response,
    "dated table": lambda: of_series(table(), train_end="2001-05-31"),
    "numbered table": lambda: of_series(table().reset_index(drop=True), train_end=150),
    "field": lambda: of_series(field("noleap"), eofs=2, train_end=1997),
    "dated emulator": lambda: of_emulator(xr.date_range("1990", periods=24, freq="YS").values),
    "numbered emulator": lambda: of_emulator(np.arange(24.0)),
}


def findings(path):
    """The errors and the warnings."""
    suite = CheckSuite()
    suite.checkers = {"cf": CF1_11Check}
    with suite.load_dataset(str(path)) as file:
        results, crashes = suite.run_all(file, ["cf"], skip_checks=[])["cf"]
    assert not crashes
    failed = [(x.weight, text) for x in results if x.value[0] != x.value[1] for text in x.msgs]
    errors = {text for weight, text in failed if weight == BaseCheck.HIGH}
    return errors, {text for _, text in failed} - errors


@pytest.mark.filterwarnings("ignore::statclosure.errors.ExtrapolationWarning", "ignore:The best")
@pytest.mark.parametrize("kind", KINDS)
def test_a_written_file_follows_cf_and_is_read_back_the_same(kind, tmp_path):
    for result in KINDS[kind]():
        before = result.copy(deep=True)
        write_netcdf(result, path := tmp_path / "result.nc")
        xr.testing.assert_identical(result, before)
        errors, warnings = findings(path)
        is_undated = "time" in result.dims and result["time"].dtype.kind in "fi"
        assert errors <= ({UNDATED} if is_undated else set())
        assert not [each for each in warnings if not re.search(WARNINGS, each)]
        xr.testing.assert_equal(xr.decode_cf(back := read_netcdf(path)), result)
        for name, variable in result.variables.items():
            assert variable.dtype.kind in "MO" or back[name].dtype == variable.dtype
            own = {k: x for k, x in variable.attrs.items() if k != "grid_mapping"}
            assert own.items() <= back[name].attrs.items()


def test_the_checker_sees_the_faults_of_a_plain_file(tmp_path):
    field().to_netcdf(tmp_path / "plain.nc", engine="h5netcdf")
    assert any("_FillValue" in each for each in findings(tmp_path / "plain.nc")[0])


@pytest.mark.parametrize("engine", ["h5netcdf", "netcdf4"])
def test_other_programs_select_by_names_and_times(engine, tmp_path):
    names = ["été", "", "a longer one"]
    result = xr.Dataset({"x": (("scenario", "time"), np.eye(3))}, {"scenario": names})
    write_netcdf(result.assign_coords(time=[0, 0.5, 1]), tmp_path / "a.nc")
    assert xr.load_dataset(tmp_path / "a.nc", engine=engine)["x"].sel(scenario="été", time=0) == 1


def test_files_need_no_netcdf4_package(tmp_path):
    script = f"""
import sys
sys.modules["netCDF4"] = None
import xarray as xr
from statclosure.io.netcdf import read_netcdf, write_netcdf
series = xr.decode_cf(read_netcdf({str(RELEASE / "series.nc")!r})).expand_dims(run=["a"])
write_netcdf(series, "a.nc")
assert xr.load_dataset("a.nc").equals(series) and xr.decode_cf(read_netcdf("a.nc")).equals(series)
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
