import numpy as np
import pytest
import torch
import xarray as xr

import statclosure
from statclosure import InputError, monte_carlo
from statclosure.data.response import response_data
from statclosure.data.response.designs import RandomDesign
from statclosure.systems import Lorenz96, QuadraticSystem


@pytest.fixture(scope="module")
def lorenz96():
    forcing = xr.DataArray([8.0, 9.0], dims="scenario")
    return monte_carlo(Lorenz96(), np.arange(101) * 0.05, forcing, members=2048)


def test_the_equilibrium_is_the_published_one(lorenz96):
    assert lorenz96["equilibrium_mean"].values == pytest.approx(2.34228, rel=0.003)
    assert lorenz96["equilibrium_energy"] == pytest.approx(374.62, rel=0.003)
    spectrum = lorenz96["equilibrium_variance"].sel(mode=[0, *range(6, 13)]).values
    assert spectrum == pytest.approx([0.136, 0.422, 0.640, 0.781, 0.677, 0.545, 0.461, 0.404], 0.01)


def test_energy_obeys_its_budget(lorenz96):
    run = lorenz96.isel(scenario=1)
    work = (40 * run["forcing"] * run["mean"] - 2 * run["energy"]).cumulative_integrate("time")
    np.testing.assert_allclose(run["energy"] - run["energy"][0], work, atol=0.2)


def test_the_stated_sampling_error_is_the_real_one(lorenz96):
    still = lorenz96.isel(scenario=0)
    scatter = (still["variance"] - still["equilibrium_variance"]) / still["variance_error"]
    assert float(scatter.std()) == pytest.approx(1.07, abs=0.12)  # Student's t, 15 degrees


def test_a_linear_system_has_its_exact_response():
    rates, time = np.array([1.0, 2.0]), np.linspace(0, 2, 5)
    system = QuadraticSystem(linear=-np.diag(rates), forcing=2, noise=1, variables=["x", "y"])
    options = {"members": 20000, "spin_up": 6.0, "step": 0.05}
    run = monte_carlo(system, time, [3, 2], mean_scale=0.5, variance_scale=2, **options)
    decay = np.exp(-rates * time[:, None])
    np.testing.assert_allclose(run["mean"], (decay + [3, 2] * (1 - decay)) / rates, atol=0.03)
    np.testing.assert_allclose(run["variance"], (1 + decay**2) / (2 * rates), rtol=0.04)
    assert run["site"].values.tolist() == ["x", "y"]


def test_threads_do_not_change_the_statistics():
    runs = []
    for threads in (2, 1):
        torch.set_num_threads(threads)
        runs.append(monte_carlo(Lorenz96(8), [0, 1], mean_scale=[0, 1, 2], members=64, spin_up=5))
        assert torch.get_num_threads() == threads
    xr.testing.assert_allclose(*runs, rtol=1e-12)


@pytest.mark.parametrize(
    ("system", "members", "message"),
    [
        (Lorenz96(), 1e12, "GB of memory"),
        (Lorenz96(), 5, "at least 32"),
        (Lorenz96(forcing=0.1), 64, "comes to rest"),
        (Lorenz96(forcing=lambda t: 8 + t), 64, "must be one constant"),
    ],
)
def test_impossible_requests_are_refused(system, members, message):
    with pytest.raises(InputError, match=message):
        monte_carlo(system, [0, 1], members=members)


def test_splits_share_no_scenario_and_cover_the_design(small_data):
    splits = [small_data.split(name) for name in ("training", "validation", "test")]
    assert [split.sizes["scenario"] for split in splits] == [16, 4, 4]
    assert len(np.unique(small_data.statistics["forcing"], axis=0)) == 24
    served = torch.cat([batch["forcing"] for batch in small_data.train_dataloader()])[..., 0]
    np.testing.assert_array_equal(
        np.unique(served, axis=0), np.unique(splits[0]["forcing"], axis=0)
    )


def test_data_are_cached_by_their_settings(tmp_path, monkeypatch):
    calls = []
    run = response_data.run_scenarios
    monkeypatch.setattr(
        response_data, "run_scenarios", lambda *a, **k: calls.append(1) or run(*a, **k)
    )

    def statistics(forcing=8.0, **options):
        design = RandomDesign(training=2, validation=1, test=1, duration=0.2)
        options = {"members": 32, "test_members": 32, "spin_up": 3.0, "cache": tmp_path} | options
        return statclosure.ResponseData(Lorenz96(8, forcing=forcing), design, **options).statistics

    first = statistics()
    xr.testing.assert_equal(statistics(batch_size=1), first)
    assert len(calls) == 1
    (path,) = tmp_path.iterdir()
    path.write_bytes(path.read_bytes()[:999])
    xr.testing.assert_equal(statistics(), first)
    for change in ({"forcing": 9.0}, {"members": 48}, {"seed": 1}, {"step": 0.01}):
        assert not statistics(**change)["mean"].equals(first["mean"])
    assert len(calls) == 6
    with pytest.warns(UserWarning, match="could not be cached"):
        xr.testing.assert_equal(statistics(cache=path), first)
