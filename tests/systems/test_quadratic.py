import numpy as np
import pytest
import scipy.sparse
import torch
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from statclosure import InputError
from statclosure.systems import Lorenz96, QuadraticSystem, Schedule
from statclosure.systems.descriptions import from_description


def normal(*shape, seed=0):
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


@given(st.integers(4, 50), st.integers(0, 1000))
def test_lorenz96_follows_its_equation_and_conserves_energy(size, seed):
    u, forcing, damping = normal(3, size, seed=seed)
    system = Lorenz96(size, forcing=forcing, damping=damping)
    expected = [
        (u[(j + 1) % size] - u[j - 2]) * u[j - 1] - damping[j] * u[j] + forcing[j]
        for j in range(size)
    ]
    torch.testing.assert_close(system(0.0, u), torch.stack(expected))
    torch.testing.assert_close(
        system.quadratic_terms.apply(u, forcing), system.quadratic(u, forcing)
    )
    assert abs(u @ system.quadratic(u, u)) < 1e-10


@pytest.mark.parametrize("form", ["dense", "torch sparse", "scipy sparse", "function"])
def test_every_way_to_write_a_system_gives_the_same_one(form):
    a, b, u = normal(3, 3), normal(3, 3, 3, seed=1), normal(5, 3, seed=2)
    linear, quadratic = {
        "dense": (a.tolist(), b.numpy()),
        "torch sparse": (a.to_sparse(), b.to_sparse()),
        "scipy sparse": (scipy.sparse.csr_array(a.numpy()), scipy.sparse.coo_array(b.numpy())),
        "function": (a, lambda x, y: np.einsum("ijk,j,k", b, x, y)),
    }[form]
    system = QuadraticSystem(linear=linear, quadratic=quadratic, forcing=[1, 2, 3])
    expected = u @ a.T + torch.einsum("ijk,mj,mk->mi", b, u, u) + torch.tensor([1, 2, 3])
    torch.testing.assert_close(system(0.0, u), expected)
    torch.testing.assert_close(from_description(system.describe())(0.0, u), expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"linear": np.eye(3)[:, :2]}, r"linear must have shape \(3, 3\), but has shape \(3, 2\)"),
        ({"quadratic": np.ones((3, 3))}, r"shape \(3, 3, 3\), but has shape \(3, 3\)"),
        ({"quadratic": lambda u, v: (u * v)[:2]}, r"return shape \(3,\), but returns \(2,\)"),
        ({"quadratic": lambda u, v: u * u}, "linear in u and in v"),
        ({"quadratic": lambda u: u}, "failed on two vectors"),
        ({"forcing": [1, 2]}, r"shape \(3,\).*has 2"),
        ({"forcing": [1, np.nan, 2]}, "forcing is NaN at index 1"),
        ({"noise": np.ones((2, 2))}, r"\(3, sources\), but has shape \(2, 2\)"),
        ({"variables": ["x", "x", "y"]}, "3 different names"),
    ],
)
def test_a_wrong_system_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        QuadraticSystem(**{"linear": np.eye(3)} | arguments)


def test_a_description_cannot_point_outside_the_state():
    description = Lorenz96(5).describe() | {"size": 4, "noise": 0.0}
    with pytest.raises(InputError, match="a variable that it lacks"):
        from_description(description)


def test_homogeneity_is_detected():
    assert Lorenz96(7, noise=0.3).is_homogeneous()
    assert not Lorenz96(4, forcing=[8, 8, 8, 9]).is_homogeneous()
    assert not Lorenz96(4, noise=[1, 0, 0, 0]).is_homogeneous()


def test_forcing_varies_by_time_and_site_in_any_form():
    values = np.array([[8.0, 8, 8, 8], [10, 8, 6, 4]])
    forms = [
        Schedule([0, 2], values),
        xr.DataArray(values.T, dims=("site", "time"), coords={"time": [0, 2]}),
        lambda t: 8 + t * torch.tensor([1.0, 0, -1, -2]),
    ]
    for forcing in forms:
        assert Lorenz96(4, forcing=forcing)(0.5, torch.zeros(4)).tolist() == [8.5, 8, 7.5, 7]


@given(st.integers(2, 9), st.integers(0, 1000))
def test_schedule_averages_match_quadrature(knots, seed):
    random = np.random.default_rng(seed)
    time, values = np.cumsum(random.uniform(0.01, 1, knots)), random.normal(size=knots)
    edges = np.linspace(time[0] - 0.3, time[-1] + 0.3, 6)
    fine = np.linspace(edges[:-1], edges[1:], 20001)
    expected = np.trapezoid(np.interp(fine, time, values), fine, axis=0) / np.diff(edges)
    averages = Schedule(time, values).averages(torch.tensor(edges))
    np.testing.assert_allclose(averages[:, 0], expected, atol=1e-5)
