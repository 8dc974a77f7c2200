import numpy as np
import pytest
import torch

from statclosure import InputError, continuation, stationary_density
from statclosure.systems import Lorenz63, QuadraticSystem


def normal_form(rate, size=1):
    class NormalForm(QuadraticSystem):
        def __init__(self, parameter):
            super().__init__(size=size)
            self.parameter = parameter

        def tendency(self, state, forcing, damping):
            return torch.stack(rate(self.parameter - 0.3, *state.unbind(-1)), dim=-1)

    return NormalForm


@pytest.mark.parametrize(
    ("kind", "rate", "guess", "branches"),
    [
        ("fold", lambda p, x: [-p - x**2], [1.0], 1),
        ("transcritical", lambda p, x: [p * x - x**2], [0.0], 3),
        ("pitchfork", lambda p, x: [p * x - x**3], [0.0], 3),
        ("pitchfork", lambda p, x, y: [p * x + x * y, x**2 - y], [0.0, 0.0], 3),
        ("hopf", lambda p, x, y: [p * x - 2 * y - x**3, 2 * x + p * y], [0.0, 0.0], 1),
    ],
)
def test_normal_forms(kind, rate, guess, branches):
    family = normal_form(rate, len(guess))
    diagram = continuation(family, -1, 1, guess=guess)
    (found,) = diagram.bifurcations
    assert (found.kind, found.parameter) == (kind, pytest.approx(0.3, abs=1e-6))
    assert found.frequency == pytest.approx(2 * (kind == "hopf"))
    assert [each.failure for each in diagram.branches] == [None] * branches
    for branch in diagram.branches:
        assert abs(branch.parameter[-1]) == 1
        assert family(branch.parameter[-1]).residual(branch.states[-1]).norm() < 1e-9


def test_lorenz63():
    diagram = continuation(lambda rho: Lorenz63(rho=rho), 0.5, 30)
    assert [(x.kind, x.parameter) for x in diagram.bifurcations] == [
        ("pitchfork", pytest.approx(1)),
        ("hopf", pytest.approx(470 / 19)),
    ]
    ends = sorted(float(each.states[-1][0]) for each in diagram.branches)
    assert ends == pytest.approx(np.array([-1, 0, 1]) * (29 * 8 / 3) ** 0.5, abs=1e-8)


def test_a_branch_that_ends_is_kept_with_the_residual():
    jump = normal_form(lambda p, x: [1 + 0 * x if p > 0 else 1 - x])
    (branch,) = continuation(jump, -1, 1).branches
    assert branch.parameter[-1] == pytest.approx(0.3, abs=1e-3)
    assert "residual is 1" in branch.failure


@pytest.mark.parametrize(("calculus", "shape"), [("stratonovich", 2.0), ("ito", 1.5)])
def test_the_density_of_a_cubic_is_a_gamma_law_in_the_square(calculus, shape):
    from scipy.stats import gamma

    amplitude, density = stationary_density(lambda a: 0.5 * a - a**3, 0.5, 3.0, calculus)
    np.testing.assert_allclose(
        density, 2 * amplitude * gamma(shape, scale=0.25).pdf(amplitude**2), atol=1e-4
    )


def test_a_density_that_cannot_be_normalised_is_named():
    with pytest.raises(InputError, match="cannot be normalised: small amplitudes decay"):
        stationary_density(lambda a: 0.1 * a - a**3, 0.5, 3.0, "ito")
    with pytest.raises(InputError, match="cannot be normalised: amplitudes still grow"):
        stationary_density(lambda a: a + a**3, 0.5, 3.0)
