import numpy as np
import pytest
import torch
import xarray as xr

import statclosure


@pytest.fixture(params=["variances", "covariances"])
def model(request):
    if request.param == "variances":
        return statclosure.load("l96_homogeneous").double()
    design = statclosure.RandomDesign(4, 2, 2, duration=1.0, interval=0.05)
    data = statclosure.ResponseData(
        statclosure.systems.Triad(), design, members=64, test_members=64, step=0.05, spin_up=5.0
    )
    model = statclosure.ResponseClosure.from_data(data, hidden=8, ringing=3).double()
    torch.nn.init.normal_(
        model.flux.read_out.weight, std=0.1, generator=torch.Generator().manual_seed(0)
    )
    return model


def test_the_fused_rollout_and_its_adjoint_agree_with_torch(model):
    time, (own_forcing, own_damping) = np.linspace(0, 2, 30), model.system.drivers()
    change = np.random.default_rng(0).uniform(-0.1, 0.1, (3, 30))
    damping = xr.DataArray(float(own_damping[0]) + change, {"time": time}, ["scenario", "time"])
    results = []
    for through_torch in False, True:  # A forcing that needs a gradient takes the torch path.
        forcing = (own_forcing + 0.5).requires_grad_(through_torch)
        scale = torch.tensor([0.5, 1.0, 1.4], dtype=torch.float64, requires_grad=True)
        given = forcing if forcing.unique().numel() > 1 else forcing[0]
        mean, variance, energy, _ = model(time, given, damping, scale, scale.flip(0))
        loss = mean.square().sum() + variance.sin().sum() + energy.sum()
        results.append(
            [mean, variance, energy, *torch.autograd.grad(loss, [scale, *model.parameters()])]
        )
    assert not torch.equal(results[0][-1], results[1][-1])
    torch.testing.assert_close(*results, rtol=1e-9, atol=1e-9)
