from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
import xarray as xr

import statclosure
from statclosure.closures.memory.equations import WithMemory
from statclosure.data.trajectories.long_runs import trajectories
from statclosure.solvers.integration import as_generator
from statclosure.systems import QuadraticSystem


def test_memory_restores_the_variance_that_an_unresolved_mode_drives(tmp_path):
    """Only the fast mode has noise. It reaches the slow one through their product alone."""
    system = QuadraticSystem(
        linear=[[-0.3, 0], [0, -1.0]],
        quadratic=[[[0, 0], [0, 1.0]], [[0, 0], [0, 0]]],
        noise=[0, 1.0],
    )
    sizes = {"windows": 1, "duration": 300, "members": 16, "interval": 0.5, "step": 0.05}
    data = statclosure.TrajectoryData(system, spin_up=20, **sizes)
    manifold = statclosure.ManifoldClosure.from_data(data, resolved=1, parameterization="galerkin")
    statclosure.fit(manifold, data, enable_progress_bar=False)
    coupled = statclosure.MemoryClosure.fitted(manifold, data.validation, quadratic=False)
    coupled.save(tmp_path / "model.ckpt")
    model = statclosure.load(tmp_path / "model.ckpt")
    alone, coupled = (
        each.simulate(100, 0.5, members=128)["state"][:, 40:, 0] for each in (manifold, model)
    )
    # The square of the fast mode has mean 1/2, variance 1/2, and forgets at the rate 2.
    assert coupled.mean() == pytest.approx(0.5 / 0.3, rel=0.07)
    assert coupled.var() == pytest.approx(0.5 / (0.3 * 2.3), rel=0.15)
    assert alone.var() < coupled.var() / 2
    xr.testing.assert_identical(model.simulate(2, 0.3, seed=1), model.simulate(2, 0.3, seed=1))


@pytest.fixture(scope="module")
def two_levels():
    released = statclosure.load(Path(__file__).parents[1] / "releases/0.1.0/manifold_memory.ckpt")
    runs = trajectories(released.system, 0.25 * np.arange(130), members=4)
    with mock.patch.object(statclosure.MemoryClosure, "_verdict_on"):
        model = statclosure.MemoryClosure.fitted(released.manifold, runs, levels=2)
    model.memory.layers.noise.zero_()
    return model


@pytest.mark.parametrize(
    ("path", "method"),
    [("kernel", "rk4"), ("kernel", "euler"), ("flow in a kernel", "rk4"), ("torch", "rk4")],
)
def test_each_interval_is_the_flow_plus_what_the_memory_foresees(
    two_levels, path, method, monkeypatch
):
    model, manifold = two_levels, two_levels.manifold
    manifold.solver = solver = {"step": 0.2, "method": method}  # It does not divide the interval.
    if path == "flow in a kernel":
        monkeypatch.setattr(WithMemory, "has_program", False)
    start = model.starts[:3].clone().requires_grad_(path == "torch")
    ours = model(start, 0.25 * np.arange(8))[:, -1]

    past, resolved = model.past(start, as_generator(0)), manifold.reduced().without_noise()
    (mean, scale), count = model.memory.scaling, resolved.size
    for _ in range(4):
        left_out = (mean + scale * model.memory((past - mean) / scale, 1)[:, 0])[:, count:]
        flowed = statclosure.integrate(resolved, past[:, -1, :count], [0, 0.25], **solver)[:, -1]
        newest = torch.cat([flowed + left_out[:, :count], left_out], dim=-1)
        past = torch.cat([past, newest[:, None]], dim=1)
    expected = resolved.lift(newest[:, :count]) + left_out[:, count:] @ model.patterns
    torch.testing.assert_close(ours, expected)
