import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from statclosure import InputError, read_series
from statclosure.io.missing import without_codes
from statclosure.io.results import write_result

VALUES = np.random.default_rng(0).normal(size=(24, 3))
MONTHS = [f"{1960 + n // 12}-{n % 12 + 1:02}" for n in range(24)]


def months(series):
    return [str(moment)[:7] for moment in series["time"].values]


def netcdf(folder, time, attrs, name="time", engine="h5netcdf"):
    dataset = xr.Dataset({"x": (name, VALUES[: len(time), 0])}, {name: (name, time, attrs)})
    dataset.to_netcdf(folder / "a.nc", engine=engine)
    return folder / "a.nc"


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
@pytest.mark.parametrize(
    ("name", "time", "units", "calendar"),
    [
        ("T", np.arange(24) + 0.5, "months since 1960-01-01", "360"),
        ("TIME", np.arange(24.0), "Months since 1960-1", "standard"),
        ("time", np.arange(24, dtype="f4") / 12 + 10, "years since 1950-01-01 00:00", ""),
        ("time", 30.0 * np.arange(24), "days since 1960-01-16", "360_day"),
        ("time", 365 / 12 * np.arange(24) + 15, "days since 1960-01-01", "NOLEAP"),
        ("time", 730.5 * np.arange(24) + 360, "hours since 1960-01-01T00:00:00Z", "julian"),
        ("time", 30.4 * np.arange(24) + 715_890, "days since 0000-01-01", "gregorian"),
        ("time", 730.5 * np.arange(24) + 17_172_600, "hours since 1-1-1 00:00:0.0", "standard"),
        ("valid_time", 2.63e6 * np.arange(-119.5, -96), "seconds since 1970-01-01", "gregorian"),
        ("time", 1960 + (np.arange(24) + 0.5) / 12, "year", ""),
        ("time", [float(x.replace("-", "")) for x in MONTHS], "YYYYMM", ""),
        ("time", [float(x.replace("-", "") + "15.5") for x in MONTHS], "day as %Y%m%d.%f", ""),
        ("date", MONTHS, "", ""),
    ],
)
def test_netcdf_times(tmp_path, engine, name, time, units, calendar):
    series = read_series(
        netcdf(tmp_path, time, {"units": units, "calendar": calendar}, name, engine)
    )
    assert months(series) == MONTHS
    np.testing.assert_array_equal(series["x"], VALUES[:, 0])


def test_netcdf_gaps_and_bad_times(tmp_path):
    path = netcdf(tmp_path, [0, 30, 90], {"units": "days since 0001-01-01", "calendar": "360_day"})
    with pytest.raises(InputError, match=r"a\.nc: time jumps from 0001-02 to 0001-04 at index 2"):
        read_series(path)
    assert read_series(path, gaps="split")["x"].isnull().values.tolist() == [0, 0, 1, 0]
    with pytest.raises(InputError, match="'lunar' cannot be read"):
        read_series(netcdf(tmp_path, [0, 1], {"units": "days since 2000-1-1", "calendar": "lunar"}))
    with pytest.raises(InputError, match="time is missing at index 1"):
        read_series(netcdf(tmp_path, [0, np.nan], {}))


def test_a_single_map_is_no_series(tmp_path):
    xr.Dataset({"x": ("lon", [1.0, 3.0])}, {"lon": [0, 5], "time": 0}).to_netcdf(tmp_path / "a.nc")
    with pytest.raises(InputError, match=r"no dimension is the time.*x\(lon\)"):
        read_series(tmp_path / "a.nc")


def test_a_packed_field_with_land_bounds_and_one_depth(tmp_path):
    sst = np.where([True, False, True], VALUES, np.nan).T[None]
    xr.Dataset(
        {
            "sst": (("zlev", "lon", "T"), sst, {"units": "K"}),
            "edges": (("T", "nv"), np.ones((24, 2))),
            "area": ("lon", [1.0, 2.0, 3.0]),
        },
        {"T": ("T", np.arange(24), {"bounds": "edges"}), "lon": [0, 5, 10], "zlev": [0]},
    ).to_netcdf(
        tmp_path / "a.nc", encoding={"sst": {"dtype": "i2", "scale_factor": 1e-3, "_FillValue": -9}}
    )
    series = read_series(tmp_path / "a.nc")
    assert list(series) == ["sst"] and series["sst"].dims == ("time", "lon")
    assert series["sst"].units == "K" and series["lon"].values.tolist() == [0, 5, 10]
    np.testing.assert_allclose(series["sst"], sst[0].T, atol=1e-3)


@pytest.mark.parametrize("suffix", [".nc", ".csv"])
@pytest.mark.parametrize("members", [1, 2])
def test_simulated_runs_are_read_back(tmp_path, suffix, members):
    state, names = VALUES.reshape(members, -1, 3), ["x", "T", "=1+1"]
    coords = {"time": 0.1 * np.arange(state.shape[1]), "variable": names}
    run = xr.Dataset({"state": (("member", "time", "variable"), state)}, coords)
    write_result(run, tmp_path / f"run{suffix}")
    series = read_series(tmp_path / f"run{suffix}")
    assert list(series) == names and series["T"].dims == ("time", "member")[:members]
    np.testing.assert_allclose(series["T"], state[..., 1].T.squeeze())
    np.testing.assert_allclose(series["time"], coords["time"])


def test_numpy_arrays(tmp_path):
    path = tmp_path / "nino.npy"
    np.save(path, VALUES)
    np.testing.assert_array_equal(read_series(path)[["x1", "x2", "x3"]].to_array().T, VALUES)
    np.save(path, np.arange(5)[:, None])
    assert read_series(path)["nino"].dtype == np.float64
    np.save(path, VALUES.reshape(12, 2, 3))
    assert read_series(path)["nino"].shape == (12, 2, 3)
    np.save(path, VALUES.T)
    with pytest.raises(InputError, match=r"shape \(3, 24\).*Transpose"):
        read_series(path)
    np.savez(tmp_path / "a.npz", time=np.array(MONTHS, "M8[M]"), sst=VALUES[:, 0])
    assert months(read_series(tmp_path / "a.npz")) == MONTHS


def test_numpy_files_are_never_unpickled(tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "ran").touch, ()

    np.save(tmp_path / "a.npy", np.array([Trap(), 1]), allow_pickle=True)
    np.savez(tmp_path / "a.npz", x=np.array([Trap(), 1]))
    for name in ("a.npy", "a.npz"):
        with pytest.raises(InputError, match="never loaded"):
            read_series(tmp_path / name)
    assert not (tmp_path / "ran").exists()


def save_v73(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in arrays.items():
            file[name] = np.atleast_2d(values).T
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


@pytest.mark.parametrize("save", [scipy.io.savemat, save_v73])
def test_matlab_files(tmp_path, save):
    path = tmp_path / "a.mat"
    datenums = [pd.Timestamp(month).toordinal() + 366.0 for month in MONTHS]
    save(path, {"t": datenums, "data": VALUES.T, "dt": 1.0})
    series = read_series(path)
    assert series["time"][0] == np.datetime64("1960-01-01") and months(series) == MONTHS
    np.testing.assert_array_equal(series["x2"], VALUES[:, 1])
    save(path, {"time": np.arange(12.0), "sst": VALUES.reshape(2, 3, 12), "lon": [0, 5, 10]})
    assert read_series(path)["sst"].dims == ("time", "sst_axis1", "lon")
    save(path, {"T": VALUES[:, 0], "S": VALUES[:, 1]})
    assert set(read_series(path)) == {"T", "S"}
    save(path, {"data": VALUES.T})
    with pytest.raises(InputError, match=r"data has shape \(3, 24\)"):
        read_series(path)


def test_a_matlab_struct(tmp_path):
    struct = {"time": 1960 + np.arange(24) / 12, "sst": VALUES[:, 0], "note": "text"}
    scipy.io.savemat(tmp_path / "a.mat", {"nino": struct})
    series = read_series(tmp_path / "a.mat")
    assert list(series) == ["sst"] and months(series) == MONTHS


@pytest.mark.parametrize("name", ["a.nc", "a.mat", "a.npy", "a.xlsx", "absent.csv"])
def test_broken_files_are_refused_by_name(tmp_path, name):
    if name != "absent.csv":
        (tmp_path / name).write_bytes(b"PK\x03\x04 cut short")
    with pytest.raises(InputError, match=name):
        read_series(tmp_path / name)


@given(st.sampled_from([-9.99, -99, -99.9, -99.99, -999, -9999, 99.99, 999.9, 1e20, -1e34]))
def test_codes_are_missing(code):
    values = np.append(VALUES, code).astype(np.float32)
    assert np.isnan(without_codes(values)).tolist() == [False] * 72 + [True]


@pytest.mark.parametrize(
    "values",
    [
        [1003.2, 999.9, 1011.0, 999.0],
        [*range(60, 99), *[99.9] * 20],
        [-130, -99, 20, 140],
        [*range(-8, 25), -9.9],
        [0, 12, 850, 999],
        [1.1e22, 1.4e22, 1.2e22],
    ],
)
def test_plausible_values_are_data(values):
    np.testing.assert_array_equal(without_codes(np.array(values)), values)


@pytest.mark.parametrize(
    ("file", "name", "count", "span", "ends"),
    [
        ("nina34.data", "nina34", 867, ["1950-01", "2022-03"], [24.55, 26.28]),
        ("oni.ascii.txt", "ANOM", 900, ["1950-01", "2024-12"], [-1.53, -0.53]),
        ("ersst5.nino.mth.91-20.ascii", "NINO3.4_ANOM", 861, ["1950-01", "2021-09"], [-1.99, -0.5]),
        ("XRO_indices_oras5.nc", "Nino34", 552, ["1979-01", "2024-12"], [-0.1423, -0.7938]),
        ("kaplan_pacific_monthly.nc", "sst", 1906, ["1856-01", "2014-10"], [-0.377, 0.4057]),
        ("sst_ndjfm_anom.nc", "sst", 50, ["1963-01", "2012-01"], [0.4318, np.nan]),
    ],
)
def test_observed_series(reference_data, file, name, count, span, ends):
    series = read_series(reference_data / "enso" / file)
    assert months(series)[:: count - 1] == span and series.sizes["time"] == count
    np.testing.assert_allclose(series[name].values.ravel()[[0, -1]], ends, atol=1e-4)
    assert all(each.dtype == np.float64 and abs(each).max() < 100 for each in series.values())
