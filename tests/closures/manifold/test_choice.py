import warnings

import numpy as np
import pytest
import torch

import statclosure as sc
from statclosure.closures.manifold.modal import ModalEquations
from statclosure.closures.manifold.sizes import mode_counts
from statclosure.errors import PoorClosureWarning
from statclosure.systems import Lorenz96, PeriodicSystem, QuadraticSystem
from statclosure.systems.terms import spelled_out

SIZES = {"windows": 1, "duration": 200, "members": 2, "interval": 0.2, "step": 0.05}


def cycles(*frequencies):
    """Each is a limit cycle of radius 1, which a third variable saturates."""
    rows = []
    for n, turning in enumerate(frequencies):
        x, y, z = range(3 * n, 3 * n + 3)
        growth = 0.1 + 0.01 * n
        rows += [
            {(x,): growth, (y,): -turning, (x, z): -1},
            {(x,): turning, (y,): growth, (y, z): -1},
            {(z,): -10, (x, x): 10 * growth, (y, y): 10 * growth},
        ]
    linear, quadratic = spelled_out(rows)
    system = QuadraticSystem(linear=linear, quadratic=quadratic)
    return sc.TrajectoryData(system, spin_up=100, **SIZES)


def fitted(data, **options):
    model = sc.ManifoldClosure.from_data(data, refinements=0, about="steady", **options)
    sc.fit(model, data, enable_progress_bar=False)
    return model


def test_the_fewest_modes_that_match_are_chosen_and_travel_with_the_weights(tmp_path):
    data = cycles(1.0, 1.7)
    unfitted = sc.ManifoldClosure.from_data(data, about="steady")
    with warnings.catch_warnings(action="error", category=PoorClosureWarning):
        model = fitted(data)
    assert (unfitted.resolved, model.resolved, model.step) == (2, 4, 0.05)
    model.save(tmp_path / "model.ckpt")
    unfitted.load_state_dict(model.state_dict())
    for other in sc.load(tmp_path / "model.ckpt"), unfitted:
        assert other.simulate(2, 1).identical(model.simulate(2, 1))
    scores = sc.evaluate(model, data.split("test"), report=tmp_path / "a.html", baselines=False)
    assert scores["std_error"] < 0.05
    assert "<strong>This closure has the truth" in (tmp_path / "a.html").read_text("utf-8")


def test_a_given_number_of_modes_is_kept_and_found_poor():
    with pytest.warns(PoorClosureWarning, match=r"Do not rely.* err by up to 100.*model\.resolved"):
        assert fitted(cycles(1.0, 1.7), resolved=2).resolved == 2


def test_when_every_candidate_diverges_the_fit_and_the_report_say_so(tmp_path):
    data = cycles(1.0)
    with pytest.warns(PoorClosureWarning, match="diverged on the validation runs.*No accurate"):
        model = fitted(data, parameterization="galerkin")
    with pytest.warns(PoorClosureWarning, match="diverged on the runs of the reference"):
        scores = sc.evaluate(model, data.split("test"), report=tmp_path / "a.html")
    assert scores == {"diverged": True}
    assert "<strong>Do not rely on this closure" in (tmp_path / "a.html").read_text("utf-8")


def test_the_step_is_halved_for_a_closure_that_is_too_stiff_for_the_datas():
    shaking = torch.arange(16).mul(2 * np.pi / 16).sin()[:, None]
    system = PeriodicSystem(lambda k: -8 * k**2, lambda k: -0.5j * k, points=16, noise=shaking)
    data = sc.TrajectoryData(system, spin_up=5, **SIZES | {"duration": 25})
    with pytest.raises(sc.DivergenceError):  # RK4 needs 8 k² × step below 2.79.
        fitted(data, resolved=3, step=0.05)
    assert fitted(data, resolved=3).step == 0.025


def test_a_pair_at_the_cut_overtakes_a_damped_mode_but_not_a_growing_one():
    def rates(real):
        linear = [[real, 0, 0], [0, -1, 2], [0, -2, -1]]
        system = QuadraticSystem(linear=linear, quadratic=np.ones((3, 3, 3)))
        return ModalEquations(system, torch.zeros(3), 2, may_overtake=True).rates.tolist()

    assert rates(-0.5) == pytest.approx([-1 + 2j, -1 - 2j, -0.5])
    with pytest.raises(sc.InputError, match="splits the complex pair"):
        rates(0.5)


def test_no_more_modes_are_tried_than_a_window_can_fit():
    data = sc.TrajectoryData(Lorenz96(20), window=5, spin_up=5, **SIZES)
    assert mode_counts(data)[-1] == 12  # 100 times, for 91 terms; 13 modes have 105
