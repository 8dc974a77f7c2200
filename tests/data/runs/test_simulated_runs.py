import os
import pickle
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
import xarray as xr

import statclosure
from statclosure import DivergenceError, InputError, ResponseRuns, Simulator

SMALL = {"interval": 0.5, "duration": 4, "scenarios": 6, "members": 8, "spin_up": 2}


def relax(states, controls, duration, rng):
    """An exact Ornstein-Uhlenbeck step, of unit variance."""
    kept = np.exp(-duration)
    noise = np.sqrt(1 - kept**2) * rng.standard_normal(states.shape)
    return kept * states + (1 - kept) * controls["push"] + noise


def run(cache, advance=relax, observe=None, start=0.0, **options):
    simulator = Simulator(advance, [start], {"push": 0.0}, observe or (lambda u: {"x": u[:, 0]}))
    options = {"ranges": {"push": (-1, 2)}, "cache": cache, "progress": False} | SMALL | options
    return ResponseRuns.simulate(simulator, **options)


def exact_mean(push, interval):
    kept, mean = np.exp(-interval), np.zeros_like(push)
    for step in range(1, push.shape[1]):
        drive = (push[:, step - 1] + push[:, step]) / 2
        mean[:, step] = kept * mean[:, step - 1] + (1 - kept) * drive
    return mean


def test_a_far_start_is_forgotten_and_the_moments_are_exact(tmp_path):
    truth = run(tmp_path, start=300.0, members=4000, spin_up=None, duration=8).split("training")
    assert (truth["push"].min(), truth["push"].max()) == (-1, 2)
    np.testing.assert_allclose(truth["x_mean"], exact_mean(truth["push"].values, 0.5), atol=0.07)
    np.testing.assert_allclose(truth["x_variance"], 1, atol=0.1)


def test_a_linear_fit_predicts_the_exact_response(tmp_path):
    runs = run(tmp_path, scenarios=12, members=1000, spin_up=8, duration=10)
    statclosure.fit(model := statclosure.ResponseEmulator.from_data(runs, candidates=[]), runs)
    time = np.arange(21) / 2
    answer = model.predict(time, {"push": np.sin(time)})
    np.testing.assert_allclose(answer["x_mean"], exact_mean(np.sin(time)[None], 0.5)[0], atol=0.05)


def test_a_system_has_its_exact_moments(tmp_path):
    system = statclosure.systems.System(
        lambda u, c: c["push"] - u, noise=2**0.5, variables=["x"], controls={"push": 0.0}
    )
    options = SMALL | {"members": 3000, "scenarios": 2, "spin_up": 5, "step": 0.05}
    truth = ResponseRuns.simulate(system, {"push": (-1, 2)}, cache=tmp_path, **options)
    truth = truth.split("training")
    np.testing.assert_allclose(truth["x_mean"], exact_mean(truth["push"].values, 0.5), atol=0.08)
    np.testing.assert_allclose(truth["x_variance"], 1, atol=0.12)


def test_threads_and_processes_give_the_serial_result(tmp_path):
    def advance(states, controls, duration, rng):
        return np.tanh(states) + controls["push"] + rng.standard_normal(states.shape)

    serial = run(tmp_path / "serial", advance).split("training")
    for name, pool in (
        ("a", ThreadPoolExecutor(2)),
        ("b", ProcessPoolExecutor(1, get_context("spawn"))),
    ):
        with pool:
            shared = run(tmp_path / name, advance, executor=pool)
        xr.testing.assert_identical(shared.split("training"), serial)


def test_working_in_place_and_observing_views_changes_nothing(tmp_path):
    def advance(states, controls, duration, rng):
        states[:] = relax(states, controls, duration, rng)
        return states

    xr.testing.assert_identical(*(run(tmp_path, x).split("training") for x in (advance, relax)))


def test_an_interrupted_job_resumes_with_the_same_result(tmp_path, monkeypatch):
    calls = []

    def advance(*arguments):
        calls.append(None)
        if len(calls) == int(os.environ.get("STOP_AT", 0)):
            raise KeyboardInterrupt
        return relax(*arguments)

    whole, needed = run(tmp_path / "whole", advance, scenarios=20), len(calls)
    calls.clear()
    monkeypatch.setenv("STOP_AT", str(needed - 12))
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path / "cut", advance, scenarios=20)
    stopped = len(calls)
    resumed = run(tmp_path / "cut", advance, scenarios=20)
    assert len(calls) - stopped < needed / 3
    xr.testing.assert_identical(resumed.split("training"), whole.split("training"))


@pytest.mark.parametrize("where", ["dict", "file"])
def test_the_cache_never_serves_another_setting(tmp_path, where):
    settings, path = {"ceiling": 9.0}, tmp_path / "ceiling.txt"
    path.write_text("9")

    def advance(*arguments):
        return relax(*arguments).clip(max=min(settings["ceiling"], float(path.read_text())))

    assert run(tmp_path, advance).split("training")["x_mean"].max() > 1.5
    if where == "dict":
        settings["ceiling"] = 1.0
    else:
        path.write_text("0")
    assert run(tmp_path, advance).split("training")["x_mean"].max() <= 1


@pytest.mark.parametrize(
    ("fault", "error", "message"),
    [
        (lambda states: 1 / 0, InputError, "ZeroDivisionError"),
        (lambda states: np.nan * states, DivergenceError, "NaN"),
        (lambda states: states[:, 0], InputError, "shape"),
    ],
)
def test_a_failure_names_its_place_and_keeps_finished_scenarios(tmp_path, fault, error, message):
    def advance(states, controls, duration, rng):
        return fault(states) if controls["push"] == -1 else relax(states, controls, duration, rng)

    with pytest.raises(error, match=rf"scenario 1, at time 0\.5,.*{message}.*The 1 finished"):
        run(tmp_path, advance)


def test_an_output_that_changes_its_shape_is_refused(tmp_path):
    with pytest.raises(InputError, match="shape"):
        run(tmp_path, observe=lambda u: {"x": u @ u.T})


def test_an_executor_must_be_one(tmp_path):
    with pytest.raises(InputError, match="ProcessPoolExecutor"):
        run(tmp_path, executor=4)


def test_a_run_that_never_settles_is_warned_of(tmp_path):
    with pytest.warns(UserWarning, match="x still drifted"):
        run(tmp_path, lambda u, c, *_: u + 1 + c["push"], spin_up=None)


@pytest.mark.parametrize(
    ("ranges", "message"),
    [
        ({"psuh": (0, 1)}, "Did you mean push"),
        ({"push": (1, 2)}, "must hold its equilibrium"),
        ({"push": (1, -1)}, "in order"),
        ({"push": 1}, "lowest and its highest"),
    ],
)
def test_bad_ranges_are_refused(tmp_path, ranges, message):
    with pytest.raises(InputError, match=message):
        run(tmp_path, ranges=ranges)


def test_workers_that_compute_something_else_are_warned_of(tmp_path):
    def advance(*arguments):
        return relax(*arguments) + (threading.current_thread() is threading.main_thread())

    with ThreadPoolExecutor(1) as pool, pytest.warns(UserWarning, match="workers' results differ"):
        run(tmp_path, advance, executor=pool)


def test_code_that_cannot_travel_is_refused(tmp_path):
    class Sending:
        def submit(self, *call):
            pickle.dumps(call)

    lock = threading.Lock()
    with pytest.raises(InputError, match=r"cannot be sent to another process.*lock"):
        run(tmp_path, lambda *x: relax(*x) + lock.locked(), executor=Sending())
