"""Planted systems, whose true statistics are known exactly."""

import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

import statclosure as sc


def relaxed(values, scale):
    kept = np.exp(-1 / scale)
    return lfilter([1 - kept], [1, -kept], values, axis=-1)


class Boxes:
    """A fast and a slow box under two controls, with red noise whose size follows the first."""

    time = np.arange(1901, 2021)
    noise, persistence = 0.2, 0.6

    def controls(self, seed):
        random, phase = np.random.default_rng(seed), np.linspace(0, 1, len(self.time))
        wave = np.sin(2 * np.pi * (random.uniform(1, 4) * phase + random.random()))
        gas = (
            random.uniform(0.5, 2) * (phase > random.uniform(0, 0.3)) + random.uniform(0, 2) * phase
        )
        return {"gas": gas, "dust": random.uniform(-1, 1) * wave}

    def mean(self, controls):
        push = controls["gas"] - 0.5 * controls["dust"]
        return 10 + 0.6 * relaxed(push, 3) + 0.4 * relaxed(push, 25)

    def variance(self, controls):
        return self.noise**2 * (1 + 0.25 * controls["gas"])

    def scenario(self, seed, members):
        controls, random = self.controls(seed), np.random.default_rng([seed, 1])
        kicks = (
            random.normal(size=(members, 50 + len(self.time))) * (1 - self.persistence**2) ** 0.5
        )
        red = lfilter([1], [1, -self.persistence], kicks)[:, 50:]
        values = self.mean(controls) + self.variance(controls) ** 0.5 * red
        variables = {name: ("time", x) for name, x in controls.items()}
        return xr.Dataset(
            variables | {"heat": (("member", "time"), values, {"units": "K"})}, {"time": self.time}
        )


@pytest.fixture(scope="session")
def fitted():
    def fitted(runs, epochs=100, **options):
        model = sc.ResponseEmulator.from_data(runs, **options)
        sc.fit(model, runs, max_epochs=epochs, enable_progress_bar=False)
        return model

    return fitted


@pytest.fixture(scope="session")
def boxes():
    return Boxes()


@pytest.fixture(scope="session")
def box_runs(boxes):
    scenarios = {f"s{seed}": boxes.scenario(seed, 40) for seed in range(6)}
    return sc.ResponseRuns(scenarios, {"gas": 0.0, "dust": 0.0}, averaged=True, test=["s5"])


@pytest.fixture(scope="session")
def box_model(fitted, box_runs):
    return fitted(box_runs)


@pytest.fixture(scope="session")
def well_model(fitted):
    design = {"interval": 1.0, "duration": 40, "scenarios": 96, "members": 256, "progress": False}
    runs = sc.ResponseRuns.simulate(sc.systems.DoubleWell(), {"tilt": (-0.3, 0.3)}, **design)
    return fitted(runs, 40, candidates=[[6, 0.03]])
