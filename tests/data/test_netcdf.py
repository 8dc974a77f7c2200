import numpy as np
import pytest
import xarray as xr

from statclosure.data.netcdf import read_netcdf, write_netcdf
from statclosure.errors import InputError

SAMPLE = xr.Dataset(
    {"forcing": (("scenario", "time"), [[8.0, 8.5], [7.0, 7.25]])},
    {"scenario": ["été", "b"], "time": ("time", [0.0, 30.0], {"units": "days since 2000-01-01"})},
)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "é x.nc"


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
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
