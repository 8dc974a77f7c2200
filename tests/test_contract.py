"""What every family promises, and what every release owes to the files of earlier ones.

`python tests/test_contract.py` writes this version's files into `releases/`.
"""

import json
from contextlib import nullcontext
from importlib import metadata
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from lightning import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger

import statclosure as sc
from statclosure.closures import registry
from statclosure.closures.response.base import ResponseModel
from statclosure.data.trajectories.long_runs import read_runs, trajectories
from statclosure.io.netcdf import read_netcdf, write_netcdf
from statclosure.systems import DoubleWell, Lorenz63, Lorenz80, Lorenz96, Triad

RELEASES = Path(__file__).with_name("releases")
READERS = {"statistics.nc": sc.read_statistics, "runs.nc": read_runs, "series.nc": sc.read_series}


def statistics(**options):
    design = sc.RandomDesign(training=8, validation=2, test=2, duration=1.0, interval=0.05)
    sizes = {"members": 64, "test_members": 64, "step": 0.025, "spin_up": 4.0}
    return sc.ResponseData(Lorenz96(8), design, **sizes, **options)


def runs():
    return sc.TrajectoryData(Triad(), windows=2, duration=40, members=2)


def series():
    kicks = np.random.default_rng(0).normal(size=(302, 2))
    time = xr.date_range("1980-01-01", periods=300, freq="MS", calendar="noleap", use_cftime=True)
    values = kicks[2:] + kicks[1:-1] + 0.5 * kicks[:-2]
    return xr.Dataset(
        {name: ("time", x) for name, x in zip("ab", values.T, strict=True)}, {"time": time}
    )


def slow_flow():
    return sc.TrajectoryData(
        Lorenz80(), window=100, windows=2, duration=600, members=2, step=1 / 48
    )


def tilted_wells():
    design = {"interval": 1.0, "duration": 16, "scenarios": 12, "members": 256, "test": 2}
    ranges, options = {"tilt": (-0.5, 0.5)}, {"spin_up": 20, "progress": False}
    return sc.ResponseRuns.simulate(DoubleWell(), ranges, **design, **options)


HISTORY = {"history": 3, "training_members": 32, "history_members": 64}
RECIPES = {
    "response": (sc.ResponseClosure, statistics, {"hidden": 4}),
    "response_history": (
        sc.HistoryClosure,
        lambda: statistics(window=6, stride=5),
        {"hidden": 4} | HISTORY,
    ),
    "response_emulator": (sc.ResponseEmulator, tilted_wells, {"candidates": [[3, 0.1]]}),
    "manifold": (sc.ManifoldClosure, runs, {"refinements": 0}),
    "manifold_memory": (sc.ManifoldClosure, runs, {"refinements": 0}),
    "stochastic_manifold": (
        sc.StochasticManifoldClosure,
        lambda: sc.OnsetData(Lorenz63(rho=1.2), members=2),
        {"noise": 0.1, "order": 6},
    ),
    "slow_fast": (sc.SlowFastClosure, slow_flow, {"generations": 0}),
    "multilayer": (sc.MultilayerClosure, lambda: sc.SeriesData(series(), train_end=1998), {}),
}


def fitted(family):
    kind, make_data, options = RECIPES[family]
    model = kind.from_data(data := make_data(), **options)
    sc.fit(model, data, max_epochs=2, enable_progress_bar=False)
    if family == "manifold_memory":
        model = sc.MemoryClosure.fitted(model, data.validation, quadratic=False)
    return model, data


def result_of(model, seed=0):
    if isinstance(model, ResponseModel):
        return model.predict([0, 0.3, 0.5], 8.25, members=8, seed=seed)
    if isinstance(model, sc.ResponseEmulator):
        question = [0, 2.5, 6], {"tilt": 0.2}
        runs = model.simulate(*question, members=2, seed=seed).rename(x="state")
        return runs.assign(model.predict(*question, quantiles=[0.1], above={"x": 0.5}))
    return model.simulate(8 * model.interval, 2 * model.interval, members=2, seed=seed)


@pytest.fixture(scope="module", params=RECIPES)
def case(request, tmp_path_factory):
    model, data = fitted(request.param)
    model.save(path := tmp_path_factory.mktemp("family") / "model.ckpt")
    return model, data, path


def test_no_family_is_left_out():
    registry.import_built_in()
    assert set(RECIPES) == {
        family
        for family, kinds in registry._FAMILIES.items()
        if any(x.__module__.startswith("statclosure") for x in kinds.values())
    }


def test_a_checkpoint_opens_in_three_ways_and_gives_the_same_result(case):
    model, _, path = case
    mark = torch.load(path, weights_only=True)["statclosure"]
    assert mark == {"format_version": 1, "family": model.family}
    for loaded in sc.load(path), type(model).load_from_checkpoint(path):
        xr.testing.assert_identical(result_of(loaded), result_of(model))


def test_the_seed_decides_the_result_and_leaves_the_users_stream_alone(case):
    before = torch.get_rng_state()
    first, again, other = (result_of(case[0], seed) for seed in (1, 1, 2))
    assert first.identical(again)
    assert not first.equals(other)
    assert torch.equal(before, torch.get_rng_state())


def test_another_device_gets_a_copy(case):
    assert case[0].on("cpu") is case[0]
    copied = case[0].on("cpu:0")
    assert copied is not case[0]
    xr.testing.assert_identical(result_of(copied), result_of(case[0]))


def test_a_second_fit_is_the_same(case):
    again = fitted(case[0].family)[0]
    torch.testing.assert_close(
        again.state_dict(), case[0].state_dict(), rtol=0, atol=0, equal_nan=True
    )


@pytest.mark.filterwarnings("error:You have overridden")
@pytest.mark.parametrize("family", ["response", "response_emulator"])
def test_a_fit_that_resumes_after_its_last_epoch_is_whole(family, tmp_path):
    kind, make_data, options = RECIPES[family]
    data = make_data()
    first, resumed = (kind.from_data(data, **options) for _ in range(2))
    for model in first, resumed:
        sc.fit(model, data, max_epochs=2, folder=tmp_path, save_every=1, enable_progress_bar=False)
    xr.testing.assert_identical(result_of(resumed), result_of(first))


def test_float32_and_float64_agree(case):
    single, double = (result_of(sc.load(case[2]).to(x)) for x in (torch.float32, torch.float64))
    name = "state" if "state" in single else "mean"
    np.testing.assert_allclose(single[name], double[name], atol=2e-3)


def test_gradients_match_finite_differences(case):
    model = sc.load(case[2]).double()

    def outcome(change):
        if isinstance(model, ResponseModel):
            # The paper's closure takes its first steps by Monte Carlo, which has no gradient.
            push = xr.DataArray([0, 0, 1.0], {"time": [0, 0.25, 0.5]}, "time").interp(time=time)
            return model(time, 8 + change * torch.tensor(push.values)).mean[-1].sum()
        if isinstance(model, sc.ResponseEmulator):
            return model(10 * time, {"tilt": 0.1 + change})["x_mean"].sum()
        if isinstance(model, sc.MultilayerClosure):
            return model(model.starts[:2] + change, 3).sum()
        return model(model.starts[:2] + change, [0, 6 * model.interval])[:, -1].square().sum()

    time, zero = np.linspace(0, 0.5, 11), torch.zeros((), dtype=torch.float64, requires_grad=True)
    (gradient,) = torch.autograd.grad(outcome(zero), zero)
    with torch.no_grad():
        assert gradient != 0
        slope = (outcome(zero + 1e-5) - outcome(zero - 1e-5)) / 2e-5
        torch.testing.assert_close(gradient, slope, rtol=1e-4, atol=0)


@pytest.mark.parametrize("family", [each for each in RECIPES if each != "manifold_memory"])
def test_a_plain_trainer_fits_validates_tests_and_predicts(family, tmp_path):
    kind, make_data, options = RECIPES[family]
    model = kind.from_data(data := make_data(), **options)
    saver, logger = ModelCheckpoint(monitor="validation_loss"), CSVLogger(tmp_path)
    trainer = Trainer(
        accelerator="cpu",
        precision="bf16-mixed",
        max_epochs=2,
        max_time="00:01:00:00",
        callbacks=[saver],
        logger=logger,
        enable_progress_bar=False,
    )
    trainer.fit(model, datamodule=data)
    assert "validation_loss" in pd.read_csv(Path(logger.log_dir, "metrics.csv"))
    best = sc.load(saver.best_model_path)
    (validation,) = trainer.validate(best, datamodule=data, verbose=False)
    assert 0 <= validation["validation_loss"] < np.inf
    if family != "response_emulator":  # Its training logs that of its best networks.
        assert validation["validation_loss"] == pytest.approx(float(saver.best_model_score), 0.2)
    (scores,) = trainer.test(best, datamodule=data, verbose=False)
    expected = sc.Report(sc.evaluate(best, data.split("test"))).flat_scores()
    assert scores == pytest.approx(expected, rel=1e-3, abs=1e-6)
    (prediction,) = trainer.predict(best, datamodule=data)
    assert prediction.equals(best.prediction_for(data.split("test")))


def test_there_is_a_report(case, tmp_path):
    model, data, _ = case
    metrics = sc.evaluate(
        model, data.split("test"), report=tmp_path / "report.html", baselines=False
    )
    assert json.loads(json.dumps(metrics, allow_nan=False))
    assert "data:image/png" in (tmp_path / "report.html").read_text(encoding="utf-8")


def drawing_by_interval(system, state, time, *, step, generator):
    """The run of a closure with memory, under the draws of 0.1.0."""
    for _ in time:
        yield state[:, None]
        normal = torch.randn(len(state), system.layers.size, generator=generator).double()
        forcing = normal @ system.noise_matrix.T / step**0.5
        state = state + step * system.tendency(state, forcing, 0 * forcing)


@pytest.mark.parametrize(
    "path", sorted(RELEASES.glob("*/*.ckpt")), ids=lambda x: f"{x.parent.name}-{x.stem}"
)
def test_a_released_checkpoint_gives_its_result(path, monkeypatch, noise_from_torch):
    if is_first := path.parent.name == "0.1.0":
        monkeypatch.setattr("statclosure.closures.memory.model.stream", drawing_by_interval)
    with noise_from_torch() if is_first else nullcontext():
        expected, result = read_netcdf(path.with_suffix(".nc")), result_of(sc.load(path))
    for name in expected.variables:
        xr.testing.assert_allclose(
            result[name].variable, expected[name].variable, rtol=1e-3, atol=1e-4
        )


@pytest.mark.parametrize("release", sorted(RELEASES.glob("*")), ids=lambda x: x.name)
def test_released_datasets_open_whole(release):
    assert sums_in(release) == pytest.approx(json.loads((release / "sums.json").read_text()))


@pytest.mark.parametrize("name", READERS)
def test_a_newer_dataset_is_refused_by_name(name, tmp_path):
    newer = xr.load_dataset(RELEASES / "0.1.0" / name, decode_times=False)
    assert newer.attrs["statclosure_format"] == 1
    newer.assign_attrs(statclosure_format=2).to_netcdf(tmp_path / name)
    with pytest.raises(sc.InputError, match=f"{name}: .*version 2.*Upgrade"):
        READERS[name](tmp_path / name)


def sums_in(release):
    return {
        f"{name}: {key}": float(abs(values).sum())
        for name, read in READERS.items()
        for key, values in read(release / name).items()
    }


if __name__ == "__main__":
    folder = RELEASES / metadata.version("statclosure")
    folder.mkdir(parents=True)  # A release's files never change.
    for family in RECIPES:
        fitted(family)[0].save(folder / f"{family}.ckpt")
        write_netcdf(result_of(sc.load(folder / f"{family}.ckpt")), folder / f"{family}.nc")
    datasets = statistics().split("test"), trajectories(Triad(), np.arange(130)), series()
    for name, dataset in zip(READERS, datasets, strict=True):
        write_netcdf(dataset, folder / name)
    (folder / "sums.json").write_text(json.dumps(sums_in(folder), indent=1) + "\n")
