import numpy as np
import pytest
import scipy.linalg
import torch

from statclosure import InputError, integrate
from statclosure.analysis.eigenmodes import modes_at
from statclosure.analysis.steady import steady_state
from statclosure.systems import DoubleGyre, MultiplicativeNoise, QuadraticSystem


def test_the_sparse_operators_are_those_of_the_tendency():
    system = DoubleGyre(points=13)
    state, change = 50 * system.random_states(2, torch.Generator().manual_seed(0))
    np.testing.assert_allclose(
        system.mass @ system(0.0, state).numpy(), system.residual(state), atol=1e-8
    )
    slope = (
        system.linear(change) + system.quadratic(state, change) + system.quadratic(change, state)
    )
    np.testing.assert_allclose(
        system.jacobian(state) @ change.numpy(), system.mass @ slope.numpy(), atol=1e-8
    )


def test_the_sparse_modes_are_the_leading_ones_of_the_dense_pencil():
    system = DoubleGyre(points=20)
    state = steady_state(system)
    every = scipy.linalg.eigvals(system.jacobian(state).toarray(), system.mass.toarray())
    modes = modes_at(system, state, 8)
    leading = np.sort(every[np.isfinite(every)].real)[::-1][: len(modes.values)]
    np.testing.assert_allclose(modes.values.real, leading, atol=1e-7)
    change = system.random_states(1, torch.Generator().manual_seed(0))[0]
    rate = (system(0.0, state + change) - system(0.0, state - change)) / 2 + 0j
    torch.testing.assert_close(modes.left @ rate, modes.values * (modes.left @ (change + 0j)))


def test_a_disturbance_grows_at_the_thesis_s_rate():
    system = DoubleGyre(40)
    state = steady_state(system)
    modes = modes_at(system, state, 2)
    assert modes.values.real.tolist() == pytest.approx([0.5814, -3.483], abs=1e-3)
    later = integrate(system, state + modes.right[:, 0].real, [0, 0.5])[-1]
    assert system.length(later - state) == pytest.approx(np.exp(0.5 * 0.5814), rel=1e-3)


def test_a_grid_past_the_limit_is_refused():
    with pytest.raises(InputError, match="at most 256, not 100,000"):
        DoubleGyre(points=100_000)


@pytest.mark.parametrize("backend", ["compiled", "torch"])
@pytest.mark.parametrize(("calculus", "rate"), [("stratonovich", -0.3), ("ito", -0.3 - 0.125)])
def test_multiplicative_noise_gives_geometric_brownian_motion(backend, calculus, rate):
    system = MultiplicativeNoise(
        QuadraticSystem(size=1, damping=0.3, forcing=0.6), 0.5, 2.0, calculus=calculus
    )
    value, wiener = integrate(system, [[3.0, 0.0]] * 400, [0, 1], 0.01, backend=backend)[:, -1].T
    torch.testing.assert_close(value, 2 + (rate + 0.5 * wiener).exp(), rtol=1e-5, atol=0)
    assert wiener.std() == pytest.approx(1, abs=0.1)
