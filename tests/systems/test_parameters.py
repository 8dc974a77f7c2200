"""A system's parameters are found again by gradient descent."""

import pytest
import torch
from torch import nn

import statclosure
from statclosure import integrate
from statclosure.systems import MultiplicativeNoise, QuadraticSystem, Schedule, TwoScaleLorenz96

TRUE = {"linear": [[-1.0]], "quadratic": [[[-0.3]]], "forcing": 0.7, "damping": [0.4], "noise": 0.5}


def run(system, **options):
    return integrate(system, torch.ones(64, system.size).double(), [0, 0.5], 0.25, **options)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", TRUE)
def test_a_planted_value_is_found(name, dtype):
    true = torch.tensor(TRUE[name], dtype=dtype)
    guess = nn.Parameter(torch.zeros_like(true))
    system, target = QuadraticSystem(**TRUE | {name: guess}), run(QuadraticSystem(**TRUE))
    assert [id(each) for each in system.parameters()] == [id(guess)]
    optimiser = torch.optim.SGD(system.parameters(), lr=3.0)
    for _ in range(50):
        optimiser.zero_grad()
        (run(system) - target).square().mean().backward()
        optimiser.step()
    torch.testing.assert_close(guess.detach(), true, atol=0.01, rtol=0)
    with torch.no_grad():
        torch.testing.assert_close(run(system, backend="compiled"), run(system, backend="torch"))
    assert system.describe() == QuadraticSystem(**TRUE | {name: guess.detach()}).describe()


@pytest.mark.parametrize(
    "make",
    [
        lambda x: QuadraticSystem(size=1, forcing=Schedule([0], x)),
        lambda x: MultiplicativeNoise(QuadraticSystem(size=1, forcing=x), 0.1),
        lambda x: MultiplicativeNoise(QuadraticSystem(size=1, noise=x), 0.1),
    ],
)
def test_a_parameter_within_another_part_is_never_stale(make):
    value = nn.Parameter(torch.ones(1))
    system = make(value)
    for _ in range(2):
        run(system).sum().backward()
        value.data += 1
    assert value.grad.any() and len(list(system.parameters())) == 1
    torch.testing.assert_close(run(system), run(make(torch.tensor([3.0]))))


def test_the_forcing_of_two_scales_is_a_parameter():
    system = TwoScaleLorenz96(forcing=nn.Parameter(torch.tensor(1.0)))
    next(system.parameters()).data += 1
    assert system.controls["forcing"].tolist() == [2.0] * 8 + [0.0] * 256


def test_a_calibrated_system_can_be_closed():
    given = {
        "linear": [[-0.4, -0.2, 0], [0.3, -0.5, 0], [0, 0, -2]],
        "forcing": [0.0, 1.0, 0.5],
        "noise": [1.0, 1.0, 1.0],
    }
    system = QuadraticSystem(**{k: nn.Parameter(torch.tensor(x)) for k, x in given.items()})
    design = statclosure.RandomDesign(training=2, validation=1, test=1, duration=1, interval=0.25)
    data = statclosure.ResponseData(system, design, members=256, test_members=256, spin_up=2)
    runs = statclosure.TrajectoryData(system, windows=1, members=2, duration=25, interval=0.2)
    for model in (
        statclosure.ResponseClosure.from_data(data),
        statclosure.ManifoldClosure.from_data(runs),
    ):
        assert model.system.describe() == system.describe()
