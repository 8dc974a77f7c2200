import numpy as np
import pytest
import torch

import statclosure
from statclosure.analysis.climate import sojourns
from statclosure.closures.slow_fast import tuning
from statclosure.systems import Lorenz80


def fitted(system=None, **options):
    data = statclosure.TrajectoryData(
        system or Lorenz80(), window=200, windows=2, duration=6000, members=8, step=1 / 48
    )
    model = statclosure.SlowFastClosure.from_data(data, lobe="y3", day=8, **options)
    statclosure.fit(model, data, enable_progress_bar=False)
    return model, data


def test_the_oscillators_restore_the_chaos_that_the_balance_loses():
    model, data = fitted(generations=0)
    frequency = model.oscillators.coupling[:3, :3, 0].diagonal().imag
    assert frequency[:2].tolist() == pytest.approx([3.0, 3.0], rel=0.1)
    metrics = statclosure.evaluate(model, data.split("test"))
    for name in ("std_error", "autocorrelation_error", "distribution_error"):
        assert metrics[name] < metrics["balance_equation"][name] / 2
    assert metrics["mean_sojourn"]["balance equation"] is None
    assert 4 < metrics["mean_sojourn"]["BE-SLO"] < 12
    assert list(model.simulate(10, 0.5, members=2)["variable"]) == ["y1", "y2", "y3"]


def test_the_search_finds_planted_amplitudes_and_keeps_clear_of_a_blow_up():
    ones = torch.ones(2, dtype=torch.float64)
    family, planted = (
        tuning.Family(ones, 3 * ones, 0.05, 0 * ones, False),
        ones.new_tensor([0.7, 1.3]),
    )

    def measure(oscillators, seed, share, limit=np.inf):
        if oscillators.amplitude.max() > limit:
            raise statclosure.DivergenceError
        return float((oscillators.amplitude[:, 0] - planted).square().sum())

    options = {"generations": 25, "seed": 0, "progress": False}
    free = tuning.search(family, measure, **options)[1]
    assert free.amplitude[:, 0].tolist() == pytest.approx(planted.tolist(), abs=0.03)
    wary = tuning.search(family, lambda *given: measure(*given, limit=1.35), **options)[1]
    assert 1.1 * wary.amplitude.max() <= 1.35


def test_a_flow_in_balance_gets_no_oscillators():
    model, _ = fitted(Lorenz80(0.0697))
    assert not model.amplitude.any()
    assert model.simulate(400, 1.0)["state"].std() > 0.01


def test_a_sojourn_ends_only_past_the_other_threshold():
    run = np.array([[0, 1, 0.1, -0.1, 1, -1, -1, 0, 0, 1, 0, -1]])
    assert sojourns(run, 0.2).tolist() == [4, 2]


def test_an_unknown_tolerance_is_refused():
    system = statclosure.systems.Lorenz80().describe()
    with pytest.raises(statclosure.InputError, match="sojourn"):
        statclosure.SlowFastClosure(system, 0.1, 10.0, tolerances={"sojurn": 0.1})
