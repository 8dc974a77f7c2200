"""The explicit part of the closure, against the paper's formulas and exact solutions."""

import numpy as np
import pytest
import scipy.integrate
import torch

from statclosure import ResponseClosure
from statclosure.closures.response.fluctuations import Covariances, Variances
from statclosure.closures.response.loss import scaled_misses
from statclosure.closures.response.rollout import Trace

MODES = np.arange(6, 13)
GAMMA = (np.exp(-4j * np.pi * MODES / 40) - np.exp(2j * np.pi * MODES / 40)).real


def untrained(bundled, **options):
    """A closure whose flux is frozen, as it is before any training."""
    return ResponseClosure(**dict(bundled.hparams) | options).double()


def test_the_rollout_solves_equations_3_6_and_3_13_to_second_order(bundled):
    mean, variance = bundled.equilibrium.mean[0].item(), bundled.equilibrium.variance[6:13].numpy()
    forcing, damping = 9.0, 1.1

    def rate(_, state):
        u, energy, r = state[0], state[1], state[2:]
        growth = -2 * (damping - 1) - 2 * GAMMA * (u - mean)
        du = forcing - 8 - (damping * u - mean) + 2 * GAMMA @ (r - variance)
        budget = 40 * (forcing * u - 8 * mean) - 2 * (damping * energy - bundled.equilibrium.energy)
        return [du, budget, *(growth * r - (r - variance))]

    start = [mean, bundled.equilibrium.energy, *variance]
    exact = scipy.integrate.solve_ivp(rate, (0, 1), start, rtol=1e-11, atol=1e-11).y[:, -1]
    errors = []
    for step in (0.02, 0.01):
        frozen = untrained(bundled, step=step, relaxation=1.0)
        response = frozen.predict([1.0], forcing, damping).isel(time=0)
        end = np.hstack([response["mean"][0], response["energy"], response["variance"]])
        errors.append(np.linalg.norm(end / exact - 1))
    assert errors[1] < 1e-3
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.15)


def test_variances_alone_are_the_whole_covariance_while_statistics_are_uniform(bundled):
    generator, results = torch.Generator().manual_seed(0), []
    point, flux = (torch.randn(3, size, generator=generator) / 2 for size in (5, 7))
    for kind in (Variances, Covariances):
        fluctuations = kind(bundled.equations, 0.05, 1.0)
        fluctuations.start(torch.tensor([[-0.5], [0.0], [0.5]]).expand(-1, 7))
        for _ in range(10):
            fluctuations.advance(point, flux)
        results.append((fluctuations.variance, fluctuations.feedback))
    torch.testing.assert_close(*results, rtol=1e-4, atol=1e-4)


def test_any_weights_keep_the_equilibrium_fixed_and_variances_positive(bundled):
    model, generator = untrained(bundled), torch.Generator().manual_seed(0)
    for weight in model.parameters():
        torch.nn.init.normal_(weight, std=0.3, generator=generator)
    time = np.linspace(0, 5, 101)
    still = model.predict(time)
    assert all((still[name] == still[name][0]).all() for name in ("mean", "variance", "energy"))
    assert (model.predict(time, 9.5, mean_scale=0.2)["variance"] > 0).all()


def test_the_loss_is_the_relative_entropy_of_nearby_gaussians():
    shift, stretch = torch.tensor([2e-3, -1e-3]).double(), torch.tensor([3e-3, -2e-3]).double()
    normal, count = torch.distributions.Normal, torch.tensor([2.0, 1.0]).double()
    signal = torch.distributions.kl_divergence(normal(shift, 1.0), normal(0.0, 1.0)).sum()
    spread = torch.distributions.kl_divergence(normal(0.0, (1 + stretch).sqrt()), normal(0.0, 1.0))
    loss = scaled_misses(Trace(shift, stretch), Trace(0 * shift, 0 * stretch), count).square().sum()
    assert loss.item() == pytest.approx((signal + spread @ count).item(), rel=0.01)
