import re

import numpy as np
import pytest
import scipy.integrate
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.utils.data import DataLoader

from statclosure import DivergenceError, InputError, integrate
from statclosure.solvers import step_plan as moves
from statclosure.solvers.fixed_step import stream_moments
from statclosure.solvers.kernel import runner
from statclosure.solvers.moments import EnsembleMoments, merge_moments
from statclosure.systems import Lorenz96, QuadraticSystem, Schedule

both_backends = pytest.mark.parametrize("backend", ["torch", "compiled"])
RICCATI = QuadraticSystem(size=1, quadratic=[[[1.0]]])


def normal(*shape, seed=0):
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


@both_backends
def test_rk4_is_of_fourth_order_under_changing_forcing_and_damping(backend):
    phase, start = np.arange(6), 2 + normal(6)
    forcing, damping = (lambda t: 8 + np.sin(3 * float(t) + phase)), (lambda t: 1 + float(t) / 2)

    def rate(t, u):
        return (np.roll(u, -1) - np.roll(u, 2)) * np.roll(u, 1) - damping(t) * u + forcing(t)

    exact = scipy.integrate.solve_ivp(rate, (0, 1), start, "DOP853", rtol=1e-13, atol=1e-13).y[
        :, -1
    ]
    system = Lorenz96(6, forcing=forcing, damping=damping)
    errors = [
        np.linalg.norm(integrate(system, start, [0, 1], step, backend=backend)[-1].numpy() - exact)
        for step in (0.01, 0.005)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(4, abs=0.15)


@pytest.mark.parametrize("options", [{"backend": "torch"}, {}, {"method": "dopri5"}])
def test_an_exact_solution_is_met_between_the_steps_too(options):
    time = torch.tensor([0, 0.123, 0.4, 0.7777], dtype=torch.float64)
    states = integrate(RICCATI, torch.ones(1).double(), time, 0.002, **options)
    torch.testing.assert_close(states[:, 0], 1 / (1 - time), rtol=1e-5, atol=0)


@both_backends
@pytest.mark.parametrize("noise", [0.0, 0.5])
def test_the_step_never_follows_the_output_times(backend, noise):
    system, start = Lorenz96(8, noise=noise), normal(3, 8).float()
    ends = [
        integrate(system, start, time, 0.02, backend=backend)[:, -1]
        for time in ([0, 10], torch.linspace(0, 10, 101), np.linspace(0, 10, 778))
    ]
    assert torch.equal(ends[0], ends[1]) and torch.equal(ends[0], ends[2])


@both_backends
def test_a_run_is_the_same_in_short_stretches(backend, monkeypatch):
    arguments = Lorenz96(5, noise=0.3), normal(4, 5), np.linspace(0, 1, 38)
    whole = integrate(*arguments, backend=backend)
    monkeypatch.setattr(moves, "_BUDGET", 130)
    assert torch.equal(integrate(*arguments, backend=backend), whole)


@settings(max_examples=15)
@given(st.integers(1, 7), st.integers(1, 40), st.booleans(), st.integers(0, 1000))
def test_the_kernel_agrees_with_torch_on_any_system(size, members, noisy, seed):
    quadratic = normal(size, size, size, seed=seed)
    system = QuadraticSystem(
        linear=normal(size, size, seed=seed + 1),
        quadratic=quadratic * (quadratic.abs() > 1),
        forcing=Schedule([0, 0.07, 1], normal(3, size)),
        damping=Schedule([0, 1], [1, 3]),
        noise=noisy * normal(size, 2),
    )
    start, time = normal(2, members, size) / 3, [0, 0.013, 0.05, 0.1]
    ours, reference = (integrate(system, start, time, backend=x) for x in ("compiled", "torch"))
    assert ours.shape == (2, members, 4, size)
    torch.testing.assert_close(ours, reference, rtol=1e-11, atol=1e-12)


def test_the_kernel_handles_rings_longer_than_one_part():
    system, start = Lorenz96(150), normal(3, 150).float()
    ours, reference = (integrate(system, start, [0, 0.2], backend=x) for x in ("compiled", "torch"))
    torch.testing.assert_close(ours, reference)


def test_the_kernel_is_chosen_unless_a_gradient_is_needed(monkeypatch):
    calls, advance = [], runner.Kernel.__call__
    monkeypatch.setattr(
        runner.Kernel, "__call__", lambda *given: calls.append(1) or advance(*given)
    )
    start = normal(40)
    integrate(Lorenz96(), start, [0, 0.1])
    assert len(calls) == 1
    assert integrate(Lorenz96(), start.requires_grad_(), [0, 0.1]).requires_grad
    assert len(calls) == 1
    with pytest.raises(InputError, match="a gradient is needed"):
        integrate(Lorenz96(), start, [0, 0.1], backend="compiled")


def test_threads_change_nothing_and_leave_workers_alive():
    start, time, results = normal(5000, 8).float(), np.array([0, 0.5]), []
    for threads in (2, 1):
        torch.set_num_threads(threads)
        results.append(stream_moments(Lorenz96(8), start, time, torch.eye(8), step=0.01).variance)
    assert torch.equal(*results)
    assert list(DataLoader(range(4), batch_size=None, num_workers=2, timeout=60)) == [0, 1, 2, 3]


@pytest.mark.parametrize(
    "options", [{}, {"method": "dopri5"}, {"method": "dopri5", "adjoint": True}]
)
def test_gradients_match_the_exact_ones(options):
    forcing, start = (
        torch.tensor([x], dtype=torch.float64, requires_grad=True) for x in (2.0, 1.0)
    )
    system = QuadraticSystem(linear=[[-1.0]], forcing=forcing)
    integrate(system, start, [0, 1], **options)[-1].backward()
    assert start.grad.item() == pytest.approx(np.exp(-1), rel=1e-5)
    assert forcing.grad.item() == pytest.approx(1 - np.exp(-1), rel=1e-5)


def test_an_adaptive_solve_does_not_step_over_a_pulse():
    system = QuadraticSystem(size=1, forcing=Schedule([50, 50.1, 50.2], [0, 10, 0]))
    assert integrate(system, [0.0], [0, 100], method="dopri5")[-1].item() == pytest.approx(1)


def test_members_may_have_their_own_forcing():
    system = QuadraticSystem(linear=[[-1.0]], forcing=[[1.0], [2.0]])
    assert integrate(system, [0.0], [0, 30])[:, -1, 0].tolist() == pytest.approx([1, 2])


def test_noise_gives_the_covariance_of_an_ornstein_uhlenbeck_process():
    noise = np.array([[1.0, 0.0], [0.5, 2.0]])
    system, start = QuadraticSystem(linear=-np.eye(2), noise=noise), torch.zeros(40000, 2)
    time = [0, 0.02, 1.0]
    states = integrate(system, start, time, 0.05, seed=1)
    for index in (1, 2):
        exact = noise @ noise.T * (1 - np.exp(-2 * time[index])) / 2
        np.testing.assert_allclose(states[:, index].T.cov(), exact, atol=0.02 * exact.max())
    assert torch.equal(states, integrate(system, start, time, 0.05, seed=1))
    assert not torch.equal(states, integrate(system, start, time, 0.05, seed=2))


@pytest.mark.parametrize("options", [{"backend": "torch"}, {}, {"method": "dopri5"}])
def test_divergence_names_the_members_and_the_time(options):
    with pytest.raises(DivergenceError, match="1 of 3 members diverged: member 1 at t=") as caught:
        integrate(RICCATI, [[-1.0], [1.0], [0.1]], [0, 2], **options)
    assert float(re.search(r"t=(\d\.?\d*)", str(caught.value))[1]) == pytest.approx(1, abs=0.05)


def test_integers_work_and_the_start_is_left_alone():
    system, start = Lorenz96(4, forcing=[8, 8, 8, 8]), torch.tensor([8.0, 8, 8, 9])
    expected = integrate(system, start, [0, 1])
    assert start.tolist() == [8, 8, 8, 9]
    torch.testing.assert_close(integrate(system, start.long(), torch.tensor([0, 1])), expected)
    assert integrate(system, [8, 8, 8, 8], [0, 1])[-1].tolist() == [8, 8, 8, 8]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"time": [0, 2, 1]}, "1 at index 2 follows 2"),
        ({"time": [0, 1e12]}, "the limit is 1e\\+10"),
        ({"start": torch.ones(3)}, r"\(\.\.\., 4\), but has shape \(3,\)"),
        ({"start": torch.tensor([1, 1, torch.nan, 1])}, "start is NaN at index 2"),
        ({"start": torch.ones(4).expand(10**12, 4)}, "GB of memory, and the limit here is"),
        ({"step": 0}, "step must be a positive number"),
        ({"method": "dopri"}, "Did you mean dopri"),
        ({"adjoint": True}, "needs an adaptive method"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        integrate(Lorenz96(4), **{"start": torch.ones(4), "time": [0, 1]} | arguments)


@both_backends
@pytest.mark.parametrize("members", [2, 37, 2100])
def test_streamed_moments_equal_those_of_stored_trajectories(backend, members):
    system, start, directions = Lorenz96(10, noise=0.1), normal(members, 10), normal(10, 11, seed=1)
    time, generator = np.array([0, 0.033, 0.5]), torch.Generator().manual_seed(0)
    variance, mean = torch.var_mean(integrate(system, start, time) @ directions, dim=0)
    moments = stream_moments(
        system, start, time, directions, step=0.01, backend=backend, generator=generator
    )
    torch.testing.assert_close((moments.mean, moments.variance), (mean, variance))


def test_a_small_variance_survives_a_large_mean():
    start = (1000 + normal(999, 1) / 100).float()
    moments = stream_moments(RICCATI, start, np.zeros(1), torch.ones(1, 1), step=0.01)
    assert moments.variance.item() == pytest.approx(start.double().var().item(), rel=1e-4)


@given(st.lists(st.integers(2, 9), min_size=1, max_size=5))
def test_moments_merge_exactly(sizes):
    values = normal(sum(sizes), 2, 3)
    merged = merge_moments(
        [EnsembleMoments(len(x), x.mean(0), x.var(0)) for x in values.split(sizes)]
    )
    torch.testing.assert_close((merged.mean, merged.variance), (values.mean(0), values.var(0)))


@pytest.mark.parametrize("method", ["dopri5", "dopri8", "bosh3"])
def test_round_corners_do_not_hide_a_later_pulse(method):
    pulse = Schedule([0, 1, 2, 12, 50, 50.1, 50.2, 100], [0, 0, 0, 0, 0, 10, 0, 0])
    end = integrate(QuadraticSystem(size=1, forcing=pulse), [1.0], [0, 100], method=method)[-1]
    assert end.item() == pytest.approx(2, rel=1e-5)


def test_dopri8_meets_its_tolerance_between_its_steps():
    time, system = np.linspace(0, 10, 23), QuadraticSystem(linear=[[0, 1], [-1, 0]])
    states = integrate(system, [0.0, 1.0], time, method="dopri8", rtol=1e-11, atol=1e-13)
    np.testing.assert_allclose(states[:, 0], np.sin(time), atol=1e-9)
