"""How the energy of ocean eddies follows the current that feeds them, learned from pyqg's runs.

pyqg's two-layer quasi-geostrophic model is used as it comes. The control is the shear between the
layers, whose instability drives the turbulence, and the output is the eddies' kinetic energy. The
physics and the grid spacing are pyqg's defaults, in a box half as wide. Time is in days.

pyqg 0.7.2 needs a C compiler, an old Cython, and a flag to build against NumPy 2:

    pip install "Cython<3" pyfftw setuptools_scm wheel
    CPPFLAGS=-DCYTHON_CCOMPLEX=0 pip install --no-build-isolation pyqg==0.7.2

Either command below takes under ten minutes of one core, and writes an HTML report.

    python examples/two_layer_turbulence.py
    statclosure train experiment=simulator data.path=examples/two_layer_turbulence.py
"""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pyqg
import xarray as xr

import statclosure

DAY, POINTS = 86400.0, 32


def ocean(state: np.ndarray, **options: float) -> pyqg.QGModel:
    """A new model each time, so that its multistep solver remembers no other member."""
    model = pyqg.QGModel(nx=POINTS, L=500e3, dt=DAY / 6, tavestart=np.inf, log_level=0, **options)
    model.q = state.reshape(2, POINTS, POINTS)  # the potential vorticity of each layer
    return model


def advance(
    states: np.ndarray, controls: dict[str, float], duration: float, rng: np.random.Generator
) -> np.ndarray:
    models = [ocean(state, U1=controls["shear"], tmax=duration * DAY) for state in states]
    for model in models:
        model.run()
    return np.array([model.q.ravel() for model in models])


def observe(states: np.ndarray) -> dict[str, xr.DataArray]:
    models = [ocean(state) for state in states]
    for model in models:
        model._invert()  # finds the flow from its potential vorticity
    energy = [1e4 * model._calc_ke() for model in models]
    return {"eddy_energy": xr.DataArray(energy, dims="member", attrs={"units": "cm²/s²"})}


simulator = statclosure.Simulator(
    advance,
    start=1e-6 * np.random.default_rng(0).standard_normal(2 * POINTS**2),  # grows into eddies
    controls={"shear": 0.025},  # m/s
    observe=observe,
    name="pyqg's two-layer turbulence",
)
ranges = {"shear": (0.02, 0.03)}  # from half the energy to nearly twice
interval, duration = 50, 1200  # The energy takes about 200 days to adjust.
scenarios, members, test_members = 40, 4, 24

if __name__ == "__main__":
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        runs = statclosure.ResponseRuns.simulate(
            simulator,
            ranges,
            interval=interval,
            duration=duration,
            scenarios=scenarios,
            members=members,
            test=4,
            test_members=test_members,
            executor=pool,
        )
    model = statclosure.ResponseEmulator.from_data(runs)
    history = statclosure.fit(model, runs)
    scores = statclosure.evaluate(model, runs, report="two_layer_turbulence.html", history=history)

    print("Error of the mean eddy energy on unseen scenarios, as a share of its response:")
    for method, each in {"emulator": scores, **scores["baselines"]}.items():
        print(f"  {method:<18}{each['eddy_energy_mean_error']:7.1%}")
    print(f"  {'noise of the truth':<18}{scores['eddy_energy_mean_noise']:7.1%}")
    print(f"The 90% error bands cover {scores['eddy_energy_mean_coverage']:.0%} of the truth.")
