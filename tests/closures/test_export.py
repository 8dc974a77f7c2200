"""An exported step, run in a process without statclosure, is the closure itself."""

import gc
import json
import logging
import re
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
import pytest
import torch
import xarray as xr
from scipy.signal import lfilter
from torch.overrides import TorchFunctionMode

import statclosure as sc
from statclosure.systems import DoubleWell, KuramotoSivashinsky, Triad

ROOT = Path(__file__).parents[2]
STEPS = 100
QUIET = {"enable_progress_bar": False}

pytestmark = pytest.mark.filterwarnings("ignore::statclosure.ExtrapolationWarning")

# All that it knows of a step comes from the file.
RUN_ALL = """
import json, pathlib, sys
import numpy as np, onnxruntime, torch
torch.set_num_threads(1)
options = onnxruntime.SessionOptions()
options.intra_op_num_threads = 1
for path in [*pathlib.Path().glob("*.pt2"), *pathlib.Path().glob("*.onnx")]:
    if path.suffix == ".pt2":
        entries = {"statclosure.json": ""}
        module = torch.export.load(path, extra_files=entries).module()
        step = lambda **given: [x.numpy() for x in module(*map(torch.tensor, given.values()))]
    else:
        session = onnxruntime.InferenceSession(path, options)
        entries = session.get_modelmeta().custom_metadata_map
        step = lambda **given: session.run(["next_state", *names], given)
    about, inputs = json.loads(entries["statclosure.json"]), np.load(path.with_suffix(".npz"))
    names, shape = [x["name"] for x in about["outputs"]], next(iter(inputs.values())).shape[:2]
    rest = np.hstack([x["equilibrium"] for x in about["controls"]] or [0])
    controls = inputs.get("controls", np.tile(rest, (*shape, 1))).astype("f4")
    noise = inputs.get("noise", np.zeros((*shape, about["widths"]["noise"]))).astype("f4")
    state, rows = np.tile(about["start"], (shape[1], 1)).astype("f4"), []
    for now, kicks in zip(controls, noise):
        state, *outputs = step(state=state, controls=now, noise=kicks)
        assert [list(x.shape[1:]) for x in outputs] == [x["shape"] for x in about["outputs"]]
        rows.append(outputs)
    results = {name: np.stack(x, axis=1) for name, x in zip(names, zip(*rows))}
    np.savez(f"{path}.results", times=about["start_time"] + about["time_step"], **results)
assert "statclosure" not in sys.modules
"""


class Case(NamedTuple):
    model: sc.Closure
    inputs: dict  # over (step, batch, value)
    outputs: dict  # over (batch, step, ...), of the last steps if not of all
    first_time: float  # of the first step's outputs


class Draws(TorchFunctionMode):
    """Records the normal numbers that a closure draws."""

    def __init__(self, name):
        super().__init__()
        self.name, self.drawn = name, []

    def __torch_function__(self, function, types, arguments=(), options=None):
        result = function(*arguments, **options or {})
        if function.__name__ == self.name:
            self.drawn.append(result.clone())
        return result


def released(family):
    return sc.load(ROOT / "tests" / "releases" / "0.1.0" / f"{family}.ckpt")


def wiggles(*shape):
    """Smooth histories over (scenario, time, ...), of order one."""
    phases = np.random.default_rng(0).uniform(0, 6, (2, 1, *shape))
    return np.sin(phases + np.arange(STEPS + 1).reshape(-1, *[1] * len(shape)) / 9)


def response(model, forcing, damping):
    """From changes over (scenario, time, site or 1), which begin after any history."""
    past = round(model.history_time / model.step)
    time, totals = model.step * np.arange(past + STEPS + 1), []
    for own, change in zip(model.system.controls.values(), (forcing, damping), strict=True):
        change = (change - change[:, :1]) if past else change
        totals.append(own + np.pad(change, [(0, 0), (past, 0), (0, 0)]))
    given = [xr.DataArray(x, dims=["scenario", "time", "site"]).squeeze() for x in totals]
    # One at a time, since each scenario of a batch would get a Monte-Carlo history of its own.
    answers = [model.predict(time, *pair) for pair in zip(*given, strict=True)]
    controls = np.concatenate(totals, axis=-1)[:, past:].swapaxes(0, 1)
    outputs = {k: [x[k][past + 1 :] for x in answers] for k in ("mean", "variance", "energy")}
    return Case(model, {"controls": (controls[1:] + controls[:-1]) / 2}, outputs, time[past + 1])


def uniform(model):
    return response(model, 0.3 * wiggles(1), 0.02 * wiggles(2)[..., 1:])


def waves():
    model = sc.load("l96_inhomogeneous")
    wave = np.cos(2 * np.pi * model.mean_modes[1] * np.arange(40) / 40 + 1)
    return response(model, wiggles(1) * (0.2 + 0.3 * wave), 0.01 * wiggles(2)[..., 1:] * wave)


def general_system():
    design = sc.RandomDesign(training=4, validation=2, test=2, duration=1.0, interval=0.05)
    data = sc.ResponseData(Triad(), design, members=64, test_members=64, step=0.025, spin_up=4.0)
    sc.fit(model := sc.ResponseClosure.from_data(data, hidden=4), data, max_epochs=2, **QUIET)
    return response(model, 0.1 * wiggles(3), 0.01 * wiggles(1))


def direct_history():
    trained = released("response_history")
    model = sc.HistoryClosure(**trained.hparams | {"fluctuations": "direct"})
    with torch.no_grad():
        model.fluctuation_flux.read_out.weight.fill_(1e-3)
    model.mean_fluxes = trained.mean_fluxes
    return uniform(model)


def emulator(model):
    clock, names = model.setting.clock, list(model.setting.controls)
    controls, first = 0.2 * wiggles(len(names)), 1 - clock.averaged
    controls[:, 0] = controls[:, first]  # The first step's controls are steady.
    answer = model.predict(
        clock.step * np.arange(STEPS + 1),
        dict(zip(names, np.moveaxis(controls, 2, 0), strict=True)),
    ).isel(time=slice(first, first + STEPS))
    outputs = {k: x.values for k, x in answer.items() if k.endswith(("_mean", "_variance"))}
    inputs = {"controls": controls[:, first : first + STEPS].swapaxes(0, 1)}
    return Case(model, inputs, outputs, clock.step)


def seasonal_field(pushes, members):
    """Monthly values over (member, time, lat), with a cell of land."""
    winter = np.cos(2 * np.pi * np.arange(len(pushes)) / 12)
    mean = 5 - 3 * winter + (1 + 0.5 * winter) * lfilter([0.2], [1, -0.8], pushes)
    kicks = np.random.default_rng(0).normal(size=(members, len(pushes), 3))
    red = lfilter([0.2, 0.15], [1, -0.6], kicks, axis=1) * np.exp(0.4 * winter)[:, None]
    time = xr.date_range("1950", periods=len(pushes), freq="MS", calendar="noleap")
    values = mean[:, None] * [1, np.nan, 2] + red
    return xr.DataArray(values, {"time": time, "lat": [-30.0, 0, 30]}, ["member", "time", "lat"])


def linear_emulator():
    scenarios = {}
    for index, (gas, dust) in enumerate(np.random.default_rng(0).normal(size=(3, 2, 96)).cumsum(2)):
        field = seasonal_field((gas - dust / 2) / 5, 4).assign_attrs(units="K")
        variables = {"t": field, "index": field.mean("lat") ** 2}
        scenarios[str(index)] = xr.Dataset(
            variables | {"gas": ("time", gas / 5), "dust": ("time", dust / 5)}
        )
    runs = sc.ResponseRuns(scenarios, {"gas": 0.1, "dust": 0.0}, averaged=True)
    sc.fit(model := sc.ResponseEmulator.from_data(runs), runs, **QUIET)
    assert model.surrogate.memory.seasonal.any()
    return emulator(model)


def emulator_with_networks():
    design = {"interval": 1.0, "duration": 16, "scenarios": 12, "members": 64, "spin_up": 20}
    runs = sc.ResponseRuns.simulate(DoubleWell(), {"tilt": (-0.5, 0.5)}, progress=False, **design)
    model = sc.ResponseEmulator.from_data(runs, candidates=[[3, 0.1], [2, 0.1]])
    sc.fit(model, runs, max_epochs=2, **QUIET)
    # So short a fit would not choose them.
    model.surrogate.blend[3:6] = 1 / 3
    model.surrogate.residual.readout.data.normal_(0, 0.3, generator=torch.Generator())
    model.surrogate.curvature.weights += 0.1
    return emulator(model)


def free_running(model):
    with Draws("normal_") as draws, torch.no_grad():
        runs = model(model.starts[[0, 0]], model.step * np.arange(STEPS + 1))
    noise = torch.cat(draws.drawn)[:STEPS] if draws.drawn else np.zeros((STEPS, 2, 1))
    return Case(model, {"noise": noise}, {"variables": runs[:, 1:]}, model.step)


def fourier():
    system = KuramotoSivashinsky(viscosity=1, instability=1, length=22, points=32)
    model = sc.ManifoldClosure(system.describe(), 6, 0.1, 1.0, method="etdrk4")
    start = system.random_states(1, torch.Generator().manual_seed(0))
    model.keep_starts(sc.integrate(system, start, [0, 30])[:, 1].numpy())
    model.centre.zero_()
    model.horizons.fill_(0.3)
    return free_running(model)


def multilayer():
    """A field that its EOFs do not exhaust, and a series with zeros; both have a trend."""
    field = seasonal_field(np.zeros(240), 2)
    rain = field[1, :, 0].drop_vars("lat")
    record = xr.Dataset({"t": field[0], "noise": (rain - rain.median()).clip(0) ** 2})
    data = sc.SeriesData(record, eofs=1, trend=True, power={"noise": 0.5})
    model = sc.MultilayerClosure.from_data(data, levels=2, harmonics=1, quadratic=True)
    sc.fit(model, data, **QUIET)
    model.starts[1:] = model.starts[0]
    model.encoder.variables[0].leftover[1] = 0  # so that its first value is forgotten
    with Draws("randn") as draws:
        runs = model.simulate(STEPS - model.levels, 1, members=2).isel(time=slice(1, None))
    shared, own = draws.drawn[0].transpose(0, 1), torch.stack(draws.drawn[-STEPS:])
    outputs = {"t": runs["t"].values, "noise_output": runs["state"].sel(variable="noise").values}
    return Case(model, {"noise": torch.cat([shared, own], dim=-1)}, outputs, 1 - model.levels)


def memory():
    model = released("manifold_memory")
    time = model.interval * np.arange(model.memory.levels + 2 + STEPS)
    with Draws("normal_") as draws:
        runs = model(model.starts[:1], time)
    noise = draws.drawn[-1][:STEPS]
    return Case(model, {"noise": noise}, {"variables": runs[:, -STEPS:]}, time[-STEPS])


CASES = {
    "homogeneous": lambda: uniform(sc.load("l96_homogeneous")),
    "waves": waves,
    "general_system": general_system,
    "history": lambda: uniform(released("response_history")),
    "linear_emulator": linear_emulator,
    "emulator_with_networks": emulator_with_networks,
    "multilayer": multilayer,
    "direct_history": direct_history,
    "modal": lambda: free_running(released("manifold")),
    "fourier": fourier,
    "stochastic": lambda: free_running(released("stochastic_manifold")),
    "slow_fast": lambda: free_running(released("slow_fast")),
    "memory": memory,
}
# ONNX takes several seconds for each.
FILES = [f"{name}.pt2" for name in CASES] + [f"{name}.onnx" for name in list(CASES)[:6]]


@pytest.fixture(scope="module")
def cases(noise_from_torch):
    with noise_from_torch():
        return {name: make() for name, make in CASES.items()}


@pytest.fixture(scope="module")
def folder(cases, tmp_path_factory, noise_from_torch):
    folder = tmp_path_factory.mktemp("exported")
    logging.getLogger("torch.__trace").handlers.clear()  # With pytest's, torch logs every tensor.
    gc.freeze()  # Tracing sets off many collections, which need not visit all of torch.
    for name, case in cases.items():
        np.savez(folder / name, **case.inputs)
        with noise_from_torch():  # A closure with memory draws its past.
            program = sc.export(case.model, folder / f"{name}.pt2")
        if f"{name}.onnx" in FILES:  # The same program would be traced again.
            with mock.patch("statclosure.closures.export.traced", return_value=program):
                sc.export(case.model, folder / f"{name}.onnx")
    gc.unfreeze()
    child = subprocess.run([sys.executable, "-c", RUN_ALL], cwd=folder, capture_output=True)
    assert not child.returncode, child.stderr.decode()
    return folder


@pytest.mark.parametrize("name", FILES)
def test_a_hundred_steps_elsewhere_match_the_closure(cases, folder, name):
    case, results = cases[Path(name).stem], dict(np.load(folder / f"{name}.results.npz"))
    assert results.pop("times") == pytest.approx(case.first_time)
    assert results.keys() == case.outputs.keys()
    for key, true in case.outputs.items():
        true = np.asarray(true)
        size, ours = np.nanmax(abs(true)), results[key][:, -true.shape[1] :]
        assert np.nanmax(np.ptp(true, axis=1)) > 1e-3 * size
        np.testing.assert_allclose(ours, true, rtol=0, atol=1e-5 * size)


def test_every_family_is_among_the_cases(cases):
    built_in = (getattr(sc, name) for name in sc.__all__)
    assert {x.model.family for x in cases.values()} == {
        x.family for x in built_in if hasattr(x, "family")
    }


def test_the_file_describes_a_field(folder):
    torch.export.load(folder / "linear_emulator.pt2", extra_files=(entries := {"": ""}))
    about = json.loads(entries["statclosure.json"])
    assert [x["name"] for x in about["controls"]] == ["gas", "dust"]
    assert about["controls"][0]["equilibrium"] == pytest.approx([0.1])
    assert about["widths"] == {"state": len(about["start"]), "controls": 2, "noise": 1}
    field = next(x for x in about["outputs"] if x["name"] == "t_mean")
    assert (field["units"], field["coordinates"]) == ("K", {"lat": [-30, 0, 30]})


class Decay(sc.Closure):
    def __init__(self, move=lambda x, noise: x / 2 + noise):
        super().__init__()
        self.move, self.gain = move, torch.nn.Parameter(torch.tensor(3.0).double())

    def one_step(self):
        def advance(state, controls, noise):
            x = self.move(state["x"], noise) + controls["push"]
            return {"x": x}, {"y": self.gain * x[:, 0]}

        return sc.OneStep(advance, {"x": torch.ones(1)}, 0.5, {"push": 0.0}, noises=1)


def test_a_users_family_needs_one_method_and_is_left_as_it_was(tmp_path):
    program = sc.export(model := Decay(), tmp_path / "mine.pt2")
    state, output = program.module()(*torch.tensor([4.0, 1, 2]).reshape(3, 1, 1))
    assert (state.item(), output.item()) == (5, 15)
    assert model.training and model.gain.requires_grad and model.gain.dtype == torch.float64


def test_what_cannot_be_exported_is_refused_and_leaves_no_file(cases, tmp_path, monkeypatch):
    def refused(model, suffix, message):
        with pytest.raises(sc.InputError, match=message):
            sc.export(model, tmp_path / f"model{suffix}")
        assert not list(tmp_path.iterdir())

    for model in (each.model for each in cases.values()):
        refused(type(model)(**model.hparams), ".pt2", "not fitted yet")
    refused(Decay(), ".pt", r"must end in \.pt2")
    refused("model.ckpt", ".pt2", "statclosure.load")
    refused(sc.Closure(), ".pt2", r"defines no one_step\(\)")
    refused(Decay(lambda x, _: x + torch.randn(1)), ".pt2", "draws random numbers")
    refused(Decay(lambda x, _: x if x.sum() > 0 else -x), ".pt2", "no branch on its inputs")
    refused(Decay(lambda x, _: torch.special.zeta(x + 1, x)), ".onnx", r"zeta.*Write a \.pt2")
    refused(cases["slow_fast"].model, ".onnx", r"solves linear equations\. Write a \.pt2")
    refused(Decay(lambda x, _: torch.fft.fft(x).real), ".onnx", r"complex numbers\. Write a \.pt2")
    monkeypatch.setitem(sys.modules, "onnxscript", None)
    refused(Decay(), ".onnx", r"statclosure\[onnx\]")


def test_the_manuals_page(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = (ROOT / "docs" / "export.md").read_text(encoding="utf-8"), {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), names)
    true = names["model"].predict([100 * names["about"]["time_step"]], 8.5)["mean"]
    np.testing.assert_allclose(names["mean"], true, rtol=1e-5)
    assert names["x"].shape == (1000,)
