"""Results read back as inputs mean what they meant."""

import numpy as np
import pytest
import xarray as xr

import statclosure
from statclosure import InputError, RandomDesign, ResponseData, ResponseFiles
from statclosure.data.response.scenario_files import read_response, read_scenarios
from statclosure.data.response.scenarios import as_scenarios
from statclosure.io.netcdf import write_netcdf
from statclosure.io.results import write_result
from statclosure.systems import Lorenz96, QuadraticSystem, Triad

TIME, X = np.linspace(0, 1, 21), 2 * np.pi * np.arange(40) / 40


@pytest.fixture(scope="module")
def model():
    return statclosure.load("l96_inhomogeneous")


@pytest.fixture(scope="module")
def waves(model):
    return model.predict(TIME, 8.3 + np.sin(2 * X), 1 + 0.2 * np.cos(X), mean_scale=0.9)


def error(model, reference):
    return statclosure.evaluate(model, reference, baselines=False)["mean_response_error"]


def test_sites_are_matched_by_their_labels(model, waves, tmp_path):
    backward = waves.isel(site=slice(None, None, -1)).assign(note=("site", ["text"] * 40))
    assert error(model, backward) < 1e-4
    found = model.infer_forcing(backward.drop_vars("note"), iterations=15)
    assert np.corrcoef(found["forcing"][8], waves["forcing"][8])[0, 1] > 0.99
    write_netcdf(
        xr.concat([backward] * 3, "scenario", data_vars=["mean", "variance", "energy"]),
        tmp_path / "a.nc",
    )
    read = ResponseFiles(Lorenz96(), tmp_path / "a.nc", step=0.025, spin_up=5.0).statistics
    np.testing.assert_array_equal(read["mean"][0], waves["mean"])

    named = xr.DataArray([3, 1, 2], coords={"site": ["u3", "u1", "u2"]})
    assert as_scenarios(Triad(), TIME, named).forcing.values.flatten().tolist() == [1, 2, 3]
    with pytest.raises(InputError, match="has the sites x, y, z, but Triad has u1, u2, u3"):
        as_scenarios(Triad(), TIME, named.assign_coords(site=list("xyz")))


def test_a_table_keeps_sites_and_scales(model, waves, tmp_path):
    write_result(waves, tmp_path / "waves.csv")
    again = model.predict(**read_scenarios(tmp_path / "waves.csv"))
    np.testing.assert_allclose(again["mean"], waves["mean"], atol=1e-5)
    np.testing.assert_allclose(read_response(tmp_path / "waves.csv")["mean"], waves["mean"])


def test_a_result_remembers_its_start_and_what_it_lost(bundled):
    assert error(bundled, bundled.predict([1, 2, 3], 8.5)) < 1e-4
    forcing = xr.DataArray(8 + np.sin(2 * np.pi * TIME), coords={"time": TIME})
    with pytest.raises(InputError, match="too few times to hold the forcing"):
        error(bundled, bundled.predict([0, 0.5, 1], forcing))
    with pytest.raises(InputError, match="must say what was changed"):
        error(bundled, bundled.predict(TIME, 8.5)[["mean"]])


def test_the_inverse_never_drops_a_wave_in_silence(bundled, waves):
    with pytest.warns(UserWarning, match=r"outside this model's mean modes \[0\]"):
        found = bundled.infer_forcing(waves[["mean", "mean_scale"]], iterations=10)
    assert found["unresolved"] > 0.5


def test_modes_may_be_floats_or_a_single_one(bundled):
    planted = bundled.predict(TIME, 8.5)
    assert error(bundled, planted.assign_coords(mode=np.arange(6.0, 13))) < 1e-4
    found = bundled.infer_forcing(planted["variance"].sel(mode=8), iterations=20)
    assert found["forcing"][5] == pytest.approx(8.5, abs=0.1)


def test_statistics_of_another_system_are_pointed_out(small_data, tmp_path):
    write_netcdf(small_data.statistics, tmp_path / "eight.nc")
    with pytest.warns(UserWarning, match="other equations or parameters"):
        ResponseFiles(Lorenz96(forcing=10), tmp_path / "eight.nc", step=0.025, spin_up=5.0)


@pytest.mark.parametrize(
    ("system", "change", "message"),
    [
        (Lorenz96(4, noise=1), [1, 0, 0, 0], "forcing_change is one number"),
        (QuadraticSystem(linear=-np.eye(2), noise=[1, 0], variables="ab"), 1, "Variable b never"),
    ],
)
def test_a_design_that_cannot_work_is_refused_before_it_is_run(system, change, message):
    design = RandomDesign(2, 1, 1, forcing_change=change)
    with pytest.raises(InputError, match=message):
        ResponseData(system, design, members=32, test_members=32).split("test")
