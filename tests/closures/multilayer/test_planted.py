"""Models with known coefficients are planted, and recovered."""

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.signal
import torch
from hypothesis import given
from hypothesis import strategies as st

from statclosure import DivergenceError
from statclosure.closures.multilayer import diagnostics
from statclosure.closures.multilayer.constraints import constrained
from statclosure.closures.multilayer.regression import BlockSums
from statclosure.closures.multilayer.terms import MainTerms


def autoregression(coefficients, count=100_000, seed=0):
    noise = np.random.default_rng(seed).normal(size=count)
    return scipy.signal.lfilter([1], [1, *-np.array(coefficients)], noise)


@pytest.mark.parametrize("roots", [[0.8], [0.9, 0.6], [0.9, 0.7, 0.5]])
def test_an_autoregression_gives_its_levels_and_its_roots(fitted, roots):
    model = fitted(autoregression(-np.poly(roots)[1:]))
    assert model.levels == len(roots) - 1
    factors = diagnostics.eigenvalues(model.layers).exp()
    np.testing.assert_allclose(factors.real, roots, atol=0.04)
    assert (model.scaling[1] * model.layers.noise).abs().item() == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("keep", [0.0, 0.5])
def test_a_quadratic_model_with_correlated_noise(fitted, keep):
    covariance = 1e-3 * np.array([[1, 0.6], [0.6, 1]])
    kicks = np.random.default_rng(1).multivariate_normal([0, 0], covariance, 200_000).tolist()
    x = y = r = s = 0.0
    rows = []
    for first, second in kicks:
        x, y, r, s = (
            x - 0.3 * x + 0.2 * y + 0.5 * x * y + r,
            y - 0.2 * x - 0.3 * y - 0.5 * x * x + s,
            keep * r + first,
            keep * s + second,
        )
        rows.append((x, y))
    model = fitted(np.array(rows), quadratic=True)
    assert model.levels == (keep > 0)
    _, scale = model.scaling
    noise = scale[:, None] * model.layers.noise
    np.testing.assert_allclose(noise @ noise.T, covariance, rtol=0.03)
    expected = np.sort_complex([0.7 + 0.2j, 0.7 - 0.2j, *[keep] * 2 * model.levels])
    found = np.sort_complex(diagnostics.eigenvalues(model.layers).exp().numpy())
    np.testing.assert_allclose(found, expected, atol=0.05)
    if not model.levels:  # Otherwise the products also take up what x tells about r.
        products = scale[:, None] * model.layers.main[:, 3:]
        products /= scale[model.layers.terms.factors].prod(0)
        np.testing.assert_allclose(products, [[0, 0.5, 0], [-0.5, 0, 0]], atol=0.06)


def test_seasonal_coefficients(fitted):
    time = pd.date_range("1700-01-01", periods=6000, freq="MS")
    keep, values = 0.6 + 0.3 * np.cos(2 * np.pi * (time.month - 1) / 12), [0.0]
    for factor, kick in zip(keep[:-1], np.random.default_rng(0).normal(size=5999), strict=True):
        values.append(factor * values[-1] + kick)
    model = fitted(pd.Series(values, time, name="x"))
    assert model.levels == 0
    _, steady, _, cosine, _, sine = model.layers.main[0].tolist()
    assert (steady, np.hypot(cosine, sine)) == pytest.approx((-0.4, 0.3), abs=0.04)


def test_the_memory_kernel_is_that_of_the_eliminated_level(fitted):
    model = fitted(autoregression([1.5, -0.54]))
    (from_x, from_itself), kernel = (
        model.layers.hidden[0, :2],
        diagnostics.memory_kernel(model.layers, 5),
    )
    np.testing.assert_allclose(kernel.flatten(), from_x * from_itself ** torch.arange(5))


def test_the_fitted_noise_replays_the_record(fitted):
    record = np.c_[autoregression([1.5, -0.54], 3000), autoregression([0.7], 3000, seed=1)]
    model = fitted(record, quadratic=True, levels=3)
    mean, scale = model.scaling
    values, seasons = ((torch.tensor(record) - mean) / scale)[None, :40], torch.zeros(40).double()
    state, noise = model.layers.unfold(values, seasons)
    _, replayed = model.layers(state[:, 0], seasons[:36], noise)
    assert (replayed - values[:, 1:37]).abs().max() < 1e-12


def test_the_compiled_loop_follows_torch(fitted, monthly):
    layers = fitted(monthly, quadratic=[["sst", "sst", "volume"]], levels=2, harmonics=2).layers
    generator = torch.Generator().manual_seed(0)
    state, noise = (
        0.2 * torch.randn(*x, generator=generator).double() for x in ([3, 6], [3, 500, 2])
    )
    arguments = torch.arange(500).double() / 12, noise, torch.full((500, 2), -0.5).double()
    compiled = layers(state, *arguments)
    reference = layers(state.clone().requires_grad_(), *arguments)
    torch.testing.assert_close(compiled, reference)
    assert compiled[1].min() == -0.5


def sums_of(size, seed):
    generator, terms = (
        torch.Generator().manual_seed(seed),
        MainTerms(list("abcd"[:size]), 0, True, ()),
    )
    values, targets = torch.randn(2, 200, size, generator=generator).double()
    sums = BlockSums(terms.count, size)
    sums.add(predictors := terms(values, values[:, 0]), targets, 0)
    return terms, sums, predictors, targets


@given(st.integers(1, 4), st.integers(0, 1000), st.sampled_from(["energy", "dissipative"]))
def test_constrained_products_conserve_energy(size, seed, kind):
    terms, sums, predictors, _ = sums_of(size, seed)
    main = constrained(sums, torch.zeros(size, terms.count).double(), terms, kind)
    values, products = predictors[:, 1 : size + 1], predictors[:, size + 1 :]
    assert (values * (products @ main[:, size + 1 :].T)).sum(dim=1).abs().max() < 1e-12
    if kind == "dissipative":
        linear = main[:, 1 : size + 1]
        assert torch.linalg.eigvalsh(linear + linear.T).max() < 1e-12


@pytest.mark.parametrize("seed", range(3))
def test_the_constrained_fit_is_that_of_a_general_optimiser(seed):
    terms, sums, predictors, targets = sums_of(2, seed)

    def matrix(free):
        a, b, damp, other, turn, p, q = free
        return np.array([[a, damp, turn, 0, p, q], [b, -turn, other, -p, -q, 0]])

    upper = [np.inf, np.inf, 0, 0, np.inf, np.inf, np.inf]
    best = scipy.optimize.least_squares(
        lambda free: (predictors.numpy() @ matrix(free).T - targets.numpy()).ravel(),
        np.full(7, -0.1),
        bounds=(-np.inf, upper),
        gtol=1e-14,
        ftol=1e-14,
    )
    ours = constrained(sums, torch.zeros(2, 6).double(), terms, "dissipative")
    np.testing.assert_allclose(ours, matrix(best.x), atol=1e-6)


def test_cross_validation_shrinks_links_that_are_not_there(fitted):
    record = np.stack([autoregression([0.7], 120, seed) for seed in range(8)], axis=1)
    links = [
        fitted(record, levels=0, ridge=ridge).layers.main[:, 1:].clone().fill_diagonal_(0).norm()
        for ridge in (None, 0.0)
    ]
    assert links[0] < links[1] / 3


def test_no_sample_pairs_across_a_join(fitted):
    """Each record decays exactly, so a single pair across a join would spoil the fit."""
    records = [start * 0.9 ** np.arange(length) for start, length in ((5, 30), (-7, 11), (3, 4200))]
    model = fitted(records, levels=0)
    assert model.layers.main[0, 1].item() == pytest.approx(-0.1, abs=1e-9)


def test_a_model_that_blows_up_says_so(fitted):
    model = fitted(1.05 ** np.arange(100) + autoregression([0.1], 100) / 100, levels=0)
    with pytest.raises(DivergenceError, match=r"2 of 2 members diverged: member 0 at t=\d+"):
        model.simulate(1000, 1, members=2)
