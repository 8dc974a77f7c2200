import numpy as np
import pytest
import torch

import statclosure
from statclosure import InputError, integrate
from statclosure.closures.manifold.fourier import FourierEquations, ReducedWaves, has_fourier_modes
from statclosure.closures.manifold.modal import ModalEquations
from statclosure.closures.manifold.parameterizations import LeadingInteraction
from statclosure.closures.manifold.reduced import ReducedSystem
from statclosure.systems import PeriodicSystem

X = torch.arange(64).double() * 2 * np.pi / 64


class Burgers(PeriodicSystem):
    """u_t = 0.5 u_xx - u u_x, shaken in its two longest waves."""

    def __init__(self, shaking=0.0):
        waves = torch.stack([f(k * X) for k in (1, 2) for f in (torch.sin, torch.cos)], dim=1)
        super().__init__(
            lambda k: -0.5 * k**2, lambda k: -0.5j * k, points=64, noise=shaking * waves
        )


@pytest.mark.parametrize("method", ["etdrk4", "ifrk4"])
def test_burgers_follows_the_solution_of_cole_and_hopf(method):
    def exact(time):
        return np.exp(-time / 2) * X.sin() / (2 + np.exp(-time / 2) * X.cos())

    end = integrate(Burgers(), exact(0), [0, 1], 0.02, method=method)[-1]
    torch.testing.assert_close(end, exact(1), atol=1e-7, rtol=0)


def test_a_soliton_of_korteweg_and_de_vries_keeps_its_shape():
    system = PeriodicSystem(lambda k: 1j * k**3, lambda k: -3j * k, length=40, points=128)
    x = torch.arange(128).double() * 40 / 128 - 20
    end = integrate(system, 0.5 / (x / 2).cosh() ** 2, [0, 1], 0.01)[-1]
    torch.testing.assert_close(end, 0.5 / ((x - 1) / 2).cosh() ** 2, atol=1e-5, rtol=0)


def test_a_users_equation_is_closed_in_fourier_modes_and_loads_without_its_code(tmp_path):
    times = {"interval": 0.2, "step": 0.05, "spin_up": 5, "duration": 100}
    data = statclosure.TrajectoryData(Burgers(shaking=0.5), windows=1, members=8, **times)
    model = statclosure.ManifoldClosure.from_data(data, resolved=3, refinements=0)
    statclosure.fit(model, data, enable_progress_bar=False)
    model.save(tmp_path / "burgers.ckpt")
    loaded = statclosure.load(tmp_path / "burgers.ckpt")
    assert type(loaded.system) is PeriodicSystem and isinstance(loaded.reduced(), ReducedWaves)
    runs = loaded.simulate(100, 0.2, members=16)["state"], data.validation["state"]
    ours, true = (np.square(abs(np.fft.rfft(x)[..., 1:5])).mean(axis=(0, 1)) for x in runs)
    np.testing.assert_allclose(ours, true, rtol=0.3)


def test_complex_factors_give_the_closure_of_dense_eigenmodes():
    system = PeriodicSystem(
        lambda k: k**2 - k**4 + 2j * k**3, lambda k: 0.3 * k**2 - 0.5j * k, length=22, points=32
    )
    waves, dense = FourierEquations(system, 4), ModalEquations(system, torch.zeros(32), 9)
    tau, start = (
        torch.tensor(0.3).double(),
        system.random_states(2, torch.Generator().manual_seed(0)),
    )
    closures = (
        ReducedSystem(dense, LeadingInteraction.forms(dense, tau.expand(23))),
        ReducedWaves(waves, LeadingInteraction.forms(waves, tau.expand(4))),
    )
    first, *others = (
        each.lift(integrate(each, each.reduce(start), [0, 1], 0.05, backend=backend))
        for each in closures
        for backend in ("torch", "auto")
    )
    for other in others:
        torch.testing.assert_close(other, first)


@pytest.mark.parametrize("change", [{"quadratic": -1.0}, {"forcing": X.sin()}, {"noise": 0.1}])
def test_an_equation_that_leaves_rest_or_moves_its_mean_has_no_fourier_manifold(change):
    burgers = {"linear": lambda k: -(k**2), "quadratic": lambda k: -0.5j * k, "points": 64}
    assert not has_fourier_modes(PeriodicSystem(**burgers | change))


@pytest.mark.parametrize(
    ("linear", "message"),
    [
        ([1, 2], "each of the 5 wavenumbers"),
        (lambda k: 1 / k, "linear is inf at index 0"),
        (torch.nn.Parameter(torch.ones(5)), "cannot be trained"),
    ],
)
def test_a_wrong_factor_is_refused(linear, message):
    with pytest.raises(InputError, match=message):
        PeriodicSystem(linear, 0.0, points=8)
