import numpy as np
import pytest
import scipy.signal

from statclosure import InputError, resonances


def ornstein_uhlenbeck(rate, length, interval=0.1):
    """Exact samples of dz = rate z dt + dW, in the plane."""
    kicks = np.random.default_rng(0).normal(size=(length, 2)) @ [1, 1j]
    path = scipy.signal.lfilter([1], [1, -np.exp(rate * interval)], kicks)
    return np.stack([path.real, path.imag], axis=1)


def test_those_of_a_relaxation_are_its_multiples_and_converge():
    series = ornstein_uhlenbeck(-1, 400_000)[:, 0]
    found = [resonances(series, 0.1, cells=n, lag=3).values[:3] for n in (4, 10, 60)]
    errors = [abs(each / [-1, -2, -3] - 1).max() for each in found]
    assert errors[0] > errors[1] > errors[2]
    assert errors[2] < 0.08  # The third is mostly sampling error.


def test_those_of_a_limit_cycle_lie_on_a_parabola_and_converge():
    kicks = np.random.default_rng(1).normal(size=400_000)
    phase = np.cumsum(2.0 * 0.1 + np.sqrt(2 * 0.1 * 0.1) * kicks)
    circle = np.stack([np.cos(phase), np.sin(phase)], axis=1)
    exact = np.array([-0.1 * n**2 + 2j * n for n in (1, -1, 2, -2)])
    found = [resonances(circle, 0.1, cells=n, lag=4) for n in (8, 24, 100)]
    errors = [abs(each.values[:4] - exact).max() for each in found]
    assert errors[0] > errors[1] > errors[2]
    assert errors[2] < 0.02
    assert found[2].distance(found[1])[0] < found[1].distance(found[0])[0]


def test_a_damped_oscillator_gives_back_its_autocorrelation_and_spectrum():
    found = resonances(ornstein_uhlenbeck(-0.3 + 2j, 200_000), 0.1)
    assert found.dominant() == pytest.approx(-0.3 + 2j, abs=0.03)
    time, turning = np.linspace(0, 10, 41), np.linspace(0.5, 4, 30)
    exact = np.exp(-0.3 * time) * np.cos(2 * time)
    np.testing.assert_allclose(found.autocorrelation(time)[:, 0], exact, atol=0.04)
    lines = sum(0.6 / (0.09 + (turning - centre) ** 2) for centre in (2, -2))
    np.testing.assert_allclose(found.power_spectrum(turning / (2 * np.pi))[:, 0], lines, rtol=0.12)


def test_one_variable_of_an_oscillator_is_enough():
    found = resonances(ornstein_uhlenbeck(-0.1 + 2j, 100_000)[:, 0], 0.1)
    assert found.delay == 8
    assert found.dominant().imag == pytest.approx(2, rel=0.02)


def test_no_transition_crosses_a_join():
    records = list(ornstein_uhlenbeck(-1, 200_000)[:, :1].reshape(-1, 10, 1)[::-1][:5000])
    assert resonances(records, 0.1, cells=30, lag=3, delay=0).values[0] == pytest.approx(
        -1, rel=0.08
    )


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"cells": 50, "lag": 2}, "has 300 times, but 50 cells at a lag of 2 need 1,002"),
        ({"lag": 400}, "4 cells at a lag of 400 need 480"),
        ({"cells": 10**6}, "at most 2000"),
    ],
)
def test_a_short_series_is_refused_with_the_length_needed(options, reason):
    with pytest.raises(InputError, match=reason):
        resonances(ornstein_uhlenbeck(-1, 300), **options)
