import numpy as np
import pytest
import torch
import xarray as xr

import statclosure
from statclosure import DivergenceError, InputError, ManifoldClosure, TrajectoryData, integrate
from statclosure.analysis.climate import Climate
from statclosure.closures.manifold.invariant import InvariantManifold
from statclosure.closures.manifold.modal import ModalEquations
from statclosure.closures.manifold.parameterizations import LeadingInteraction
from statclosure.closures.manifold.reduced import ReducedSystem
from statclosure.closures.manifold.screening import distance, run_like
from statclosure.systems import QuadraticSystem, RayleighBenard

START = (1.8011, -0.8989, -0.9717, 0.5343, -0.0969, -2.6619, -7.7379, -5.5684, 4.1293)
# Just past a Hopf point: z is slaved to x² + y², and the limit cycle has radius 1.
HOPF = QuadraticSystem(
    linear=[[0.1, -1, 0], [1, 0.1, 0], [0, 0, -10]],
    quadratic=lambda u, v: [-u[0] * v[2], -u[1] * v[2], u[0] * v[0] + u[1] * v[1]],
)


def fitted(data, **options):
    model = ManifoldClosure.from_data(data, **{"refinements": 0} | options)
    statclosure.fit(model, data, enable_progress_bar=False)
    return model


@pytest.fixture(scope="module")
def cycle():
    return TrajectoryData(
        HOPF,
        window=2 * np.pi,
        windows=1,
        duration=50,
        members=2,
        interval=0.2,
        step=0.05,
        spin_up=100,
    )


@pytest.mark.parametrize(
    ("options", "radius"),
    [
        # This one cannot pass its limit z = (x² + y²) / 10.2.
        ({"about": "steady"}, 1.02**0.5),
        ({"about": "steady", "parameterization": "qsa", "cost": "energy"}, 1),
        ({"about": "steady", "parameterization": "standard_qsa"}, 1),
        ({"parameterization": "invariant", "order": 4}, 1),
    ],
)
def test_each_parameterization_gives_the_limit_cycle(cycle, options, radius):
    x, y, z = fitted(cycle, resolved=2, step=0.1, **options).simulate(40, 10)["state"].values[0, -1]
    assert (np.hypot(x, y), z) == pytest.approx((radius, 0.1), rel=0.002)


def test_a_closure_that_blows_up_says_so(cycle):
    with pytest.raises(DivergenceError, match="All 1 candidate closures blew up"):
        fitted(cycle, resolved=2, step=0.1, about="steady", parameterization="galerkin")
    model = fitted(cycle, resolved=2, step=0.1, about="steady")
    with pytest.raises(DivergenceError, match=r"1 of 2 members diverged: member 1 at t=0\.\d"):
        model(torch.tensor([[1.0, 0, 0], [100, 0, 0]]), [0, 5])


def test_a_saved_closure_simulates_the_same_and_has_gradients(cycle, tmp_path):
    model = fitted(cycle, resolved=2, step=0.1, about="steady")
    model.save(tmp_path / "model.ckpt")
    run = model.simulate(duration=2.0, interval=0.25, members=70, seed=1)
    assert dict(run["state"].sizes) == {"member": 70, "time": 9, "variable": 3}
    assert len(np.unique(run["state"][:, -1, 0])) == 70
    for load in (statclosure.load, ManifoldClosure.load_from_checkpoint):
        xr.testing.assert_identical(
            load(tmp_path / "model.ckpt").simulate(2.0, 0.25, 70, seed=1), run
        )
    start = torch.tensor([[0.5, 0.2, 0.0]], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: model(x, [0, 0.3]), [start], fast_mode=True)
    single = model.float().simulate(2.0, 0.25, 70, seed=1)["state"]
    assert single.dtype == np.float32
    np.testing.assert_allclose(single, run["state"], atol=1e-4)
    with pytest.raises(InputError, match="GB of memory"):
        model.simulate(1, 0.1, members=1e12)


def test_the_real_equations_are_the_modal_ones():
    record = integrate(RayleighBenard(), START, np.arange(0, 17, 0.5))
    equations = ModalEquations(RayleighBenard(), record.mean(dim=0), 5)
    manifold, low = LeadingInteraction(equations, 0.5), equations.to_modes(record)[:, :5]
    system = ReducedSystem(equations, manifold.forms(equations, manifold.horizons).detach())
    modal, state = torch.cat([low, manifold(low)], dim=-1), system.reduce(record)
    torch.testing.assert_close(system.lift(state), equations.to_states(modal))
    rate = equations.rates * modal + equations.quadratic(modal, modal) + equations.forcing
    torch.testing.assert_close(system(0.0, state), system.reduce(equations.to_states(rate)))


@pytest.mark.parametrize("order", [2, 3, 4])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_compiled_closure_follows_the_torch_one(order, dtype):
    system = QuadraticSystem(
        linear=[[0.1, -1, 0], [1, 0.1, 0], [0, 0, -10]], quadratic=HOPF.quadratic_terms, noise=0.1
    )
    equations = ModalEquations(system, torch.zeros(3), 2)
    closure = ReducedSystem(equations, InvariantManifold(equations, order).polynomial).to(dtype)
    start = torch.rand(21, 2, dtype=dtype, generator=torch.Generator().manual_seed(0))
    runs = [integrate(closure, start, [0, 0.55, 1], 0.1, backend=x) for x in ("compiled", "torch")]
    torch.testing.assert_close(*runs)


def test_the_chosen_closure_of_convection_is_chaotic_and_beats_a_typical_candidate():
    sizes = {"window": 17.25, "windows": 12, "duration": 400, "members": 4, "interval": 0.2}
    data = TrajectoryData(RayleighBenard(), **sizes, step=0.01, spin_up=400, start=START)
    model, truth = fitted(data, resolved=5, step=0.1, longest=14, refinements=2), data.split("test")
    manifolds = [model.manifold(), *(model._manifold(*each) for each in model._candidates)]
    ours, *others = (run_like(each, truth, step=0.1, members=4) for each in manifolds)
    assert ours["lyapunov_exponent"].median() > 0.01
    assert ours["state"][..., 1].std() == pytest.approx(0.343, rel=0.07)
    climate = Climate(truth["state"].values)
    assert distance(ours, truth, climate) < np.median([distance(x, truth, climate) for x in others])


def test_a_reference_is_checked_before_it_is_scored(cycle):
    model, truth = fitted(cycle, resolved=2, step=0.1, about="steady"), cycle.split("test")
    one_run = truth.isel(member=0).drop_vars("lyapunov_exponent").transpose()
    assert statclosure.evaluate(model, one_run, baselines=False)["norm_mean_error"] < 0.02
    for reference, message in (
        (truth.isel(time=slice(50)), "125 or more"),
        (truth.isel(variable=[0, 1]), "2 variables, not the model's 3"),
        (truth.drop_isel(time=7), "evenly spaced"),
        (truth.where(truth["time"] != truth["time"][9]), "NaN at member index 0, time index 9"),
        (truth.rename(state="u"), "need the variable 'state'"),
    ):
        with pytest.raises(InputError, match=message):
            statclosure.evaluate(model, reference)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"resolved": 1}, "splits the complex pair"),
        ({"resolved": 3}, "below the system's 3 modes"),
        ({"method": "etdrk4"}, "needs a system in Fourier modes"),
        ({"cost": "energi"}, "Did you mean energy"),
    ],
)
def test_wrong_options_are_refused(cycle, options, message):
    with pytest.raises(InputError, match=message):
        fitted(cycle, **{"resolved": 2} | options)
