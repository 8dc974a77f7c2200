import numpy as np
import pytest
import torch

import statclosure
from statclosure import InputError, OnsetData, StochasticManifoldClosure, integrate
from statclosure.closures.manifold.evaluation import settled_amplitude
from statclosure.systems import DoubleGyre, Lorenz63, QuadraticSystem
from statclosure.systems.terms import spelled_out


def system_of(*equations):
    linear, quadratic = spelled_out(equations)
    return QuadraticSystem(linear=linear, quadratic=quadratic)


def fitted(data, **options):
    model = StochasticManifoldClosure.from_data(data, **options)
    statclosure.fit(model, data, enable_progress_bar=False)
    return model


@pytest.mark.parametrize("calculus", ["stratonovich", "ito"])
def test_the_memory_is_exact_where_the_resolved_modes_feel_no_feedback(calculus):
    wave = [{(0,): 0.1, (1,): -1}, {(0,): 1, (1,): 0.1}]
    driven = [
        {(2,): -3, (3,): -2, (0, 1): 1},
        {(2,): 2, (3,): -3, (0, 0): 1},
        {(4,): -4, (1, 1): 1},
    ]
    data = OnsetData(
        system_of(*wave, *driven),
        noise=0.3,
        calculus=calculus,
        duration=16,
        interval=0.01,
        spin_up=3,
        members=4,
    )
    model = fitted(data, resolved=2, parameterization="invariant", step=0.01)
    truth = data.split("test")
    metrics = statclosure.evaluate(model, truth, members=4)
    assert metrics["defect"] < metrics["defect_without_memory"] / 20


def test_the_slow_manifold_holds_where_the_series_does_not():
    data = OnsetData(Lorenz63(rho=1.4))
    true = float(data.modes(1).left[0].real @ data.start)
    assert data.start.abs().tolist() == pytest.approx([(0.4 * 8 / 3) ** 0.5] * 2 + [0.4])
    slow, series = (
        settled_amplitude(fitted(data, parameterization=kind).reduced()[0], data, 0.05) / true
        for kind in ("slow", "invariant")
    )
    assert abs(slow - 1) < 0.002 < 0.05 < abs(series - 1)


@pytest.mark.parametrize("kind", ["on_the_fly", "lia", "qsa"])
def test_every_parameterization_saturates_a_pitchfork(kind):
    system = system_of({(0,): 0.05, (0, 1): -1}, {(1,): -4, (0, 0): 1})
    model = fitted(
        OnsetData(system, noise=0, members=4), parameterization=kind, step=1.0, longest=2
    )
    end = model(torch.tensor([[0.4, 0.0]]), [0, 40])[0, -1]
    assert end.tolist() == pytest.approx([0.2**0.5, 0.05], rel=0.02)


def test_the_gyre_at_leading_order_has_the_checked_amplitudes():
    data = OnsetData(DoubleGyre(37))
    for parameterized, expected in (1, 725.85), (7, 0.286 * 724.34), (None, 1.151 * 724.34):
        model = fitted(data, parameterization="invariant", parameterized=parameterized)
        assert settled_amplitude(model.reduced()[0], data, 0.1) == pytest.approx(expected, abs=1)
    system = model.reduced(0.1)[1]
    start = 700 * torch.eye(system.size).double()[:1]
    runs = [integrate(system, start, [0, 2], 0.1, backend=x) for x in ("compiled", "torch")]
    torch.testing.assert_close(*runs)
    run = model.simulate(1, 1, members=2)["state"].set_index(variable=["y", "x"]).unstack()
    assert run.shape == (2, 2, 36, 36)
    assert np.abs(run.sel(x=0)).max() < 1e-12


def test_choices_that_cannot_work_are_refused():
    with pytest.raises(InputError, match="one resolved mode"):
        fitted(OnsetData(Lorenz63(rho=1.2)), resolved=2)
    with pytest.raises(InputError, match="set `parameterized`"):
        fitted(OnsetData(DoubleGyre()), parameterization="lia")
