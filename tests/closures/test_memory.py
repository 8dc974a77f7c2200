import pytest
import xarray as xr

import statclosure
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
