"""Every stepping path on another device: with fake tensors, and on a GPU if there is one."""

import numpy as np
import pytest
import torch
import xarray as xr
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import statclosure
from statclosure import InputError, devices, integrate, systems
from statclosure.closures.manifold.fourier import FourierEquations, ReducedWaves
from statclosure.closures.manifold.invariant import InvariantManifold
from statclosure.closures.manifold.modal import ModalEquations
from statclosure.closures.manifold.parameterizations import QuasiStationary
from statclosure.closures.manifold.stochastic import with_memory
from statclosure.closures.multilayer.layers import Layers
from statclosure.closures.multilayer.terms import MainTerms
from statclosure.closures.response.rollout import Sampler
from statclosure.closures.slow_fast.oscillators import DrivenBalance, Oscillators
from statclosure.data.response.scenarios import as_scenarios
from statclosure.solvers import fixed_step, integration

ELSEWHERE = torch.device("meta")
needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="torch sees no GPU")


def waves():
    equations = FourierEquations(systems.KuramotoSivashinsky(), 31)
    return ReducedWaves(
        equations, QuasiStationary.forms(equations, torch.full([31], 1e-3).double())
    )


def manifold():
    equations = ModalEquations(systems.Lorenz63(rho=1.2), torch.zeros(3), 1)
    return with_memory(equations, InvariantManifold(equations, 4).polynomial, 0.1, 0.1, "ito")[1]


def oscillators():
    some = torch.full((3, 3, 4), 0.01 + 0.01j, dtype=torch.complex128)
    network = Oscillators.of_waves(some, some[:, 0, 0], some[..., 0], some[:, 0, 0].real)
    return DrivenBalance(statclosure.BalanceManifold(systems.Lorenz80()), network)


SYSTEMS = {
    "ring": lambda: systems.Lorenz96(noise=0.1, forcing=systems.Schedule([0, 1], [8, 9])),
    "spectral": systems.KuramotoSivashinsky,
    "gyre": lambda: systems.MultiplicativeNoise(systems.DoubleGyre(points=12), 0.1),
    "waves": waves,
    "manifold": manifold,
    "oscillators": oscillators,
}


class Crossings(TorchDispatchMode):
    """Counts the operations that touch both the host and the device."""

    count = 0

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        result = function(*arguments, **(options or {}))
        tensors = [x for x in tree_leaves([arguments, result]) if isinstance(x, torch.Tensor)]
        self.count += len({x.device.type for x in tensors if x.ndim}) > 1
        return result


def assert_stays_on_the_device(run):
    """A fake tensor cannot be read, and twice the steps must not take more copies."""
    counts = []
    for steps in 3, 6:
        with FakeTensorMode(allow_non_fake_inputs=True), Crossings() as crossings:
            assert run(steps).device == ELSEWHERE
        counts.append(crossings.count)
    assert counts[0] == counts[1]


@pytest.mark.parametrize("name", SYSTEMS)
def test_no_step_of_a_system_or_a_closure_waits_for_the_host(name, monkeypatch):
    monkeypatch.setattr(fixed_step, "all_finite", lambda _: True)  # read once in a stretch
    system = SYSTEMS[name]()

    def run(steps):
        start, time = torch.zeros(2, system.size, device=ELSEWHERE), 1e-3 * np.arange(steps + 1)
        (outputs,) = fixed_step.stream(system, start, time, step=1e-3)
        return outputs

    assert_stays_on_the_device(run)


@pytest.mark.parametrize("members", [None, 4])
@pytest.mark.parametrize("name", ["l96_homogeneous", "l96_inhomogeneous"])
def test_no_step_of_a_response_waits_for_the_host(name, members, monkeypatch):
    monkeypatch.setattr("statclosure.closures.response.model.as_generator", lambda *_: None)
    model = statclosure.load(name)
    times = {steps: model.step * np.arange(steps + 1) for steps in (3, 6)}
    scenarios = as_scenarios(model.system, times[6], 8.5)
    drive, model = model.drive(scenarios, 6), model.to(ELSEWHERE)

    def run(steps):
        sample = Sampler(0.0, times[steps], model.step)
        return model.trace(scenarios, drive[:, :steps].to(ELSEWHERE), sample, members).mean_energy

    with torch.no_grad():
        assert_stays_on_the_device(run)


def test_no_step_of_a_multilayer_model_waits_for_the_host():
    layers = Layers(MainTerms(["a", "b"], 1, True, ()), 2).to(ELSEWHERE)
    layers.levels = 2

    def run(steps):
        past, noise = (layers.main.new_zeros(5, n, 2) for n in (3, steps))
        return layers(layers.start(past, past[0, :, 0]), noise[0, :, 0], noise, noise[0])[1]

    assert_stays_on_the_device(run)


def test_the_check_sees_a_copy_in_each_step():
    with pytest.raises(AssertionError):
        assert_stays_on_the_device(
            lambda steps: sum(torch.ones(2).to(ELSEWHERE) for _ in range(steps))
        )


def test_what_would_not_fit_is_run_in_parts(bundled, monkeypatch):
    system, start = systems.Lorenz96(), torch.linspace(0, 8, 400).reshape(10, 40)
    forcing = xr.DataArray([7.0, 8.0, 9.0], dims="scenario")
    whole = integrate(system, start, [0, 1]), bundled.predict([0, 1], forcing, members=8)
    monkeypatch.setattr(devices, "free_memory", lambda _: 60_000)
    monkeypatch.setattr(integration, "as_device", lambda _: torch.device("cpu", 0))
    assert len(devices.parts(10, 160 * 34, ELSEWHERE)) == 2
    torch.testing.assert_close(integrate(system, start, [0, 1], device="another"), whole[0])
    parts = bundled.predict([0, 1], forcing, members=8)
    np.testing.assert_allclose(parts["fluctuation"], whole[1]["fluctuation"], atol=1e-4)
    with pytest.raises(InputError, match="One member needs"):
        integrate(system, start, np.arange(1000), device="another")


@pytest.mark.parametrize(
    ("name", "reason"), [("cuda:99", "cuda:99 is not there"), ("gpu", "Unknown")]
)
def test_a_device_that_is_not_there_is_refused(bundled, name, reason):
    for request in (
        lambda: integrate(systems.Lorenz96(), torch.ones(40), [0, 1], device=name),
        lambda: statclosure.monte_carlo(systems.Lorenz96(), [0, 1], device=name),
        lambda: statclosure.load("l96_homogeneous", device=name),
        lambda: bundled.predict([0, 1], device=name),
    ):
        with pytest.raises(InputError, match=reason):
            request()


@needs_gpu
@pytest.mark.parametrize("name", SYSTEMS)
def test_a_gpu_agrees_with_the_cpu(name):
    system = SYSTEMS[name]().without_noise()
    start = 0.1 * system.random_states(4, torch.Generator().manual_seed(0))
    runs = [integrate(system, start, [0, 0.01], 1e-3, device=each) for each in ("cpu", "cuda")]
    torch.testing.assert_close(*runs)


@needs_gpu
def test_a_gpu_gives_the_same_statistics(bundled):
    ours, theirs = (bundled.predict([0, 1], 8.5, device=each) for each in ("cpu", "cuda"))
    np.testing.assert_allclose(ours["mean"], theirs["mean"], rtol=1e-4)
    truth = statclosure.monte_carlo(systems.Lorenz96(), [0, 1], 8.5, device="cuda")
    assert truth["mean"][-1] == pytest.approx(float(ours["mean"][-1, 0]), abs=0.03)
