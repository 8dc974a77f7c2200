import numpy as np
import torch
import xarray as xr

import statclosure


def test_the_fused_rollout_and_its_adjoint_agree_with_torch():
    model, generator = statclosure.load("l96_homogeneous").double(), np.random.default_rng(0)
    time = np.linspace(0, 2, 30)
    damping = xr.DataArray(
        generator.uniform(0.9, 1.1, (3, 30)), {"time": time}, ["scenario", "time"]
    )
    results = []
    for through_torch in False, True:  # A forcing that needs a gradient takes the torch path.
        forcing = torch.tensor(9.0, dtype=torch.float64, requires_grad=through_torch)
        scale = torch.tensor([0.5, 1.0, 1.4], dtype=torch.float64, requires_grad=True)
        mean, variance, energy, _ = model(time, forcing, damping, scale, scale.flip(0))
        loss = mean.square().sum() + variance.sin().sum() + energy.sum()
        results.append(
            [mean, variance, energy, *torch.autograd.grad(loss, [scale, *model.parameters()])]
        )
    assert not torch.equal(results[0][-1], results[1][-1])
    torch.testing.assert_close(*results, rtol=1e-9, atol=1e-9)
