import numpy as np
import pytest
import torch
import xarray as xr

from statclosure import InputError, continuation, integrate
from statclosure.analysis.steady import steady_state
from statclosure.systems import DoubleWell, Lorenz63, Lorenz96, QuadraticSystem, Schedule, System


def relaxing(rate=lambda u, c: c["level"] - u, **arguments):
    return System(rate, **{"size": 2, "controls": {"level": 0.0}} | arguments)


def lorenz(u, c):
    x, y, z = u.unbind(-1)
    return torch.stack([10 * (y - x), c["rho"] * x - y - x * z, x * y - 8 / 3 * z], dim=-1)


@pytest.mark.parametrize("method", ["rk4", "euler", "dopri5"])
@pytest.mark.parametrize("batch", [(), (3,), (2, 4)])
def test_a_system_with_lorenzs_rate_is_lorenz63(method, batch):
    system = System(lorenz, variables=["x", "y", "z"], controls={"rho": 28.0})
    start = Lorenz63().random_states(int(np.prod(batch)), torch.Generator()).reshape(*batch, 3)
    ours, theirs = (
        integrate(x, start, [0, 0.3, 0.555], method=method) for x in (system, Lorenz63())
    )
    torch.testing.assert_close(ours, theirs)


def test_controls_are_replaced_by_name_in_a_copy():
    system = relaxing(controls={"level": 1.0, "noise": [1, 2], "a.b": 3})
    driven = system.driven(level=Schedule([0, 1], [5, 6]))
    assert (system.controls["level"], driven.controls["level"], driven.controls["a.b"]) == (1, 5, 3)
    assert driven.controls["noise"].tolist() == [1, 2]
    assert Lorenz96(4).driven(forcing=[9] * 4).controls == {"forcing": 9.0, "damping": 1.0}
    with pytest.raises(InputError, match=r"no control 'levl'\. Did you mean level"):
        system.driven(levl=1)


def test_a_control_varies_in_time_in_any_form_or_by_member():
    ramps = [Schedule([0, 2], [0, 2]), xr.DataArray([0, 2], {"time": [0, 2]}), lambda t: t]
    for ramp in ramps:
        end = integrate(relaxing().driven(level=ramp), [0, 0], [0, 1])[-1]
        np.testing.assert_allclose(end, np.exp(-1))
    ends = integrate(relaxing().driven(level=[[1], [2], [3]]), [0, 0], [0, 1])[:, -1, 0]
    np.testing.assert_allclose(ends, np.array([1, 2, 3]) * (1 - np.exp(-1)))


@pytest.mark.parametrize("options", [{}, {"method": "dopri5", "adjoint": True}])
def test_a_module_and_a_control_get_their_gradients(options):
    class Decay(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.speed = torch.nn.Parameter(torch.tensor(0.7))

        def forward(self, u, c):
            return c["push"] - self.speed * u

    push = torch.zeros((), dtype=torch.float64, requires_grad=True)
    system = System(Decay(), size=1, controls={"push": push})
    integrate(system, [1.0], [0, 2], **options)[-1].sum().backward()
    (speed,) = system.parameters()
    assert float(speed.grad) == pytest.approx(-2 * np.exp(-1.4), rel=1e-4)
    assert float(push.grad) == pytest.approx((1 - np.exp(-1.4)) / 0.7, rel=1e-4)


@pytest.mark.parametrize("held", [torch.float32, torch.float64])
def test_a_rate_that_holds_a_matrix_serves_both_float_types(held):
    turn = torch.tensor([[0, 1], [-1, 0]], dtype=held)
    system = System(lambda u, c: u @ turn, size=2)
    for dtype in (torch.float64, torch.float32):
        end = integrate(system, torch.tensor([1, 0], dtype=dtype), [0, 1])[-1]
        assert end.dtype == dtype
        np.testing.assert_allclose(end, [np.cos(1), np.sin(1)], atol=1e-5)


def test_a_subclass_may_define_its_rate_and_noise_as_methods():
    class Still(System):
        def rate(self, u, c):
            return -u

        def noise(self, u, c):
            return u

    system = Still(size=1)
    assert integrate(system, [0.0], [0, 1])[-1] == 0
    assert float(integrate(system.without_noise(), [1.0], [0, 1])[-1]) == pytest.approx(np.exp(-1))


def test_a_quadratic_subclass_keeps_its_own_use_of_the_name_rate():
    class Decay(QuadraticSystem):
        def __init__(self):
            super().__init__(linear=[[-1.0]])
            self.register_buffer("rate", torch.ones(1))

    end = integrate(Decay(), [1.0], [0, 1], backend="torch")[-1]
    assert float(end) == pytest.approx(np.exp(-1))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"rate": None}, "rate must be a function"),
        ({"size": None}, "or their number as `size`"),
        ({"controls": ["level"]}, "must map names to values"),
        ({"controls": {"level": np.nan}}, "level is NaN"),
        ({"rate": lambda u: -u}, "rate of System failed.*positional argument"),
        ({"rate": lambda u, c: u.numpy()}, "torch tensor, not ndarray"),
        ({"rate": lambda u, c: [u[..., 1], -u[..., 0]]}, "torch tensor, not list"),
        ({"rate": lambda u, c: torch.stack([u[..., 1], u[..., 0]])}, "must return the shape"),
        ({"rate": lambda u, c: u.roll(1) - u}, "mixes the members"),
        ({"rate": lambda u, c: c["levl"] - u}, "no control 'levl'. Did you mean level"),
        ({"noise": lambda u, c: u[..., 0]}, "noise of System must return the shape"),
        ({"noise": lambda u, c: 0.5}, "noise of System must return a real torch tensor"),
    ],
)
def test_a_wrong_system_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        integrate(relaxing(**arguments), torch.ones(2, 2), [0, 1])


def test_a_description_changes_with_a_term_that_is_zero_at_equilibrium():
    settings = {"gain": 1.0}
    system = relaxing(lambda u, c: settings["gain"] * c["level"] - u)
    before = system.describe()
    assert system.describe() == before
    settings["gain"] = 2.0
    assert system.describe() != before


def test_a_control_with_a_pattern_breaks_homogeneity_even_when_it_is_zero():
    assert relaxing(size=5, noise=1.0).is_homogeneous()
    assert not relaxing(lambda u, c: c["level"] * torch.arange(5) - u, size=5).is_homogeneous()
    assert not relaxing(size=5, noise=lambda u, c: torch.arange(5) * u).is_homogeneous()


def test_the_double_well_has_its_steady_states_and_folds():
    assert float(steady_state(DoubleWell(), [0.8])) == pytest.approx(1)
    diagram = continuation(lambda tilt: DoubleWell(tilt=tilt), -0.6, 0.6, guess=[-1.2])
    assert [each.kind for each in diagram.bifurcations] == ["fold", "fold"]
    places = [each.parameter for each in diagram.bifurcations]
    np.testing.assert_allclose(places, np.array([-2, 2]) / 27**0.5, atol=1e-4)
