"""Other systems than Lorenz-96, and statistics from files."""

import numpy as np
import pytest
import xarray as xr

import statclosure
from statclosure import InputError, RandomDesign, ResponseClosure, ResponseData, ResponseFiles
from statclosure.io.netcdf import write_netcdf
from statclosure.solvers.time_scales import estimate_time_scales
from statclosure.systems import Lorenz96, QuadraticSystem, Triad
from statclosure.systems.descriptions import from_description

pytestmark = pytest.mark.filterwarnings("ignore::statclosure.ExtrapolationWarning")
TINY = {"members": 64, "test_members": 64}


def trained(data, epochs=2, **options):
    model = ResponseClosure.from_data(data, **options)
    statclosure.fit(model, data, max_epochs=epochs, save_every=100, enable_progress_bar=False)
    return model


@pytest.mark.parametrize("unit", [1e-3, 1.0, 1e5])
def test_time_scales_follow_the_unit_of_time(unit):
    ring = Lorenz96(12).describe()
    ring["quadratic"][1] = [weight / unit for weight in ring["quadratic"][1]]
    system = from_description(ring | {"forcing": 8 / unit, "damping": 1 / unit})
    assert np.array(estimate_time_scales(system)) / unit == pytest.approx([0.05, 0.025, 20])


def test_a_system_with_no_equilibrium_is_named():
    with pytest.raises(InputError, match="blows up from a random start"):
        ResponseData(QuadraticSystem(size=1, quadratic=[[[1.0]]], forcing=1))


def test_a_large_uneven_system_is_closed_on_its_leading_eofs():
    system = Lorenz96(30, forcing=np.linspace(6, 10, 30))
    data = ResponseData(system, RandomDesign(8, 2, 2, duration=0.5), **TINY, spin_up=5.0)
    model = trained(data)
    assert (model.mean_modes, model.modes) == (list(range(8)), list(range(14)))
    assert (
        statclosure.evaluate(model, data.split("test"), baselines=False)["variance_rms_error"] < 0.3
    )
    for refused in ({"forcing": 8.0}, {"mean_scale": 0.5}):
        with pytest.raises(InputError, match=r"would be dropped\. Its mean_modes are the EOFs"):
            model.predict([1.0], **refused)


def test_data_that_the_chosen_modes_cannot_hold_are_refused():
    data = ResponseData(Triad(), RandomDesign(2, 1, 1, duration=1), **TINY, spin_up=5.0)
    with pytest.raises(InputError, match="forcing varies by site"):
        ResponseClosure.from_data(data, mean_modes=[0])


@pytest.mark.parametrize(
    ("kept", "modes", "predicted"),
    [
        (["mean"], [], {"mean"}),
        (["mean", "energy"], [], {"mean", "energy"}),
        (["mean", "variance"], [7, 8], {"mean", "variance"}),
    ],
)
def test_training_uses_whatever_quantities_a_file_has(small_data, tmp_path, kept, modes, predicted):
    inputs = ["forcing", "damping", "mean_scale", "variance_scale"]
    file = small_data.statistics.sel(mode=[7, 8])[[*inputs, *kept]].drop_vars(["split", "scenario"])
    write_netcdf(file.transpose("time", ...), tmp_path / "other.nc")
    data = ResponseFiles(Lorenz96(), tmp_path / "other.nc", step=0.025, spin_up=5.0, batch_size=5)
    model = trained(data, 40, hidden=16)
    assert model.known_modes == modes
    assert {"mean", "variance", "energy"} & set(model.predict([0, 1], 8.5)) == predicted
    assert model.equilibrium.mean[0] == pytest.approx(2.342, abs=0.02)
    after, before = (
        statclosure.evaluate(x, data.split("training"), baselines=False)["mean_response_error"]
        for x in (model, ResponseClosure(**model.hparams))
    )
    assert after < before / 2


def test_the_two_published_files_alone_predict_the_other_two(reference_data):
    folder, names = (
        reference_data / "lorenz96",
        ["l96_nt1_fpert_F8amp1.mat", "l96_nt1_upert_F8amp1.mat"],
    )
    data = ResponseFiles(Lorenz96(), folder, names, step=0.025, spin_up=20.0)
    model = trained(data, 400, step=0.05, hidden=32, weight_decay=0.5)
    for name in ("peri", "ramp1"):
        metrics = statclosure.evaluate(model, folder / f"l96_nt1_{name}_F8df1.mat", baselines=False)
        assert metrics["mean_response_error"] <= 0.06


@pytest.mark.parametrize(
    ("change", "system", "message"),
    [
        (lambda x: x, Lorenz96(20), "40 sites, but Lorenz96 has 20"),
        (lambda x: x.drop_vars("split").isel(scenario=[0, 1]), Lorenz96(), "too few"),
        (lambda x: x.isel(scenario=slice(18)), Lorenz96(), "No scenario has the split 'test'"),
        (lambda x: x[["mean"]], Lorenz96(), "at least one of forcing"),
        (lambda x: x.drop_dims("site"), Triad(), "mean needs the dimension 'site'"),
        (
            lambda x: x[["forcing", "mean", "energy"]].assign(energy=x["energy"] / 40),
            Lorenz96(),
            "half the sum",
        ),
    ],
)
def test_unusable_files_are_refused(small_data, tmp_path, change, system, message):
    write_netcdf(change(small_data.statistics), tmp_path / "other.nc")
    with pytest.raises(InputError, match=message):
        ResponseFiles(system, tmp_path / "other.nc", step=0.025, spin_up=5.0)


def test_a_folder_of_files_is_joined(small_data, tmp_path):
    whole = small_data.statistics
    write_netcdf(whole.isel(scenario=slice(10)), tmp_path / "a.nc")
    write_netcdf(whole.isel(scenario=slice(10, None)), tmp_path / "b.nc")
    joined = ResponseFiles(Lorenz96(), tmp_path, step=0.025, spin_up=5.0).statistics
    xr.testing.assert_equal(
        joined["variance"].drop_vars("scenario"), whole["variance"].drop_vars("scenario")
    )
