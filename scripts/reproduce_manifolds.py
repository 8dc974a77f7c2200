"""The Rayleigh-Bénard figures: the paper's two training windows, or the default over ten seeds."""

import argparse
import json
from pathlib import Path

import numpy as np

import statclosure
from statclosure.cli.main import main
from statclosure.closures.manifold.costs import Sums
from statclosure.closures.manifold.horizons import optimal_horizons
from statclosure.closures.manifold.modal import ModalEquations
from statclosure.closures.manifold.parameterizations import LeadingInteraction
from statclosure.closures.manifold.screening import run_like
from statclosure.systems import RayleighBenard

# The Rayleigh number, the length and the start of windows that match Sections 5.2 and 5.3.
PERIODIC = (
    14.1,
    12.94,
    (1.6191, -0.0706, -0.8259, 0.9642, -0.4046, -1.6497, -6.7873, -5.5474, 4.2054),
)
CHAOTIC = (
    14.22,
    17.25,
    (1.8011, -0.8989, -0.9717, 0.5343, -0.0969, -2.6619, -7.7379, -5.5684, 4.1293),
)


def period(series: np.ndarray, interval: float) -> float:
    """The mean time between the highest peaks, of which a doubled period has one."""
    peaks = np.flatnonzero((series[1:-1] > series[:-2]) & (series[1:-1] >= series[2:])) + 1
    highest = peaks[series[peaks] > series.max() - 0.02 * np.ptp(series)]
    return float(np.diff(highest).mean() * interval)


def windows() -> None:
    print("| r | m | Defects | τ | Lyapunov exponent | Std of C2 | Period |\n" + "|---" * 7 + "|")
    for (rayleigh, length, start), cuts in ((PERIODIC, [5]), (CHAOTIC, [3, 5, 6])):
        system = RayleighBenard(rayleigh)
        record = statclosure.integrate(system, start, np.arange(0, length, 0.005), 0.005)
        options = {"duration": 1500.0, "interval": 0.1, "step": 0.005, "spin_up": 200.0}
        truth = statclosure.TrajectoryData(system, start=start, members=8, **options).split("test")  # type: ignore[arg-type]
        rows = [("truth", "", "", truth)]
        for count in cuts:
            equations = ModalEquations(system, record.mean(dim=0), count)
            horizons = optimal_horizons(LeadingInteraction, equations, record, longest=14)
            forms = LeadingInteraction.forms(equations, horizons)
            defects = Sums.of(equations.to_modes(record), count).defect(forms)
            (run,) = run_like([(equations, forms)], truth, step=0.1, members=8)
            assert run is not None, "the closure blew up"
            rows.append(
                (
                    str(count),
                    " ".join(f"{x:.3f}" for x in defects),
                    " ".join(f"{x:.2f}" for x in horizons),
                    run,
                )
            )
        for *cells, run in rows:
            second = run["state"].sel(variable="C2").values
            cells += [f"{float(run['lyapunov_exponent'].median()):.3f}", f"{second.std():.3f}"]
            cells.append(f"{period(second[0], 0.1):.2f}" if rayleigh < 14.2 else "")
            print(f"| {rayleigh} | {' | '.join(cells)} |")


def seeds(out: Path, chosen: list[int]) -> None:
    rows = ["| Seed | Lyapunov exponent | Error in the std of C2 |", "|---|---|---|"]
    for seed in chosen:
        if not (path := out / str(seed) / "metrics.json").exists():
            main(
                [
                    "train",
                    "experiment=rayleigh_benard",
                    f"seed={seed}",
                    "logger=csv",
                    f"out={path.parent}",
                ]
            )
        metrics = json.loads(path.read_text())
        error = metrics["std"]["closure"]["C2"] / metrics["std"]["truth"]["C2"] - 1
        rows.append(f"| {seed} | {metrics['lyapunov_exponent']:.3f} | {error:+.1%} |")
    print("\n".join(rows))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["windows", "seeds"])
    parser.add_argument("--seeds", type=int, nargs="+", default=list(range(1, 11)))
    parser.add_argument(
        "--out", type=Path, default=Path("runs/seeds"), help="finished runs here are reused"
    )
    arguments = parser.parse_args()
    windows() if arguments.part == "windows" else seeds(arguments.out, arguments.seeds)
