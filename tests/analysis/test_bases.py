import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from statclosure.analysis.bases import empirical_orthogonal_functions, fourier_basis
from statclosure.analysis.scores import relative_rms_error, response_error


@given(st.integers(1, 41))
def test_fourier_variances_follow_the_convention_of_the_paper(size):
    field, basis = np.random.default_rng(size).normal(size=size), fourier_basis(size)
    torch.testing.assert_close(basis.directions.T @ basis.directions, torch.eye(size).double())
    power = basis.by_mode((torch.tensor(field) @ basis.directions).square())
    np.testing.assert_allclose(power, abs(np.fft.rfft(field) / size) ** 2, atol=1e-12)


def test_eofs_come_in_order_of_variance():
    basis = empirical_orthogonal_functions(torch.tensor([[2.0, 0, 0], [0, 5, 0], [0, 0, 3]]))
    assert basis.directions.T.tolist() == [[0, 1, 0], [0, 0, 1], [1, 0, 0]]


def test_scores_by_hand():
    assert response_error([4, 6], [4, 5], 1) == pytest.approx(1 / 5)
    assert response_error([1, 1], [4, 5], 1) == 1
    assert relative_rms_error([3, 8], [1, 4], [2, 4]) == 1
