"""The double well, against its Fokker-Planck equation."""

import lightning
import numpy as np
import pytest
import torch

import statclosure as sc
from statclosure.analysis.fokker_planck import driven_density
from statclosure.analysis.scores import response_error

TIME, GRID = np.arange(41.0), np.linspace(-2.4, 2.4, 161)
TILT = 0.25 * np.minimum(TIME / 10, 1)


@pytest.fixture(scope="module")
def chances():
    return driven_density(lambda x, c: x - x**3 + c, 0.5, GRID, (TILT[1:] + TILT[:-1]) / 2, 1.0)


def test_the_moments_follow_a_response_that_is_not_linear(well_model, chances):
    answer, mean = well_model.predict(TIME, {"tilt": TILT}), chances @ GRID
    variance = chances @ GRID**2 - mean**2
    assert not well_model.is_linear
    assert response_error(answer["x_mean"], mean, 0) < 0.05
    # By symmetry, a linear model has no response of the variance at all.
    assert response_error(answer["x_variance"], variance, variance[0]) < 0.1


def test_quantiles_and_chances_follow_two_humps(well_model, chances):
    levels, edges = [0.02, 0.3, 0.9], GRID + (GRID[1] - GRID[0]) / 2
    answer = well_model.predict(TIME, {"tilt": TILT}, quantiles=levels, above={"x": edges[100]})
    np.testing.assert_allclose(answer["x_above"], chances[:, 101:].sum(axis=1), atol=0.03)
    found = answer["x_quantile"].transpose("time", ...).values
    reached = [np.interp(x, edges, each.cumsum()) for x, each in zip(found, chances, strict=True)]
    np.testing.assert_allclose(reached, np.broadcast_to(levels, found.shape), atol=0.03)


def test_runs_stay_in_a_well_and_seldom_cross(well_model):
    runs = well_model.simulate(TIME, members=400)["x"].values
    start = np.repeat([[-1.0], [1.0]], 200, axis=0)
    true = sc.integrate(sc.systems.DoubleWell(), start, np.arange(61.0))[:, 20:, 0].numpy()
    for measure in (lambda x: abs(x) < 0.3, lambda x: x[:, 5:] * x[:, :-5] < 0):
        assert measure(runs).mean() == pytest.approx(measure(true).mean(), rel=0.25)


def test_equilibrium_is_an_exact_fixed_point(well_model):
    answer = well_model.predict(np.arange(2000))
    assert np.ptp(answer["x_mean"].values) == np.ptp(answer["x_variance"].values) == 0


def test_bounded_controls_never_blow_it_up(well_model):
    tilts = np.random.default_rng(0).choice([-3.0, 3.0], (8, 3000)).cumsum(axis=1).clip(-3, 3)
    with pytest.warns(sc.ExtrapolationWarning):
        answer = well_model.predict(np.arange(3000), {"tilt": tilts})
    early, late = abs(answer["x_mean"][:, :1500]).max(), abs(answer["x_mean"][:, 1500:]).max()
    assert late < 1.5 * early < 100
    assert (answer["x_variance"] > 0).all()


def test_a_tilt_is_found_through_the_networks(well_model, chances):
    wanted = well_model.predict(TIME, {"tilt": TILT})["x_mean"].copy(data=chances @ GRID)
    np.testing.assert_allclose(
        well_model.infer_forcing(wanted)["tilt"][5:-5], TILT[5:-5], atol=0.05
    )


def test_networks_are_dropped_where_the_truth_is_linear(boxes, fitted):
    scenarios = {str(seed): boxes.scenario(seed, 4) for seed in range(8)}
    runs = sc.ResponseRuns(scenarios, {"gas": 0.0, "dust": 0.0}, averaged=True)
    model = fitted(runs, 5, candidates=[[4, 0.03]])
    assert model.has_networks
    assert model.is_linear


def test_a_plain_trainer_fits_it(box_runs, box_model):
    model = sc.ResponseEmulator.from_data(box_runs)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    lightning.Trainer(max_epochs=1, accelerator="cpu", **quiet).fit(model, box_runs)
    torch.testing.assert_close(model.state_dict(), box_model.state_dict(), equal_nan=True)
