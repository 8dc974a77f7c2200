import copy

import numpy as np
import pytest
import scipy.integrate
import torch
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import statclosure
from statclosure import InputError, ResponseClosure
from statclosure.analysis.bases import fourier_basis
from statclosure.closures.response.wave_flux import WaveFlux

X = 2 * np.pi * np.arange(40) / 40
TIME = np.linspace(0, 3, 61)
FORCING, DAMPING = 8.3 + np.sin(X) + np.cos(3 * X), 1 + 0.3 * np.sin(2 * X)


@pytest.fixture(scope="module")
def model():
    return statclosure.load("l96_inhomogeneous")


def test_steady_and_travelling_waves_are_predicted(model):
    steady, travelling = np.ones((61, 1)), np.sin(2 * X - 2 * TIME[:, None])
    forcing = [(8.5 + 1.5 * np.sin(X)) * steady, (8 + 1.5 * np.sin(2 * X)) * steady, 8 + travelling]
    damping = [1 + 0 * travelling, (1 + 0.5 * np.sin(2 * X)) * steady, 1 - 0.2 * travelling]
    truth = statclosure.monte_carlo(
        model.system, TIME, np.array(forcing), np.array(damping), members=65536, spin_up=10, seed=12
    )
    metrics = statclosure.evaluate(model, truth)
    for errors in metrics["scenarios"].values():
        assert errors["mean_response_error"] <= 0.10
        assert errors["variance_rms_error"] <= 0.015
    linear = metrics["baselines"]["quasi-Gaussian linear response"]
    assert metrics["mean_response_error"] < linear["mean_response_error"] / 2


def test_it_settles_and_a_shifted_forcing_shifts_the_answer(model):
    forcing, damping = (
        xr.DataArray([x, np.roll(x, 7)], dims=("scenario", "site")) for x in (FORCING, DAMPING)
    )
    response = model.predict([1, 40, 299.5, 300], forcing, damping)
    mean = response["mean"].values
    np.testing.assert_allclose(mean[:, 1:3], mean[:, [3, 3]], atol=1e-3)
    np.testing.assert_allclose(np.roll(mean[0], 7, axis=-1), mean[1], atol=1e-4)
    np.testing.assert_allclose(*response["variance"], rtol=1e-4)
    assert np.ptp(mean[0, -1]) > 0.2


@given(st.integers(0, 1000), st.floats(0, 6.3))
def test_any_weights_commute_with_any_shift(seed, angle):
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        flux, inputs = WaveFlux([1, 3], 2, 2, 8).double(), torch.randn(4, 3, 17).double()
        for weight in flux.parameters():
            torch.nn.init.normal_(weight, std=0.5)
    turns = [
        torch.tensor([[np.cos(a), np.sin(a)], [-np.sin(a), np.cos(a)]]) for a in (angle, 3 * angle)
    ]
    field = torch.block_diag(torch.ones(1, 1), *turns)
    shift = torch.block_diag(field, torch.eye(2), field, field)

    def last_output(steps):
        memory = flux.start(steps[0])
        for step in steps:
            output, memory = flux(step, memory)
        return output

    torch.testing.assert_close(
        last_output(inputs @ shift), last_output(inputs) @ shift[:12, :12], atol=1e-5, rtol=0
    )
    assert not last_output(0 * inputs).any()


def test_the_frozen_model_solves_the_covariance_equation_on_the_sites(model):
    """Equations 2.3 and 2.5, written for the full 40 by 40 covariance and then projected."""
    basis, rest = fourier_basis(40), model.equilibrium.mean.numpy()
    means, waves = (basis.select(x).directions.numpy() for x in (range(4), model.modes))
    steady = np.diag(model.equilibrium.variance_along(basis.select(model.modes)).numpy())
    up, down = np.roll(np.eye(40), 1, axis=1), np.roll(np.eye(40), -1, axis=1)
    stencil = up - down @ down

    def operator(u, damping):
        return (
            waves.T
            @ (np.diag(down @ u) @ stencil + np.diag(stencil @ u) @ down - np.diag(damping))
            @ waves
        )

    at_rest = operator(rest, np.ones(40))
    effective_damping = (at_rest + at_rest.T) / 2 + np.eye(14) / 2

    def rate(_, state):
        u, covariance = state[:40], state[40:].reshape(14, 14)
        stress = np.diag(down @ waves @ (covariance - steady) @ waves.T @ stencil.T)
        du = (down @ u) * (stencil @ u) - DAMPING * u + rest + FORCING - 8 + stress
        drift = (operator(u, DAMPING) - effective_damping) @ covariance
        return np.hstack([means @ means.T @ du, (drift + drift.T + steady).ravel()])

    exact = scipy.integrate.solve_ivp(
        rate, (0, 0.6), np.hstack([rest, steady.ravel()]), rtol=1e-9, atol=1e-9
    ).y[:, -1]
    # The harmonics are left out: they would grow, so they start with a damping of their own.
    options = {"step": 0.005, "relaxation": 1.0, "mean_modes": range(4)}
    frozen = ResponseClosure(**dict(model.hparams) | options).double()
    response = frozen.predict([0.6], FORCING, DAMPING).isel(time=0)
    np.testing.assert_allclose(response["mean"], exact[:40], atol=2e-4)
    variance = exact[40:].reshape(14, 14).diagonal().reshape(7, 2).mean(axis=1) / 40
    np.testing.assert_allclose(response["variance"], variance, rtol=2e-4)


def test_the_ensemble_has_the_exact_moments(model):
    free = copy.deepcopy(model)
    free.hparams["matched"] = False
    exact, sampled = (free.predict(TIME, FORCING, DAMPING, members=x) for x in (None, 20000))
    assert abs(sampled["mean"] - exact["mean"]).max() < 0.04
    assert abs(sampled["variance"] / exact["variance"] - 1).max() < 0.03
    # Cross-covariances alone make the variance differ from site to site.
    assert np.ptp(sampled["fluctuation"][:, -1].var("member").values) > 1


def test_a_wave_that_is_not_resolved_is_refused(model):
    with pytest.raises(InputError, match=r"70\.7% of its change would be dropped.*\[0, 1, 2, 3\]"):
        model.predict(TIME, 8 + np.sin(X) + np.sin(5 * X))
    with pytest.raises(InputError, match="damping varies by site"):
        model(TIME, damping=1 + 0.1 * np.cos(4 * X))
    assert model.predict(TIME, np.round(FORCING, 3))["mean"].notnull().all()
