import numpy as np
import pytest
import xarray as xr

from statclosure import read_series
from statclosure.errors import InputError
from statclosure.io.netcdf import read_netcdf, write_netcdf

SAMPLE = xr.Dataset(
    {"forcing": (("scenario", "time"), [[8.0, 8.5], [7.0, 7.25]])},
    {"scenario": ["été", "b"], "time": ("time", [0.0, 30.0], {"units": "days since 2000-01-01"})},
)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "é x.nc"


@pytest.mark.parametrize("engine", ["h5netcdf", "netcdf4", "scipy"])
def test_both_formats_are_read_and_times_stay_numbers(path, engine):
    SAMPLE.to_netcdf(path, engine=engine)
    xr.testing.assert_equal(read_netcdf(path), SAMPLE)


def test_packed_values_are_unpacked_and_not_packed_again(path):
    packing = {"dtype": "int16", "scale_factor": 0.25, "_FillValue": -1}
    SAMPLE.to_netcdf(path, engine="h5netcdf", encoding={"forcing": packing})
    dataset = read_netcdf(path)
    dataset["forcing"].values += 0.01
    write_netcdf(dataset, path)
    np.testing.assert_allclose(read_netcdf(path)["forcing"], SAMPLE["forcing"] + 0.01)


@pytest.mark.parametrize(
    ("code", "attributes"), [(-99.99, {"missing_value": -99.99}), (9.969209968386869e36, {})]
)
def test_missing_values_become_nan(path, code, attributes):
    xr.Dataset({"x": ("time", [1.0, code], attributes)}).to_netcdf(path, engine="scipy")
    np.testing.assert_array_equal(read_netcdf(path)["x"], [1, np.nan])


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
@pytest.mark.parametrize("end", [30, -9])
def test_a_file_cut_short_is_refused(path, engine, end):
    SAMPLE.to_netcdf(path, engine=engine)
    path.write_bytes(path.read_bytes()[:end])
    with pytest.raises(InputError, match=r"é x\.nc: .*cut short"):
        read_netcdf(path)


def test_text_is_refused(path):
    path.write_text("time,forcing\n")
    with pytest.raises(InputError, match="not a netCDF"):
        read_netcdf(path)


@pytest.mark.parametrize(
    ("stored", "attributes", "first"),
    [
        (np.int16([100, -32767]), {"scale_factor": 0.01, "add_offset": 15.0}, 16),
        (np.int32([7, -2147483647]), {}, 7),
        (np.int16([100, 32000]), {"scale_factor": 0.01, "valid_range": np.int16([0, 5000])}, 1),
        (np.int16([4500, 4600]), {"scale_factor": 0.01, "valid_range": np.float32([-2, 45])}, 45),
        (np.float32([-1.8, -500]), {"valid_min": -1.8}, -1.8),
    ],
)
def test_values_that_cf_calls_missing_become_nan(path, stored, attributes, first):
    xr.Dataset({"x": ("time", stored, attributes)}).to_netcdf(path, engine="scipy")
    np.testing.assert_allclose(read_netcdf(path)["x"], [first, np.nan], rtol=1e-6)


def first_time(path, units, **bounds):
    clock = ("time", [31.0, 60.0, 91.0], {"units": units} | dict.fromkeys(bounds, "bounds"))
    xr.Dataset({"x": ("time", [1.0, 2, 4]), **bounds}, {"time": clock}).to_netcdf(path)
    return read_series(path, gaps="split")["time"].values[0]


def test_a_mean_that_is_dated_at_its_end_takes_its_beginning(path):
    edges = ("time", "side"), [[0.0, 31], [31, 60], [60, 91]]
    assert first_time(path, "days since 2000-01-01", bounds=edges) == np.datetime64("2000-01-01")


@pytest.mark.parametrize("origin", ["2000-01-01 12", "2000-01-01T12Z", "2000-01-01  12:00:00"])
def test_the_hour_of_an_origin_is_kept(path, origin):
    assert first_time(path, f"days since {origin}") == np.datetime64("2000-02-01T12")


@pytest.mark.parametrize("origin", ["2000/06/15", "01-JAN-1950", "20000101"])
def test_an_origin_in_another_spelling_is_refused(path, origin):
    with pytest.raises(InputError, match="YYYY-MM-DD"):
        first_time(path, f"days since {origin}")
