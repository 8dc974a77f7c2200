"""`compile()`: each step is one graph, which gives the eager results and gradients."""

import copy
import logging
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch

import statclosure as sc
from statclosure.closures.response.base import ResponseModel
from statclosure.closures.response.emulator.memory import LinearMemory
from statclosure.closures.response.emulator.residual import Residual
from statclosure.systems import (
    KuramotoSivashinsky,
    Lorenz96,
    QuadraticSystem,
    Schedule,
    System,
    TwoScaleLorenz96,
)
from statclosure.systems.terms import as_terms
from statclosure.systems.terms_by_row import TermsByRow

RELEASED = Path(__file__).with_name("releases") / "0.1.0"


@pytest.fixture(autouse=True)
def _without_trace_log(monkeypatch):
    """With pytest's handlers, torch logs every tensor."""
    monkeypatch.setattr(logging.getLogger("torch.__trace"), "disabled", True)


class Counting:
    """A backend that runs each graph as it is."""

    def __init__(self):
        self.graphs = self.calls = 0

    def __call__(self, graph, _):
        self.graphs += 1

        def run(*inputs):
            self.calls += 1
            return graph(*inputs)

        return run


def normal(*shape):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def with_gradients(result, *leaves):
    return result, *torch.autograd.grad(result.square().sum(), leaves)


def check(module, ask, tolerance=1e-9):
    """`ask(module, n)` gives tensors, from a run that grows with n. Only the first may compile."""
    compiled, backend = copy.deepcopy(module), Counting()
    compiled.compile(backend=backend)
    counts = []
    for length in (10, 19):
        for ours, eager in zip(ask(compiled, length), ask(module, length), strict=True):
            assert (ours - eager).norm() <= tolerance * eager.norm()
        counts.append((backend.graphs, backend.calls))
    (graphs, calls), (later_graphs, later_calls) = counts
    # The first step's state may need no gradient, or lie differently in memory.
    assert graphs == later_graphs <= 2
    assert later_calls > 2 * calls


def ring():
    return QuadraticSystem(
        quadratic=lambda u, v: (u.roll(-1) - u.roll(2)) * v.roll(1),
        linear=torch.nn.Parameter(-torch.eye(5).double()),
        forcing=Schedule([0, 1], [8.0, 9.0]),
        noise=0.5,
    )


def with_network():
    """The network is in float32, and the noise follows the state."""
    network = torch.nn.Linear(3, 3)
    return System(
        lambda u, c: network(u).tanh() - c["drag"] * u.roll(1, -1),
        noise=lambda u, _: 0.3 * u,
        controls={"drag": lambda t: 1 + t},
        size=3,
    )


def waves():
    return KuramotoSivashinsky(viscosity=1, instability=1, length=22, points=16)


@pytest.mark.parametrize(
    ("make", "method"),
    [
        (ring, "rk4"),
        (with_network, "euler"),
        (waves, "etdrk4"),
        (lambda: waves().driven(damping=0.1), "semi_implicit_euler"),
        (waves, "ifrk4"),
    ],
)
def test_a_system_has_one_graph_for_all_steps_and_lengths(make, method):
    def ask(system, length):
        start, step = normal(9, system.size).requires_grad_(), 0.1 / length
        time = step * np.array([0, 2.5, length])
        states = sc.integrate(system, start, time, step, method=method)
        return with_gradients(states, start, *system.parameters())

    check(make(), ask, 1e-6)


def rollout(model, length, members=None):
    if isinstance(model, ResponseModel):
        forcing = torch.full([length], 8.2, requires_grad=True)
        response = model(model.step * np.arange(length), forcing, members=members)
        parts = torch.cat([each.flatten() for each in response if each is not None])
        return with_gradients(parts, forcing, *model.parameters())
    start = model.starts[:2].clone().requires_grad_()
    is_series = isinstance(model, sc.MultilayerClosure)
    return with_gradients(
        model(start, length if is_series else model.interval * np.arange(length)), start
    )


@pytest.mark.parametrize(
    "family", ["manifold", "manifold_memory", "stochastic_manifold", "slow_fast", "multilayer"]
)
def test_a_free_running_closure_runs_as_graphs(family):
    check(sc.load(RELEASED / f"{family}.ckpt"), rollout)


@pytest.mark.parametrize(
    ("checkpoint", "members"),
    [
        (RELEASED / "response.ckpt", 4),
        (RELEASED / "response_history.ckpt", 4),
        ("l96_inhomogeneous", None),
    ],
    ids=["ensemble", "history", "waves"],
)
def test_a_response_closure_runs_as_graphs(checkpoint, members):
    check(sc.load(checkpoint), lambda model, length: rollout(model, length, members), 1e-4)


def test_the_emulators_memory_and_networks_run_as_graphs():
    memory, networks = LinearMemory(), Residual([2, 3], 1, 2, steps=16).double()
    memory.rates = torch.tensor([[0.1, 0], [0.2, 0.5]]).double()
    networks.readout.data += 1

    def features(memory, length):
        controls = normal(2, length, 1).requires_grad_()
        return with_gradients(memory.features(controls, controls), controls)

    def outputs(networks, length):
        controls = normal(2, 3, length, 1)
        return with_gradients(networks(controls, controls), networks.gating, networks.turn)

    check(memory, features)
    check(networks, outputs)


def test_copies_share_the_graph_and_see_their_own_values():
    system, backend, start = Lorenz96(5), Counting(), normal(5)
    system.compile(backend=backend)
    for ours, forcing in (system, 8), (system.driven(forcing=3), 3), (copy.deepcopy(system), 8):
        torch.testing.assert_close(
            sc.integrate(ours, start, [0, 0.02], backend="torch"),
            sc.integrate(Lorenz96(5, forcing=forcing), start, [0, 0.02], backend="torch"),
        )
    assert (backend.graphs, backend.calls) == (1, 6)


def test_compiling_changes_neither_files_nor_cache_keys(tmp_path):
    system = System(lambda u, c: -u, size=2)
    key = system.cache_key()
    system.compile(backend="eager")
    assert system.cache_key() == key
    model = sc.load(RELEASED / "multilayer.ckpt")
    model.compile(backend="eager")
    expected = model(model.starts[:2], 3)
    model.save(tmp_path / "model.ckpt")
    for other in sc.load(tmp_path / "model.ckpt"), pickle.loads(pickle.dumps(model)):
        torch.testing.assert_close(other(model.starts[:2], 3), expected)


def test_a_rate_that_is_no_graph_is_refused_with_a_way_out():
    system = System(lambda u, c: -u if u.abs().max() < 100 else 0 * u, size=1)
    system.compile(backend="eager")
    with pytest.raises(sc.InputError, match=r"one graph.*fullgraph=False"):
        sc.integrate(system, [1.0], [0, 0.01], backend="torch")
    system.compile(backend="eager", fullgraph=False)
    states = sc.integrate(system, [1.0], [0, 0.01], method="euler", backend="torch")
    assert states[-1].item() == pytest.approx(0.99)


@pytest.mark.parametrize("make", [ring, waves, sc.systems.DoubleWell])
def test_a_system_is_one_graph_inside_the_users_own(make):
    torch.compiler.reset()
    system = make()
    state = normal(4, system.size)
    compiled = torch.compile(system, backend="eager", fullgraph=True)
    torch.testing.assert_close(compiled(torch.tensor(0.5), state), system(0.5, state))


def test_terms_by_row_are_the_same_sum():
    uneven = normal(20, 20, 20) * (
        normal(20, 20, 20).flip(0) > torch.linspace(1, 4, 20)[:, None, None]
    )
    two_scale = TwoScaleLorenz96()
    cases = as_terms(uneven, uneven.shape, ""), two_scale.linear_terms, two_scale.quadratic_terms
    for terms, size in zip(cases, (20, 264, 264), strict=True):
        states = normal(len(terms.indices) - 1, 3, 2, size)
        by_row = TermsByRow.of(terms, size, states)
        torch.testing.assert_close(by_row.apply(*states), terms.apply(*states))
    # Other indices in the same tensor, as `load_state_dict` leaves them.
    terms.indices[1] = terms.indices[1].roll(1)
    by_row = TermsByRow.of(terms, size, states)
    torch.testing.assert_close(by_row.apply(*states), terms.apply(*states))


def test_a_whole_run_in_one_graph_is_refused_with_the_way_out():
    model = sc.load(RELEASED / "multilayer.ckpt")
    torch.compiler.reset()
    with pytest.raises(RuntimeError, match=r"call \.compile\(\) on its model"):
        torch.compile(model, backend="eager", fullgraph=True)(model.starts[:2], 3)


def test_a_users_family_has_its_forward_compiled():
    class Doubling(sc.Closure):
        def forward(self, values):
            return 2 * values

    model, backend = Doubling(), Counting()
    model.compile(backend=backend)
    assert (model(torch.ones(1)).item(), backend.calls) == (2, 1)
