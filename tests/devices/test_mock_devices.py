"""Whole runs and fits on stand-ins for a Mac's GPU and for CUDA, in torch's deterministic mode."""

from functools import cache
from pathlib import Path

import numpy as np
import pytest
import torch
import xarray as xr
from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import LambdaCallback, ModelCheckpoint

import statclosure as sc
from statclosure import systems
from statclosure.closures.response.base import ResponseModel
from statclosure.data.response import monte_carlo
from statclosure.data.trajectories.long_runs import trajectories

RELEASE = Path(__file__).parents[1] / "releases" / "0.1.0"
KINDS = ["mps", "cuda"]
QUIET = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
pytestmark = pytest.mark.filterwarnings(
    "ignore::statclosure.errors.ExtrapolationWarning", "ignore:::lightning"
)


@cache
def statistics(**options):
    design = sc.RandomDesign(training=2, validation=1, test=1, duration=0.4, interval=0.05)
    sizes = {"members": 32, "test_members": 32, "step": 0.025, "spin_up": 2.0}
    return sc.ResponseData(systems.Lorenz96(8), design, **sizes, **options)


@cache
def stored_runs():
    tilts = np.random.default_rng(0).normal(size=(6, 8))
    noise = np.random.default_rng(1).normal(size=(6, 4, 8))
    runs = {
        f"run {n}": xr.Dataset(
            {"x": (("member", "time"), np.tanh(tilt) + 0.1 * noise[n]), "tilt": ("time", tilt)},
            {"time": np.arange(8.0)},
        )
        for n, tilt in enumerate(tilts)
    }
    return sc.ResponseRuns(runs, {"tilt": 0.0})


def slow_flow():
    sizes = {"window": 20, "windows": 1, "duration": 60, "members": 1}
    return sc.TrajectoryData(systems.Lorenz80(), **sizes, step=1 / 48)


RECIPES = {
    "response": (sc.ResponseClosure, statistics, {"hidden": 2}),
    "response_history": (
        sc.HistoryClosure,
        lambda: statistics(window=6, stride=5),
        {"hidden": 2, "history": 3, "training_members": 32, "history_members": 32},
    ),
    "response_emulator": (sc.ResponseEmulator, stored_runs, {"candidates": [[2, 0.1]]}),
    "manifold": (
        sc.ManifoldClosure,
        lambda: sc.TrajectoryData(systems.Triad(), windows=1, duration=40, members=1),
        {"refinements": 0},
    ),
    "stochastic_manifold": (
        sc.StochasticManifoldClosure,
        lambda: sc.OnsetData(systems.Lorenz63(rho=1.2), members=2),
        {"noise": 0.1, "order": 4},
    ),
    "slow_fast": (sc.SlowFastClosure, slow_flow, {"generations": 0}),
    "multilayer": (sc.MultilayerClosure, lambda: sc.SeriesData(RELEASE / "series.nc"), {}),
}
FAMILIES = [*RECIPES, "manifold_memory"]
IN_FLOAT32 = ["response", "response_history"]


@pytest.fixture(scope="module")
def checkpoints(tmp_path_factory):
    emulator = sc.ResponseEmulator.from_data(stored_runs(), candidates=[[2, 0.1]])
    Trainer(accelerator="cpu", max_steps=1, enable_checkpointing=False, **QUIET).fit(
        emulator, datamodule=stored_runs()
    )
    emulator.surrogate.blend.fill_(0.25)  # so that its networks run
    emulator.save(path := tmp_path_factory.mktemp("emulator") / "model.ckpt")
    return {each: RELEASE / f"{each}.ckpt" for each in FAMILIES} | {"response_emulator": path}


def results_of(model, steps=8, **device):
    if isinstance(model, ResponseModel):
        time, ramp = [0, steps * model.step], systems.Schedule([0, 1], [8, 8.2])
        return [model.predict(time, ramp, members=each, **device) for each in (None, 4)]
    if isinstance(model, sc.ResponseEmulator):
        question = [0, 0.5, steps], {"tilt": 0.2}
        return [
            model.predict(*question, quantiles=[0.1], above={"x": 0.5}),
            model.simulate(*question, members=2),
        ]
    results = [model.simulate(*2 * [steps * model.interval], members=2, **device)]
    if isinstance(model, sc.MultilayerClosure):
        results.append(model.forecast(RELEASE / "series.nc", steps, 2, **device))
    return results


def assert_alike(results, expected):
    for pair in zip(results, expected, strict=True):
        xr.testing.assert_allclose(*pair, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize(
    ("kind", "misuse", "reason"),
    [
        ("mps", lambda x: torch.ones(2).double().to(x.device), "float64"),
        ("mps", lambda x: x.to("cpu", torch.float64), "float64"),
        ("mps", lambda x: torch.tensor(np.ones(2), device=x.device), "float64"),
        ("mps", lambda x: systems.Lorenz96().to(x.device), "float64"),
        ("cuda", lambda x: x + torch.ones(2), "same device"),
        ("cuda", lambda x: x.T.numpy(), "numpy"),
        ("cuda", lambda x: x.cumsum(0), "deterministic"),
        ("cuda", lambda x: x.normal_(generator=torch.Generator()), "generator"),
    ],
)
def test_the_mock_refuses_what_the_device_does(mock_device, kind, misuse, reason):
    with mock_device(kind), pytest.raises((TypeError, RuntimeError), match=reason):
        misuse(torch.ones(2, 2, device=kind))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("family", FAMILIES)
def test_a_model_gives_the_same_on_a_device(
    mock_device, checkpoints, family, kind, tmp_path, noise_from_torch
):
    with noise_from_torch():
        expected = results_of(on_host := sc.load(checkpoints[family]))
    with noise_from_torch(), mock_device(kind):
        model = sc.load(checkpoints[family], device=kind)
        assert model.device.type == (kind if kind == "cuda" or family in IN_FLOAT32 else "cpu")
        assert_alike(results := results_of(model), expected)
        again = results if family == "response_emulator" else results_of(on_host, device=kind)
        assert all(map(xr.Dataset.identical, results, again))
        model.save(tmp_path / "model.ckpt")
    saved = sc.load(tmp_path / "model.ckpt").state_dict()
    torch.testing.assert_close(saved, on_host.state_dict(), rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize("family", FAMILIES)
def test_no_step_of_a_model_copies_or_waits(mock_device, checkpoints, family):
    with mock_device("cuda") as mock:
        model, traffic = sc.load(checkpoints[family], device="cuda"), []
        for steps in 12, 12, 15:  # The first run may fill a cache.
            mock.traffic.clear()
            results_of(model, steps)
            traffic.append(dict(mock.traffic))
    assert traffic[1] == traffic[2]


def test_a_response_in_float64_stays_on_the_cpu_of_a_mac(mock_device):
    with mock_device("mps"):
        model = sc.load(RELEASE / "response.ckpt").double().to("mps")
        assert (model.device.type, model.dtype) == ("cpu", torch.float64)
        assert model.to("mps", torch.float32).device.type == "mps"
        assert model.to("cpu").double().dtype == torch.float64


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", ["l96_homogeneous", "l96_inhomogeneous"])
def test_a_forcing_is_inferred_and_scored_on_a_device(mock_device, name, kind):
    wanted = sc.load(name).predict([0, 0.1, 0.2], 8.3)
    with mock_device(kind):
        model = sc.load(name, device=kind)
        found = model.infer_forcing(wanted[["mean"]], iterations=6)
        sc.evaluate(model, wanted, baselines=False)
    assert found["misfit"] < 0.1


@pytest.mark.parametrize("family", RECIPES)
def test_a_plain_trainer_fits_on_a_device(mock_device, family, tmp_path):
    kind, make_data, options = RECIPES[family]
    data, places = make_data(), set()

    def fitted(accelerator):
        saver = ModelCheckpoint(tmp_path, enable_version_counter=False)
        note = LambdaCallback(on_train_batch_start=lambda _, x, *__: places.add(x.device.type))
        trainer = Trainer(accelerator=accelerator, max_steps=2, callbacks=[saver, note], **QUIET)
        trainer.fit(kind.from_data(data, **options), datamodule=data)
        assert trainer.strategy.root_device.type == ("cpu" if accelerator == "cpu" else "mps")
        return sc.load(saver.best_model_path).state_dict()

    fits = [fitted("cpu")] if family in IN_FLOAT32 else []  # The others' first fit is on the CPU.
    for with_float64 in False, True:
        places.clear()
        with mock_device("mps", with_float64=with_float64):
            fits.append(fitted("auto"))
        assert places == {"mps" if with_float64 or family in IN_FLOAT32 else "cpu"}
    tolerance = 2e-3 if family in IN_FLOAT32 else 0
    for weights in fits[1:]:
        torch.testing.assert_close(weights, fits[0], rtol=0, atol=tolerance, equal_nan=True)


def test_the_batches_suit_any_module_on_a_mac(mock_device):
    class Own(LightningModule):
        def training_step(self, batch):
            assert batch["mean"].device.type == "mps"

        def configure_optimizers(self):
            return None

    data = statistics()
    with mock_device("mps"):
        Trainer(max_steps=1, max_epochs=1, enable_checkpointing=False, **QUIET).fit(Own(), data)


SYSTEMS = {
    "ring": lambda: systems.Lorenz96(8, noise=0.1, forcing=systems.Schedule([0, 1], [8, 9])),
    "formula": lambda: systems.Lorenz96(8, forcing=lambda time: 8 + time.sin()),
    "spectral": systems.KuramotoSivashinsky,
    "gyre": lambda: systems.MultiplicativeNoise(systems.DoubleGyre(points=12), 0.1),
    "well": systems.DoubleWell,
    "two scales": systems.TwoScaleLorenz96,
}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", SYSTEMS)
def test_a_system_is_integrated_on_a_mac(mock_device, name, dtype, noise_from_torch):
    system = SYSTEMS[name]()
    start = 0.1 * system.random_states(2, torch.Generator().manual_seed(0), dtype)
    with noise_from_torch():
        expected = sc.integrate(system, start, [0, 0.002], 1e-3)
    with noise_from_torch(), mock_device("mps") as mock:
        found = sc.integrate(system, start, [0, 0.002], 1e-3, device="mps")
    assert bool(mock.widest) == (dtype == torch.float32)
    torch.testing.assert_close(found, expected)


def test_adaptive_steps_and_long_runs_take_the_cpu_of_a_mac(mock_device):
    with mock_device("mps"):
        start = torch.ones(3, device="mps")
        assert (
            sc.integrate(systems.Lorenz63(), start, [0, 0.1], method="dopri5").device.type == "mps"
        )
        trajectories(systems.Triad(), [0, 0.1], spin_up=0.1, device="mps")


@pytest.mark.parametrize("name", ["ring", "well"])
def test_no_adaptive_step_copies_an_array_from_the_host(mock_device, name):
    """torchdiffeq itself reads whether to accept a step, and sends the order of its method."""
    system, copies = SYSTEMS[name]().without_noise(), []
    for end in 0.05, 0.05, 0.5:  # The first run probes the rate.
        with mock_device("cuda") as mock:
            start = torch.linspace(0.1, 1, system.size).double()
            sc.integrate(system, start, [0, end], method="dopri5", rtol=1e-4, device="cuda")
        copies.append(mock.traffic["copies"])
    assert copies[1] == copies[2]


@pytest.mark.parametrize("kind", KINDS)
def test_monte_carlo_runs_all_groups_and_scenarios_at_once(mock_device, kind, monkeypatch):
    """Without noise, and from the same sample, a device must give what the CPU does."""
    forcing = xr.DataArray([7.0, 8.0, 9.0], dims="scenario")
    request = {"members": 100, "step": 0.05, "spin_up": 0.3}
    expected = sc.monte_carlo(systems.Lorenz96(8), [0, 0.2], forcing, **request)
    shapes, solve = [], monte_carlo.stream_moments
    monkeypatch.setattr(
        monte_carlo, "stream_moments", lambda *x, **k: shapes.append(x[1].shape) or solve(*x, **k)
    )
    with mock_device(kind):
        found = sc.monte_carlo(systems.Lorenz96(8), [0, 0.2], forcing, **request, device=kind)
    assert shapes == [(6, 36, 8), (7, 12, 8)]
    xr.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-4)


def test_a_large_ensemble_goes_in_batches_that_fill_a_gpu():
    shards = [(0, each) for each in monte_carlo._shards(10**6, 1)]
    batches = monte_carlo._batches(shards, 40)
    assert [each for batch in batches for each in batch] == shards
    members = [sum(edges[-1] - edges[0] for _, edges in batch) for batch in batches]
    assert all(90_000 < each < 105_000 for each in members[:-1])


def test_a_scenario_that_diverges_on_a_gpu_is_named(mock_device):
    forcing, request = xr.DataArray([8.0, 1e6], dims="scenario"), {"step": 0.05, "spin_up": 0.2}
    with mock_device("cuda"), pytest.raises(sc.DivergenceError, match="scenario 1"):
        sc.monte_carlo(systems.Lorenz96(8), [0, 0.2], forcing, members=32, **request, device="cuda")


@pytest.mark.parametrize("family", FAMILIES)
def test_a_compiled_model_gives_the_eager_result(checkpoints, family):
    model = sc.load(checkpoints[family])
    if isinstance(model, ResponseModel):
        question = [0, 5 * model.step], 8.2
    elif isinstance(model, sc.ResponseEmulator):
        question = [0, 1, 2], {"tilt": 0.2}
    elif isinstance(model, sc.MultilayerClosure):
        question = model.starts[:2], 3
    else:
        question = model.starts[:2], [0, 6 * model.interval]
    torch.compiler.reset()
    torch.testing.assert_close(torch.compile(model, backend="eager")(*question), model(*question))
