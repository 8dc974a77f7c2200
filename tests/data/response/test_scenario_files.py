import numpy as np
import pytest
import xarray as xr

from statclosure.data.response.scenario_files import read_scenarios
from statclosure.errors import InputError

SAMPLE = xr.Dataset(
    {
        "forcing": (("time", "scenario"), [[8, 7], [9, 6], [9, 5]]),
        "mean_scale": ("scenario", [1, 2]),
    },
    {"scenario": ["up", "down"], "time": [0.0, 1.0, 2.0]},
)


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "scenarios"  # The content tells the format.
        if isinstance(content, str):
            path.write_text(content)
        else:
            content.to_netcdf(path, engine="h5netcdf")
        return read_scenarios(path)

    return read


def test_a_table(read):
    arguments = read("damping,Time (s),forcing\n1,0,8\n1.5,2,9\n")
    assert {name: values.values.tolist() for name, values in arguments.items()} == {
        "time": [0, 2],
        "forcing": [8, 9],
        "damping": [1, 1.5],
    }


def test_netcdf_goes_by_the_names_of_dimensions(read):
    arguments = read(SAMPLE)
    assert arguments["forcing"].values.tolist() == [[8, 9, 9], [7, 6, 5]]
    assert arguments["mean_scale"].sel(scenario="down") == 2


@pytest.mark.parametrize(
    "content", ["time,forcing,dampng\n0,8,1\n", SAMPLE.assign(dampng=SAMPLE["forcing"])]
)
def test_a_mistyped_name_is_not_dropped_in_silence(read, content):
    with pytest.warns(UserWarning, match=r"'dampng' is not used\. Did you mean damping\?"):
        assert "damping" not in read(content)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("time,forcing\n0,8\n\n0,9\n", "0 at line 4 follows 0. Sort the rows"),
        ("scenario,time,forcing\na,0,8\na,1,8\nb,0,9\n", "give several as netCDF"),
        (SAMPLE.assign_coords(time=[0, 2, 1]), "1 at index 2 follows 2"),
        (SAMPLE.drop_vars("time"), "a 'time' coordinate is needed"),
        (SAMPLE.rename(scenario="run"), "it may have only"),
        (SAMPLE[["forcing"]].rename(forcing="F"), "the file holds F"),
        (SAMPLE.assign(mean_scale=("scenario", [1, np.nan])), "NaN at scenario index 1"),
    ],
)
def test_refusals(read, content, cause):
    with pytest.raises(InputError, match=f"scenarios: .*{cause}"):
        read(content)


def test_a_published_file_gives_its_forcing(reference_data):
    arguments = read_scenarios(reference_data / "lorenz96" / "l96_nt1_ramp1_F8df1.mat")
    assert arguments["forcing"].values[0, 0] == pytest.approx(8, abs=0.05)
    assert arguments["forcing"].sizes["time"] == arguments["time"].size


def test_headings_may_be_written_as_words(tmp_path):
    (tmp_path / "f.csv").write_text("Time,Forcing 1,Forcing 0,Mean scale\n0,9,8,0.5\n1,7,6,0.5\n")
    inputs = read_scenarios(tmp_path / "f.csv")
    assert inputs["forcing"].sel(site=0).values.tolist() == [8, 6]
    assert inputs["mean_scale"] == 0.5
