"""The figures of the optimal-manifolds paper, by its own method; or our defaults over seeds."""

import argparse
import json
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import numpy as np
import torch
from checking import Check, near, show
from torch import Tensor

import statclosure
from statclosure.analysis.climate import energy_spectrum, norms
from statclosure.cli.main import main
from statclosure.closures.manifold.costs import Sums
from statclosure.closures.manifold.fourier import FourierEquations, ReducedWaves
from statclosure.closures.manifold.horizons import optimal_horizons
from statclosure.closures.manifold.modal import ModalEquations
from statclosure.closures.manifold.parameterizations import LeadingInteraction, QuasiStationary
from statclosure.closures.manifold.reduced import in_pieces
from statclosure.closures.manifold.screening import run_like
from statclosure.systems import KuramotoSivashinsky, RayleighBenard

# By Rayleigh number: the length and the start of windows that match Sections 5.2 and 5.3.
WINDOWS = {
    14.1: (12.94, (1.6191, -0.0706, -0.8259, 0.9642, -0.4046, -1.6497, -6.7873, -5.5474, 4.2054)),
    14.22: (17.25, (1.8011, -0.8989, -0.9717, 0.5343, -0.0969, -2.6619, -7.7379, -5.5684, 4.1293)),
}
# By Rayleigh number and resolved modes: the tolerance, and the defect of each mode.
DEFECTS = {
    (14.1, 5): (0.01, {6: 0.094, 7: 0.225, 8: 0.107, 9: 0.107}),
    (14.22, 3): (0.01, {4: 0.097, 6: 0.343, 7: 0.225, 8: 0.063}),
    (14.22, 5): (0.01, {6: 0.131, 7: 0.213, 8: 0.099}),
    (14.22, 6): (0.005, {7: 0.046, 8: 0.017}),
}


def period(series: np.ndarray, interval: float) -> float:
    """The mean time between the highest peaks, of which a doubled period has one."""
    peaks = np.flatnonzero((series[1:-1] > series[:-2]) & (series[1:-1] >= series[2:])) + 1
    highest = peaks[series[peaks] > series.max() - 0.02 * np.ptp(series)]
    return float(np.diff(highest).mean() * interval)


def convection() -> Iterator[Check]:
    for (rayleigh, count), (tolerance, defects) in DEFECTS.items():
        system, (length, start) = RayleighBenard(rayleigh), WINDOWS[rayleigh]
        record = statclosure.integrate(system, start, np.arange(0, length, 0.005), 0.005)
        truth = statclosure.TrajectoryData(
            system, start=start, members=8, duration=1500, interval=0.1, step=0.005, spin_up=200
        ).split("test")
        equations, case = (
            ModalEquations(system, record.mean(dim=0), count),
            f"r={rayleigh}, m={count}",
        )
        horizons = optimal_horizons(LeadingInteraction, equations, record, longest=14)
        forms = LeadingInteraction.forms(equations, horizons)
        found = Sums.of(equations.to_modes(record), equations).defect(forms).tolist()
        for mode, expected in defects.items():
            yield near(f"{case}: Q{mode}", found[mode - count - 1], expected, tolerance)
        run = run_like((equations, forms), truth, step=0.1, members=8)
        second, exponent = run["state"].values[..., 1], float(run["lyapunov_exponent"].median())
        if rayleigh == 14.1:
            for mode, expected in enumerate((1.78, 0.38, 0.48, 0.48)):
                yield near(f"{case}: τ{mode + 6}", horizons[mode].item(), expected, 0.04)
            yield near("r=14.1: period", period(truth["state"].values[0, :, 1], 0.1), 17.2415, 0.02)
            yield near(f"{case}: period", period(second[0], 0.1), 16.93, 0.1)
        elif count == 3:
            yield near(f"{case}: Lyapunov exponent", exponent, 0, 0.005)
        else:
            yield Check(f"{case}: Lyapunov exponent", exponent, 0.005, np.inf)
            yield near(f"{case}: std of C2", second.std(), {5: 0.326, 6: 0.345}[count], 0.015)


class Turbulence:
    """Sixteen true runs, and the errors in % of the mean and the std of ‖u‖ of closures."""

    def __init__(self, system: KuramotoSivashinsky, step: float, steps: int) -> None:
        self.system, self.step, self.time = system, step, step * np.arange(0, 2000 + steps, 10)
        start = system.random_states(16, torch.Generator().manual_seed(0))
        self.truth = statclosure.integrate(system, start, self.time, step)[:, 200:]
        lengths = norms(self.truth.numpy()) * system.cell_size**0.5
        self.mean, self.std = lengths.mean(), lengths.std()

    def unresolved_energy(self, resolved: int) -> float:
        spectrum = energy_spectrum(self.truth.numpy())
        return float(100 * spectrum[resolved + 1 :].sum() / spectrum.sum())

    def errors(self, equations: FourierEquations, horizons: Tensor, method: str) -> np.ndarray:
        closure = ReducedWaves(equations, QuasiStationary.forms(equations, horizons))
        start = closure.reduce(self.truth[:, -1])
        try:
            runs = statclosure.integrate(closure, start, self.time, self.step, method=method)
        except statclosure.DivergenceError:
            return np.full(2, np.inf)
        lengths = norms(in_pieces(closure.lift, runs[:, 200:]).numpy()) * self.system.cell_size**0.5
        return 100 * np.array([lengths.mean() / self.mean - 1, lengths.std() / self.std - 1])

    def optimal_errors(self, resolved: int, cost: str, windows: Tensor) -> np.ndarray:
        equations, longest = FourierEquations(self.system, resolved), 50 * self.step
        fits = (
            optimal_horizons(QuasiStationary, equations, each, longest=longest, cost=cost)
            for each in windows
        )
        return np.mean([self.errors(equations, x, "semi_implicit_euler") for x in fits], axis=0)

    def fixed_error(self, resolved: int, horizon: float) -> float:
        equations = FourierEquations(self.system, resolved)
        horizons = torch.full([equations.unresolved], horizon, dtype=torch.float64)
        return float(self.errors(equations, horizons, "ifrk4")[0])


def regime_a() -> Iterator[Check]:
    flow = Turbulence(KuramotoSivashinsky(), 1e-3, 8000)
    yield near("A: unresolved energy, %", flow.unresolved_energy(31), 15.76, 0.2)
    yield near("A: mean of ‖u‖", flow.mean, 20.82, share=0.005)
    yield near("A: std of ‖u‖", flow.std, 0.903, share=0.05)
    for cost, means, stds in (
        ("energy", (2.2, 3.6), (-10, 0)),
        ("defect", (5.8, 7.2), (-5.5, 5.5)),
    ):
        mean, std = flow.optimal_errors(31, cost, flow.truth[:4, :400])
        yield Check(f"A: QSA by {cost}, error in the mean, %", mean, *means)
        yield Check(f"A: QSA by {cost}, error in the std, %", std, *stds)
    yield Check("A: standard QSA, error in the mean, %", flow.fixed_error(31, np.inf), 1e3, np.inf)
    ranges = {31: (1e3, np.inf), 49: (35, 46), 53: (13, 19), 58: (2, 4), 61: (-1.5, 1.5)}
    for count, allowed in ranges.items():
        name = f"A: Galerkin, m={count}, error in the mean, %"
        yield Check(name, flow.fixed_error(count, 0.0), *allowed)


def regime_b() -> Iterator[Check]:
    flow = Turbulence(KuramotoSivashinsky(4, 33000, 33000, points=2048), 1e-9, 6000)
    yield near("B: unresolved energy, %", flow.unresolved_energy(90), 15.71, 0.3)
    yield near("B: mean of ‖u‖", flow.mean, 299.6, share=0.005)
    yield near("B: std of ‖u‖", flow.std, 7.49, share=0.05)
    for cost, means in (("energy", (2.5, 4.5)), ("defect", (6.5, 8.5))):
        mean, _ = flow.optimal_errors(90, cost, flow.truth[None, :4].flatten(1, 2))
        yield Check(f"B: QSA by {cost}, error in the mean, %", mean, *means)


def seeds(experiment: str, out: Path, chosen: list[int]) -> Iterator[Check]:
    for seed in chosen:
        if not (path := out / experiment / str(seed) / "metrics.json").exists():
            options = [f"experiment={experiment}", f"seed={seed}", f"out={path.parent}"]
            main(["train", "logger=csv", *options])
        metrics = json.loads(path.read_text())
        if experiment == "rayleigh_benard":
            error = metrics["std"]["closure"]["C2"] / metrics["std"]["truth"]["C2"] - 1
            yield Check(f"{seed}: Lyapunov exponent", metrics["lyapunov_exponent"], 0.005, np.inf)
            yield near(f"{seed}: error in the std of C2, %", 100 * error, 0, 7)
        else:
            yield Check(
                f"{seed}: error in the mean of ‖u‖, %", 100 * metrics["norm_mean_error"], 0, 2
            )
            yield Check(
                f"{seed}: error in the std of ‖u‖, %", 100 * metrics["norm_std_error"], 0, 5
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--default", choices=["rayleigh_benard", "kuramoto_sivashinsky"])
    parser.add_argument("--seeds", type=int, nargs="+", default=list(range(1, 11)))
    parser.add_argument(
        "--out", type=Path, default=Path("runs/seeds"), help="finished runs here are reused"
    )
    arguments = parser.parse_args()
    if arguments.default:
        show(list(seeds(arguments.default, arguments.out, arguments.seeds)))
    else:
        show(chain(convection(), regime_a(), regime_b()))
