"""What ResponseData chooses from the system."""

import numpy as np
import pytest
import torch

import statclosure
from statclosure import InputError, RandomDesign, ResponseClosure, ResponseData
from statclosure.closures.response.symmetry import shifted, shifts_of
from statclosure.data.response.settling import spin_up_for
from statclosure.data.response.sizes import Cost
from statclosure.data.response.variables import leading_variables
from statclosure.solvers.time_scales import estimate_time_scales
from statclosure.systems import Lorenz84, Lorenz96, QuadraticSystem, TwoScaleLorenz96

SMALL = {"members": 64, "test_members": 64}


def test_the_step_is_shortened_until_the_hardest_scenario_holds():
    design = RandomDesign(6, 2, 2, duration=2.0, forcing_change=400.0)
    chosen = ResponseData(Lorenz96(8), design, **SMALL)
    first = chosen.solver["step"]
    assert np.isfinite(chosen.statistics["mean"]).all()
    assert chosen.solver["step"] < first
    with pytest.raises(statclosure.DivergenceError):
        ResponseData(Lorenz96(8), design, **SMALL, step=first).split("test")


def test_the_interval_follows_the_variables_that_carry_the_variance():
    def interval(fast_noise):
        system = QuadraticSystem(linear=np.diag([-1.0, -30.0]), noise=[1.0, fast_noise])
        return estimate_time_scales(system).interval

    assert interval(0.3) > 4 * interval(100.0)


def test_variables_stand_out_only_above_a_gap_in_variance():
    states = torch.randn(200, 40, generator=torch.Generator().manual_seed(0))
    assert leading_variables(states) == []
    states[:, [3, 17, 30]] *= 10
    assert leading_variables(states) == [3, 17, 30]


def test_only_the_named_variables_are_forced_and_scored():
    design = RandomDesign(6, 2, 2, duration=1.0, forced=["X"], important=["Y", 2])
    data = ResponseData(Lorenz84(), design, **SMALL)
    changes = data.statistics["forcing"].std(["scenario", "time"]).values
    assert changes[0] > 0.01 and changes[1:].max() < 1e-12
    model, truth = ResponseClosure.from_data(data), data.split("test")
    spoiled = truth.assign(mean=truth["mean"] + np.array([5.0, 0, 0]))
    first, second = (statclosure.evaluate(model, x, baselines=False) for x in (truth, spoiled))
    assert first["mean_response_error"] == second["mean_response_error"]


@pytest.mark.parametrize(
    ("system", "variables", "message"),
    [
        (Lorenz84(), ["W"], r"\(X, Y, Z\), but 'W' is not one"),
        (Lorenz84(), [], "it is empty"),
        (Lorenz96(), [0], "all alike"),
    ],
)
def test_wrong_variables_are_refused_before_any_run(system, variables, message):
    with pytest.raises(InputError, match=message):
        ResponseData(system, RandomDesign(forced=variables), step=0.01, spin_up=1.0)


def test_a_costly_system_gets_fewer_runs_and_a_long_job_says_its_cost(capsys):
    time = np.linspace(0, 6, 121)
    cheap, costly = Cost(Lorenz96(), 0.025, 20, time), Cost(TwoScaleLorenz96(), 0.002, 20, time)
    many, few = (x.sizes(None, None, None, 12) for x in (cheap, costly))
    assert many.training * many.members > 20 * few.training * few.members
    assert costly.sizes(100, 4096, None, 12)[:2] == (100, 4096)
    cheap.announce(np.full(10, 64), 256, 1)
    assert not capsys.readouterr().err
    costly.announce(np.full(100, 4096), 4096, 1)
    assert "409,600 runs in 100 scenarios" in capsys.readouterr().err


def test_noisier_data_get_a_smaller_network_and_more_decay():
    def chosen(members):
        design = RandomDesign(32, 2, 2, duration=1.0, interval=0.05, forcing_change=4.0)
        data = ResponseData(Lorenz96(8), design, members=members, test_members=32, step=0.025)
        return ResponseClosure.from_data(data).hparams

    noisy, clean = chosen(32), chosen(4096)
    assert noisy["hidden"] < clean["hidden"]
    assert noisy["weight_decay"] > clean["weight_decay"]


def test_a_spin_up_is_lengthened_until_a_slow_relaxation_is_over():
    system = QuadraticSystem(linear=[[-0.1]], forcing=[1.0], noise=0.1)  # Its mean nears 10.
    assert spin_up_for(system, step=0.25, spin_up=200.0, seed=0) == 200
    longer = spin_up_for(system, step=0.25, spin_up=20.0, seed=0)
    assert 10 * np.exp(-0.1 * longer) < 1e-3
    with pytest.warns(UserWarning, match="still drift after a spin-up of 16,"):
        spin_up_for(system, step=0.25, spin_up=1.0, seed=0)


def test_a_shifted_scenario_is_a_true_one_only_where_the_equations_allow():
    system, slow = TwoScaleLorenz96(), range(8)
    assert len(shifts_of(TwoScaleLorenz96(forcing=np.arange(8.0)), slow)) == 1
    assert len(shifts_of(Lorenz84(), [0, 1, 2])) == 1
    start = system.random_states(1, torch.Generator().manual_seed(0))[0]
    forcing = torch.nn.functional.pad(torch.arange(8.0).double(), (0, 256))

    def solved(start, forcing):
        return statclosure.integrate(system.driven(forcing=forcing), start, [0, 0.02], 0.002)

    given = {"mean": solved(start, forcing), "forcing": forcing[None], "damping": torch.zeros(1, 1)}
    batch = {name: x.expand(6, -1, -1) for name, x in given.items()}
    batch, is_moved = shifted(batch, shifts_of(system, slow), seed=0)
    assert is_moved.any()
    for mean, forcing, moved in zip(batch["mean"], batch["forcing"], is_moved, strict=True):
        assert moved != torch.equal(mean, given["mean"])
        torch.testing.assert_close(solved(mean[0], forcing[0]), mean)


def test_a_list_that_could_be_a_value_for_each_variable_is_warned_of():
    data = ResponseData(Lorenz84(), RandomDesign(6, 2, 2, duration=1.0), **SMALL)
    model = ResponseClosure.from_data(data)
    with pytest.warns(UserWarning, match=r"3 scenarios.*forcing=\[\[2, 1, 0\]\]"):
        assert model.prediction(forcing=[2, 1, 0], duration=0.5).sizes["scenario"] == 3
    assert model.prediction(forcing=[[2, 1, 0]], duration=0.5)["forcing"].shape[-1] == 3
