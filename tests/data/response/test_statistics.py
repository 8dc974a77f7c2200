import numpy as np
import pytest
import scipy.io
import xarray as xr

from statclosure import InputError, read_statistics
from statclosure.io.netcdf import write_netcdf


@pytest.mark.parametrize(
    ("name", "runs", "end", "forcing", "mean_scale"),
    [
        ("fpert_F8amp1", 21, 5, (7, 9), (1, 1)),
        ("upert_F8amp1", 21, 5, (8, 8), (0, 2)),
        ("peri_F8df1", 1, 50, (7.2, 8.8), (1, 1)),
        ("ramp1_F8df1", 1, 50, (8, 8.8), (1, 1)),
    ],
)
def test_the_published_files_read(reference_data, name, runs, end, forcing, mean_scale):
    statistics = read_statistics(reference_data / "lorenz96" / f"l96_nt1_{name}.mat")
    assert dict(statistics.sizes) == {"scenario": runs, "time": 1000 * end + 1}
    for values, span in ((statistics["forcing"], forcing), (statistics["mean_scale"], mean_scale)):
        assert (float(values.min()), float(values.max())) == pytest.approx(span, abs=0.01)
    assert statistics["equilibrium_mean"] == pytest.approx(2.34228, abs=1e-5)
    assert statistics["equilibrium_energy"] == pytest.approx(374.62, abs=0.01)


def test_a_dataset_describes_itself_and_reads_back(small_data, tmp_path):
    write_netcdf(small_data.statistics, tmp_path / "data.nc")
    back = read_statistics(tmp_path / "data.nc")
    xr.testing.assert_identical(back, small_data.statistics)
    assert all({"long_name", "units"} <= back[name].attrs.keys() for name in back.data_vars)


def minimal():
    return xr.Dataset({"mean": (("time", "scenario"), [[1.0], [2.0]])}, {"time": [0.0, 1.0]})


@pytest.mark.parametrize(
    ("dataset", "message"),
    [
        (minimal().assign_attrs(statclosure_format=2), "format version 2"),
        (minimal().rename(mean="average"), "need the variable 'mean', but there is average"),
        (minimal().rename(time="t"), "'time' coordinate is needed"),
        (minimal().where(lambda x: x < 2), "mean is NaN at time index 1"),
        (minimal().assign(energy=("run", [1.0])), "energy has dimensions"),
    ],
)
def test_a_wrong_layout_is_refused_with_the_file_named(tmp_path, dataset, message):
    write_netcdf(dataset, tmp_path / "bad.nc")
    with pytest.raises(InputError, match=f"bad.nc: .*{message}"):
        read_statistics(tmp_path / "bad.nc")


def test_other_matlab_files_are_refused(tmp_path):
    path, row = tmp_path / "run.mat", np.arange(1.0, 5)
    scipy.io.savemat(path, {"TT": row, "FF": row, "MEAN": row})
    with pytest.raises(InputError, match="ENE not found; the file holds TT, FF, MEAN"):
        read_statistics(path)
    scipy.io.savemat(path, {"TT": row, "FF": row, "MEAN": row, "ENE": row[:2]})
    with pytest.raises(InputError, match=r"ENE has shape \(1, 2\), but TT has 4 times"):
        read_statistics(path)
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(InputError, match="damaged or cut short"):
        read_statistics(path)
