import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from statclosure import InputError
from statclosure.analysis.eigenmodes import eigenmodes, modes_at
from statclosure.analysis.steady import steady_state
from statclosure.systems import QuadraticSystem

LORENZ63 = QuadraticSystem(
    linear=[[-10, 10, 0], [28, -1, 0], [0, 0, -8 / 3]],
    quadratic=lambda u, v: [0, -u[0] * v[2], u[0] * v[1]],
)


@given(st.integers(2, 9), st.integers(0, 1000), st.sampled_from([None, 0, 1]))
def test_modes_are_biorthogonal_ordered_and_paired(size, seed, constraints):
    operator, weights = torch.randn(
        2, size, size, generator=torch.Generator().manual_seed(seed)
    ).double()
    mass = None if constraints is None else (weights[0].abs() + 0.5).diag()
    if constraints:
        mass[0, 0] = 0
    modes = eigenmodes(operator, mass)
    operator, mass = (
        x.to(modes.right) for x in (operator, torch.eye(size) if mass is None else mass)
    )
    assert len(modes.values) == size - (constraints or 0)
    torch.testing.assert_close(operator @ modes.right, mass @ modes.right * modes.values)
    torch.testing.assert_close(modes.left @ operator @ modes.right, modes.values.diag())
    assert (modes.values.real.diff() < 1e-12).all()
    for upper in (modes.values.imag > 0).nonzero()[:, 0].tolist():
        torch.testing.assert_close(modes.values[upper + 1], modes.values[upper].conj())
        assert modes.splits_a_pair(upper + 1) and not modes.splits_a_pair(upper + 2)


def test_lorenz63_has_its_known_steady_state_and_eigenvalues():
    state = steady_state(LORENZ63, torch.tensor([7.0, 7, 20]))
    assert state.tolist() == pytest.approx([72**0.5, 72**0.5, 27])
    values = modes_at(LORENZ63, state).values.tolist()
    assert values == pytest.approx([0.094 + 10.1945j, 0.094 - 10.1945j, -13.8546], abs=1e-3)


def test_a_defective_operator_and_a_missing_steady_state_are_named():
    with pytest.raises(InputError, match="defective"):
        eigenmodes(torch.tensor([[-1.0, 1], [0, -1]]).double())
    with pytest.raises(InputError, match=r"no steady state.*residual"):
        steady_state(QuadraticSystem(size=1, quadratic=[[[1.0]]], forcing=1), torch.tensor([0.3]))
