import numpy as np
import pytest
import scipy.signal
import scipy.stats
import torch

from statclosure.analysis.climate import (
    Climate,
    autocorrelation,
    distribution_error,
    energy_spectrum,
    power_spectrum,
)
from statclosure.analysis.lyapunov import run_with_lyapunov
from statclosure.systems import QuadraticSystem

NOISE = np.random.default_rng(0).normal(size=(8, 20000, 1))


def test_an_autoregressive_process_has_its_exact_memory_and_variance():
    runs = 3 + scipy.signal.lfilter([1], [1, -0.8], NOISE, axis=1)
    np.testing.assert_allclose(autocorrelation(runs, 10)[:, 0], 0.8 ** np.arange(11), atol=0.02)
    frequency, density = power_spectrum(runs, 0.1, 4096)
    assert np.trapezoid(density[:, 0], frequency) == pytest.approx(1 / (1 - 0.8**2), rel=0.03)


def test_the_distribution_error_of_shifted_gaussians():
    exact = 2 * scipy.stats.norm.cdf(0.5) - 1
    assert distribution_error(NOISE[:4] + 1, NOISE[4:])[0] == pytest.approx(exact, abs=0.01)


def test_the_energy_of_two_waves_and_the_errors_of_a_scaled_field():
    x = 2 * np.pi * (np.arange(32) / 32 + NOISE[:2, :300])
    field = 3 * np.cos(2 * x) + np.sin(5 * x)
    np.testing.assert_allclose(energy_spectrum(field)[[0, 2, 5]], [0, 4.5, 0.5], atol=1e-12)
    field = field * (1 + 0.1 * NOISE[2:4, :300])
    errors = Climate(field, homogeneous=True).errors(1.1 * field)
    expected = {
        "std_error": 0.1,
        "norm_mean_error": 0.1,
        "norm_std_error": 0.1,
        "spectrum_error": 0.105,
    }
    assert {name: errors[name] for name in expected} == pytest.approx(expected)


def test_lorenz63_has_its_published_lyapunov_exponent():
    system = QuadraticSystem(
        linear=[[-10, 10, 0], [28, -1, 0], [0, 0, -8 / 3]],
        quadratic=lambda u, v: [0, -u[0] * v[2], u[0] * v[1]],
    )
    start = 1 + torch.tensor(NOISE[0, :96].reshape(32, 3))
    _, exponents = run_with_lyapunov(
        system, start, interval=0.1, outputs=1600, generator=torch.Generator()
    )
    assert exponents.mean().item() == pytest.approx(0.906, abs=0.02)
