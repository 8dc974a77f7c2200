"""Error bars, verdicts and small ensembles."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import statclosure
from statclosure import ResponseClosure
from statclosure.closures.response.error_bars import ErrorBars
from statclosure.closures.response.stopping import BestWeights
from statclosure.closures.response.verdict import verdict
from statclosure.errors import PoorClosureWarning

TIME = np.linspace(0, 3, 61)


def test_error_bars_recover_a_planted_error_and_leave_out_the_truths_noise():
    random, bars = np.random.default_rng(0), ErrorBars()
    bars.keep(steps=np.array(60.0))
    drive = np.zeros((400, 60, 3))
    drive[..., 1] = random.uniform(-1, 1, (400, 1))
    causes = bars.causes(drive, 1, np.ones((400, 2)))
    planted = np.sqrt(0.01**2 + 0.1**2 * causes[..., 2:3])
    noise = np.full_like(planted, 0.02)
    bars.learn(causes, [(random.normal(0, np.hypot(planted, noise)), noise)], 400)
    np.testing.assert_allclose(bars(causes)[:, 30:], planted[:, 30:], rtol=0.25)


def test_the_bands_hold_on_fresh_runs_and_widen_outside_the_training_range(bundled):
    forcing = 8 + np.outer([-1.2, 0.6, 1.4], np.sin(3 * TIME) + 0.3)
    truth = statclosure.monte_carlo(bundled.system, TIME, forcing, members=16384, seed=5)
    scores = statclosure.evaluate(bundled, truth, baselines=False)
    assert all(0.75 < scores[f"{x}coverage"] < 0.995 for x in ("", "variance_", "energy_"))
    with pytest.warns(statclosure.ExtrapolationWarning):
        near, far = (bundled.predict(TIME, each).isel(time=-1) for each in (8.5, 13.0))
    for name in "mean_error", "variance_error", "energy_error":
        assert (far[name] > 2 * near[name]).all()


def test_a_fit_that_is_far_above_the_noise_warns_and_its_report_says_so(small_data, tmp_path):
    model = ResponseClosure.from_data(small_data)
    with pytest.warns(PoorClosureWarning, match=r"the mean errs by .* Try smaller changes"):
        statclosure.fit(model, small_data, max_epochs=1, enable_progress_bar=False)
    page = tmp_path / "report.html"
    statclosure.evaluate(model, small_data.split("test"), baselines=False, report=page)
    text = page.read_text()
    assert 0 < text.find("Try smaller changes") < text.find("<table")


@given(st.floats(0.001, 0.4), st.floats(0, 1))
def test_an_error_that_is_mostly_noise_draws_no_warning(noise, share):
    assert not verdict(np.hypot(noise, 0.5 * share * noise), noise, "").is_warning
    assert verdict(np.hypot(noise, 0.06 + 2 * noise), noise, "").is_warning


@pytest.mark.parametrize("name", ["l96_homogeneous", "l96_inhomogeneous"])
def test_fifty_members_have_the_exact_moments(name):
    model = statclosure.load(name)
    exact, few = (model.predict(TIME, 9, mean_scale=0.7, members=x) for x in (None, 50))
    np.testing.assert_allclose(few["mean"], exact["mean"], atol=1e-3)
    spectrum = abs(np.fft.rfft(few["fluctuation"], norm="forward")[..., model.modes]) ** 2
    np.testing.assert_allclose(spectrum.mean(axis=0), exact["variance"], rtol=0.03)


@pytest.mark.parametrize(("harm", "kept"), [(1.0, 1.0), (0.001, 2.0)])
def test_an_earlier_epoch_is_restored_only_if_it_is_surely_better(harm, kept):
    network, best = torch.nn.Linear(1, 1, bias=False), BestWeights()
    for weight, loss in (3.0, 0.5), (1.0, 0.1), (2.0, 0.2):
        torch.nn.init.constant_(network.weight, weight)
        best.offer(network, loss)
    luck = 0.1 * torch.tensor([1.0, -1.0]).repeat(8)
    best.settle(network, lambda: 1 + (network.weight[0] - 1) * (harm + luck))
    assert network.weight.item() == kept
