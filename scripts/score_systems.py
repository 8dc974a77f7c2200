"""Score ResponseClosure, with its defaults, on systems that it was not tuned on."""

import argparse
import warnings
from collections.abc import Iterator
from time import perf_counter
from typing import Any

from checking import Check, show

import statclosure as sc
from statclosure import systems

FEW: dict[str, Any] = {"design": sc.RandomDesign(training=112, validation=16), "members": 32}
# The system, the options of its data, and the most that the mean may err beyond the truth's noise.
CASES: dict[str, tuple[Any, dict[str, Any], float]] = {
    "lorenz96_f5": (lambda: systems.Lorenz96(forcing=5), {}, 0.025),
    "lorenz84": (systems.Lorenz84, {}, 0.03),
    "charney_devore": (systems.CharneyDeVore, {}, 0.1),
    "two_scale": (systems.TwoScaleLorenz96, {}, 0.08),
    "lorenz63": (systems.Lorenz63, {}, 0.3),
    "few_runs": (systems.Lorenz96, FEW, 0.06),
}


def checks(name: str, seed: int) -> Iterator[Check]:
    make, options, most = CASES[name]
    start, data = perf_counter(), sc.ResponseData(make(), seed=seed, **options)
    model = sc.ResponseClosure.from_data(data, seed=seed)
    sc.fit(model, data, enable_progress_bar=False)
    scores = sc.evaluate(model, data.split("test"), baselines=False)
    beyond = max(0, scores["mean_response_error"] ** 2 - scores["mean_response_noise"] ** 2) ** 0.5
    yield Check(f"{name}, seed {seed}: the mean's error beyond the noise", beyond, 0, most)
    yield Check("inside the 90% band", scores["coverage"], 0.8, 0.98)
    yield Check("minutes", (perf_counter() - start) / 60, 0, 10)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"of {', '.join(CASES)}; by default all")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1])
    given = parser.parse_args()
    warnings.simplefilter("ignore", sc.ExtrapolationWarning)
    show(x for name in given.cases or CASES for seed in given.seeds for x in checks(name, seed))
