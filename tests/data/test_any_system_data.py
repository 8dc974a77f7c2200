import numpy as np
import pytest
import torch
import xarray as xr

import statclosure
from statclosure import InputError, monte_carlo
from statclosure.systems import DoubleWell, Lorenz96, System

QUICK = {"members": 64, "step": 0.1, "spin_up": 5}


def relaxing(rate=lambda u, c: c["level"] - c["speed"] * u):
    return System(rate, noise=1.0, variables=["x"], controls={"level": 0.0, "speed": 1.0})


def test_monte_carlo_gives_the_response_of_ornstein_uhlenbeck():
    time, speed = np.array([0, 0.5, 2]), xr.DataArray([1, 2], {"scenario": ["same", "fast"]})
    truth = monte_carlo(
        relaxing(), time, controls={"level": 1, "speed": speed}, step=0.1, spin_up=6
    )
    fading = np.exp(-speed * truth["time"])
    exact = {"mean": (1 - fading) / speed, "variance": (fading**2 + (1 - fading**2) / speed) / 2}
    for name, values in exact.items():
        assert (abs(truth[name] - values) < 4 * truth[f"{name}_error"]).all()
    assert truth["speed"].dims == ("scenario", "time")
    assert (truth["speed"] == speed).all()


def test_a_quadratic_systems_controls_are_its_forcing_and_damping():
    options = QUICK | {"step": 0.02}
    named = monte_carlo(Lorenz96(5), [0, 1], controls={"forcing": 9}, **options)
    xr.testing.assert_identical(named, monte_carlo(Lorenz96(5), [0, 1], 9, **options))
    with pytest.raises(InputError, match="forcing is given both"):
        monte_carlo(Lorenz96(5), [0, 1], 8, controls={"forcing": 9})


@pytest.mark.parametrize(
    ("system", "arguments", "message"),
    [
        (DoubleWell(), {"forcing": 1}, "DoubleWell has no control 'forcing'.*tilt"),
        (DoubleWell(), {"controls": {"tlit": 1}}, "Did you mean tilt"),
        (DoubleWell(), {"controls": 1}, "must map names"),
        (DoubleWell(tilt=lambda t: t), {}, "own tilt defines its equilibrium"),
        (System(lambda u, c: -u, size=1, controls={"mean": 0}), {}, "has its own 'mean'"),
    ],
)
def test_monte_carlo_refuses(system, arguments, message):
    with pytest.raises(InputError, match=message):
        monte_carlo(system, [0, 1], **arguments)


def test_shards_of_other_code_are_not_used(tmp_path):
    def interrupted(u, c):
        if c["level"] == 3:
            raise KeyboardInterrupt
        return 5 - u

    options = QUICK | {"time": [0, 1], "controls": {"level": 3}}
    with pytest.raises(KeyboardInterrupt):
        monte_carlo(relaxing(interrupted), shards=tmp_path, **options)
    assert list(tmp_path.iterdir())
    resumed = monte_carlo(relaxing(), shards=tmp_path, **options)
    xr.testing.assert_identical(resumed, monte_carlo(relaxing(), **options))


def test_a_network_as_rate_is_simulated_without_gradients():
    class Network(torch.nn.Linear):
        def forward(self, u, c):
            return super().forward(u).tanh() - u

    system = System(Network(2, 2), noise=1.0, size=2)
    assert monte_carlo(system, [0, 1], members=32)["mean"].shape == (2, 2)
    options = {"duration": 15, "interval": 0.1, "members": 2, "spin_up": 2}
    assert statclosure.ObservedData(system, **options).samples
    assert statclosure.TrajectoryData(system, **options).validation.sizes["time"] == 150


def test_a_multilayer_model_recovers_the_variance_of_a_system():
    data = statclosure.ObservedData(relaxing(), duration=400, interval=0.2, spin_up=5)
    model = statclosure.MultilayerClosure.from_data(data)
    statclosure.fit(model, data)
    assert float(model.simulate(2000, 0.2)["state"].var()) == pytest.approx(0.5, rel=0.15)


@pytest.mark.parametrize(
    ("family", "data"),
    [
        ("ResponseClosure", "ResponseData"),
        ("HistoryClosure", "ResponseData"),
        ("ManifoldClosure", "TrajectoryData"),
        ("SlowFastClosure", "TrajectoryData"),
        ("StochasticManifoldClosure", "OnsetData"),
    ],
)
def test_a_family_that_needs_quadratic_equations_names_the_emulator(family, data):
    data = getattr(statclosure, data)(DoubleWell())
    with pytest.raises(InputError, match=f"{family} needs a QuadraticSystem.*ResponseEmulator"):
        getattr(statclosure, family).from_data(data)


def test_so_do_its_data_and_its_constructor():
    well = DoubleWell()
    for use in (
        lambda: statclosure.ResponseData(well).split("test"),
        lambda: statclosure.OnsetData(well).split("test"),
        lambda: statclosure.ManifoldClosure(well.describe(), 1, 0.1, 1.0),
        lambda: statclosure.StochasticManifoldClosure(well, 0.1),
    ):
        with pytest.raises(InputError, match=r"QuadraticSystem.*ResponseRuns\.simulate"):
            use()


def test_monte_carlo_gives_a_rate_in_torch_one_axis_of_members():
    system = System(lambda u, c: -torch.stack([u[:, 0].erf(), u[:, 1]], dim=1), noise=1.0, size=2)
    found = monte_carlo(system, [0, 0.1], members=512, step=0.05, spin_up=5)
    assert float(found["variance"][-1].min()) == pytest.approx(0.5, abs=0.1)
