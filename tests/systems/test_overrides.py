"""Whatever a subclass overrides is used everywhere, or is refused by name."""

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import statclosure
from statclosure import InputError, backend_of, integrate
from statclosure.data.response import cache
from statclosure.systems import (
    DoubleGyre,
    KuramotoSivashinsky,
    Lorenz63,
    Lorenz96,
    MultiplicativeNoise,
    QuadraticSystem,
    Triad,
)
from statclosure.systems.descriptions import from_description

START = torch.tensor([1.0, 2.0, 3.0], dtype=torch.float64)


class Cubic(Triad):
    def tendency(self, state, forcing, damping):
        return super().tendency(state, forcing, damping) - state**3


class Doubled(Lorenz63):
    def quadratic(self, left, right):
        return 2 * super().quadratic(left, right)


class ByMethods(QuadraticSystem):
    """The same equations, with no stored terms."""

    def __init__(self):
        super().__init__(size=3)

    def linear(self, state):
        return state @ state.new_tensor([[-10, 10, 0], [28, -1, 0], [0, 0, -8 / 3]]).T

    def quadratic(self, left, right):
        x, (_, y, z) = left[..., 0], right.unbind(-1)
        return 2 * torch.stack([0 * x * y, -x * z, x * y], dim=-1)


def doubled(_, state):
    x, y, z = state
    return [10 * (y - x), 28 * x - y - 2 * x * z, 2 * x * y - 8 / 3 * z]


@pytest.mark.parametrize("kind", [Doubled, ByMethods])
def test_own_operators_reach_the_solvers_the_jacobian_and_the_description(kind):
    system, exact = kind(), solve_ivp(doubled, [0, 0.3], START, rtol=1e-11, atol=1e-11).y[:, -1]
    rebuilt = from_description(system.describe())
    for each, method in ((system, "rk4"), (system, "dopri5"), (rebuilt, "rk4")):
        end = integrate(each, START, [0, 0.3], 1e-3, method=method)[-1]
        np.testing.assert_allclose(end, exact, rtol=1e-5)
    slopes = [[-10, 10, 0], [22, -1, -2], [4, 2, -8 / 3]]
    np.testing.assert_allclose(system.jacobian(START).toarray(), slopes)
    assert not system.has_program and backend_of(system).name == "compiled"


def test_an_own_operator_of_a_ring_is_not_shadowed_by_the_built_in_one():
    class Leaky(Lorenz96):
        def linear(self, state):
            return -state

    state = torch.arange(5.0).double()
    for system in (Leaky(5), from_description(Leaky(5).describe())):
        torch.testing.assert_close(system(0.0, state), Lorenz96(5, damping=2.0)(0.0, state))


def test_a_closure_refuses_equations_that_its_checkpoint_cannot_hold():
    class NotBilinear(Triad):
        def quadratic(self, left, right):
            return -left * right * right

    for system, name in ((Cubic(), "`tendency`"), (NotBilinear(), "`quadratic`")):
        given = {"step": 0.01, "spin_up": 1.0}
        for family, data in (
            (statclosure.ResponseClosure, statclosure.ResponseData(system, **given)),
            (statclosure.ManifoldClosure, statclosure.TrajectoryData(system, interval=1, **given)),
        ):
            with pytest.raises(InputError, match=name):
                family.from_data(data)
        with pytest.raises(InputError, match=name):
            statclosure.ManifoldClosure(system.describe(), 1, 0.1, 1.0)


def test_no_cache_is_shared_with_the_parent_or_with_the_first_release():
    class Elsewhere(Triad):
        def random_states(self, *arguments):
            return 5 + super().random_states(*arguments)

    patched = Triad()
    patched.tendency = lambda state, forcing, damping: -state
    keys = [repr(each.cache_key()) for each in (Triad(), Cubic(), Elsewhere(), patched)]
    assert len(set(keys)) == 4
    # It stored a subclass's data under its parent's settings, so none of its files may be read.
    assert cache._GENERATION > 2


def test_monte_carlo_follows_an_own_tendency():
    class Well(QuadraticSystem):
        def tendency(self, state, forcing, damping):
            return forcing - state**3

    truth = statclosure.monte_carlo(Well(size=1, noise=2**0.5), [0, 1], members=2048, spin_up=5)
    # The density is proportional to exp(-x⁴ / 4), whose variance is 2 Γ(3/4) / Γ(1/4).
    assert float(truth["variance"].mean()) == pytest.approx(0.676, rel=0.06)


def test_forward_and_rate_are_followed_or_refused():
    class Timed(QuadraticSystem):
        def forward(self, time, state):
            return time + 0 * state

    class Mistaken(Triad):
        def rate(self, u, c):
            return -u

    system = Timed(size=1)
    assert float(integrate(system, [0.0], [0, 2], method="dopri5")[-1]) == pytest.approx(2)
    for use in (lambda: integrate(system, [0.0], [0, 2]), system.describe):
        with pytest.raises(InputError, match="overrides `forward`"):
            use()
    with pytest.raises(InputError, match="defines `rate`"):
        Mistaken()


def test_noise_as_a_method_scales_the_noise_and_other_names_stay_free():
    class Quiet(QuadraticSystem):
        def noise(self, u, c):
            return 0 * u

    class WithHelper(Triad):
        def nonlinear(self, state):
            return self.quadratic(state, state)

    end = integrate(Quiet(linear=[[-1.0]]), [1.0], [0, 1])[-1]
    assert float(end) == pytest.approx(np.exp(-1))
    assert WithHelper().has_program and "code" not in WithHelper().describe()


@pytest.mark.parametrize("name", ["linear", "tendency"])
@pytest.mark.parametrize(
    ("parent", "arguments", "step"),
    [(KuramotoSivashinsky, (1, 1, 1, 22, 16), 1e-2), (DoubleGyre, (20, 8), 1e-3)],
)
def test_systems_of_operators_follow_overrides(parent, arguments, step, name):
    def damped(self, state, *controls):
        return getattr(parent, name)(self, state, *controls) - state

    system = type("Damped", (parent,), {name: damped})(*arguments)
    same = parent(*arguments).driven(damping=1.0)
    start = same.random_states(1, torch.Generator().manual_seed(0))[0]
    torch.testing.assert_close(*(integrate(x, start, [0, 5 * step], step) for x in (system, same)))
    ours, theirs = (x.jacobian(start).toarray() for x in (system, same))
    np.testing.assert_allclose(ours, theirs, atol=1e-7)
    with pytest.raises(InputError, match=f"overrides `{name}`"):
        from_description(system.describe())


def test_a_built_in_system_that_was_changed_is_not_saved_under_its_name():
    waves, gyre = KuramotoSivashinsky(points=16), DoubleGyre(points=8)
    waves.rates, gyre.wind = waves.rates - 1, 2 * gyre.wind
    torch.testing.assert_close(from_description(waves.describe()).rates, waves.rates)
    with pytest.raises(InputError, match="has been changed"):
        statclosure.StochasticManifoldClosure.from_data(statclosure.OnsetData(gyre))


def test_multiplicative_noise_keeps_an_override_and_is_not_called_quadratic():
    system, state = MultiplicativeNoise(Cubic(), 0.1), torch.tensor([1.0, 2, 3, 0]).double()
    torch.testing.assert_close(system(0.0, state)[:3], Triad()(0.0, START) - START**3)
    assert not isinstance(system, QuadraticSystem) and not system.has_program
