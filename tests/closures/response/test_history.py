import numpy as np
import pytest
import torch
import xarray as xr

import statclosure
from statclosure import GridDesign, HistoryClosure, InputError, ResponseData
from statclosure.closures.response.history_rollout import true_fluxes
from statclosure.data.response.response_module import as_tensors
from statclosure.data.response.scenarios import scenarios_of
from statclosure.systems import Lorenz96

SMALL = {
    "modes": range(6, 13),
    "history": 10,
    "hidden": 8,
    "training_members": 50,
    "history_members": 256,
}


def make_data(**design):
    design = GridDesign(
        **{"scales": (0.6, 1.4), "duration": 0.4, "validation": 2, "test": 2} | design
    )
    sizes = {"members": 256, "test_members": 256, "kept_members": 2, "step": 0.01, "spin_up": 5.0}
    return ResponseData(Lorenz96(), design, **sizes, window=16, stride=5, batch_size=32)


@pytest.fixture(scope="module")
def data():
    return make_data()


@pytest.mark.parametrize(("wavenumbers", "runs"), [((), 180), ((1, 2, 3), 576)])
def test_the_design_has_the_scenarios_of_section_4_1(bundled, wavenumbers, runs):
    table = GridDesign(wavenumbers=wavenumbers).scenarios(bundled.system, bundled.equilibrium, 0)
    training = table.isel(scenario=table["split"] == "training")
    starts = np.stack([training[name] for name in ("mean_scale", "variance_scale")], axis=1)
    rows = np.hstack([starts, training["forcing"][:, 0], training["damping"][:, 0]])
    assert len(np.unique(rows.round(9), axis=0)) == runs
    assert training.sizes["time"] == 201


def test_the_fluxes_taken_from_a_history_are_the_true_ones():
    """Against the nonlinear terms themselves, averaged over the same members."""
    data = make_data(forcing_changes=(1.0,), duration=0.05)
    data.kept_members, data.window = 256, None
    model = HistoryClosure.from_data(data, modes=range(6, 13), history=2)
    run = data.split("training").isel(scenario=[1])
    drive = model.drive(scenarios_of(run, data.system)[0], 5)
    *_, variance_flux = true_fluxes(model.equations, 0.01, model._reduce(as_tensors(run)), drive)

    fluctuation = torch.tensor(run["fluctuation"].values[0])
    nonlinear = data.system.quadratic(fluctuation, fluctuation)
    waves, pushes = (torch.fft.rfft(x) / 40 for x in (fluctuation, nonlinear))
    flux = (
        2 * (waves.conj() * pushes).real.mean(dim=0)[:, 6:13] / model.equations.equilibrium_variance
    )
    expected = (flux[1:] + flux[:-1]) / 2 + model.equations.equilibrium_growth
    assert (variance_flux[0] - expected).norm() < 0.1 * expected.norm()


@pytest.mark.parametrize("kind", ["ensemble", "variance", "direct"])
def test_each_closure_learns_and_continues_its_history(data, kind, tmp_path):
    model = HistoryClosure.from_data(data, fluctuations=kind, learning_rate=0.01, **SMALL)
    history = statclosure.fit(model, data, max_epochs=20, enable_progress_bar=False)
    assert history["training_loss"].iloc[-1] < 0.9 * history["training_loss"].iloc[0]

    model.save(tmp_path / "model.ckpt")
    time, members = np.linspace(0, 0.15, 16), None if kind == "variance" else 256
    response = model.predict(time, 8.5, mean_scale=0.7, members=members)
    again = statclosure.load(tmp_path / "model.ckpt").predict(
        time, 8.5, mean_scale=0.7, members=members
    )
    xr.testing.assert_identical(response, again)
    # Monte Carlo hands over at t=0.1, with no jump in the slope of the mean.
    slope = response["mean"][:, 0].diff("time").values
    assert abs(slope[10:] - slope[9]).max() < 0.25 * slope[9]


def test_split_3_10_leaves_an_ensemble_its_sampling_error(data):
    model = HistoryClosure.from_data(data, **SMALL)
    response = model.predict([0.1, 0.3], members=20)
    amplitude = abs(np.fft.rfft(response["fluctuation"])[..., 8])
    gain = amplitude[:, 1] / amplitude[:, 0]
    assert gain.std() < 0.02 * gain.mean()


def test_waves_get_a_network_of_their_own():
    data = make_data(wavenumbers=(2,), scales=(1.0,))
    model = HistoryClosure.from_data(data, **SMALL)
    statclosure.fit(model, data, max_epochs=1, enable_progress_bar=False)
    assert model.mean_modes == [0, 2]
    assert [network.read_out.out_features for network in model.mean_fluxes] == [1, 2]
    wave = np.sin(2 * np.pi * 2 * np.arange(40) / 40)
    assert model.predict([0.2], 8 + 1.5 * wave)["mean"].values[0] @ wave / 20 == pytest.approx(
        0.25, abs=0.1
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"history": 15}, "windows of over 16 times"),
        ({"step": 0.02}, "every step"),
        ({"fluctuations": "varience"}, "Did you mean variance"),
    ],
)
def test_wrong_options_are_refused(data, options, message):
    with pytest.raises(InputError, match=message):
        HistoryClosure.from_data(data, **SMALL | options)
