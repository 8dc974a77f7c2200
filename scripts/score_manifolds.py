"""Score ManifoldClosure, with its defaults, on runs that no choice has seen."""

import argparse
import warnings
from collections.abc import Callable, Iterator
from time import process_time

from checking import Check, show

import statclosure as sc
from statclosure import systems
from statclosure.closures.closure import EvaluationOptions
from statclosure.closures.evaluation import report_on
from statclosure.errors import PoorClosureWarning

CASES: dict[str, Callable[[], systems.QuadraticSystem]] = {
    "charney_devore": lambda: systems.CharneyDeVore(noise=0.0),
    "lorenz84": systems.Lorenz84,
    "lorenz96_10": lambda: systems.Lorenz96(10),
}


def checks(name: str, seed: int) -> Iterator[Check]:
    start, data = process_time(), sc.TrajectoryData(CASES[name](), seed=seed)
    model = sc.ManifoldClosure.from_data(data)
    sc.fit(model, data, enable_progress_bar=False)
    report = report_on(model, data.split("test"), EvaluationOptions(baselines=False))
    yield Check(f"{name}, seed {seed}: resolved modes", model.resolved, 1, data.system.size - 1)
    # Where no closure is found, the verdict must say so.
    most = float("inf") if "No accurate closure was found" in report.verdict else 0.1
    yield Check(report.verdict, report.scores.get("std_error", float("inf")), 0, most)
    yield Check("minutes of one core", (process_time() - start) / 60, 0, 10)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"of {', '.join(CASES)}; by default all")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1])
    given = parser.parse_args()
    warnings.simplefilter("ignore", PoorClosureWarning)
    show(x for name in given.cases or CASES for seed in given.seeds for x in checks(name, seed))
