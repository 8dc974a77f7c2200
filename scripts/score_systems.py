"""Train ResponseClosure with its defaults on several systems, and score it on unseen scenarios."""

import argparse
import json
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from time import perf_counter

from checking import Check, show
from score_response import WAVES, beyond_noise, true_waves

import statclosure
from statclosure.analysis.scores import response_error
from statclosure.cli.main import main
from statclosure.closures.response.verdict import verdict
from statclosure.data.response.scenarios import inputs_of

FEW = "experiment=response data.design.training=112 data.design.validation=16 data.members=32"
# The options of `statclosure train`, and the most that the mean may err beyond the truth's noise.
CASES = {
    "lorenz96_f5": ("experiment=response system.forcing=5", 0.025),
    "lorenz84": ("system=lorenz84", 0.03),
    "charney_devore": ("system=charney_devore", 0.1),
    "two_scale": ("system=two_scale_lorenz96", 0.08),
    "lorenz63": ("system=lorenz63", 0.3),
    "few_runs": (FEW, 0.06),
    "waves": ("experiment=l96_inhomogeneous", 0.04),
}
_true_waves = cache(true_waves)


def checks(name: str, seed: int, out: Path) -> Iterator[Check]:
    (options, most), run = CASES[name], out / f"{name}_{seed}"
    if not (run / "metrics.json").exists():
        start, seeds = perf_counter(), f"seed={seed} data.seed={seed}"
        main(["train", *f"{options} {seeds} baselines=false".split(), f"out={run}"])
        yield Check(f"{run.name}: minutes", (perf_counter() - start) / 60, 0, 10)
    scores, model = json.loads((run / "metrics.json").read_text()), statclosure.load(run)
    if name == "waves":
        rows = statclosure.evaluate(model, _true_waves(), baselines=False)["scenarios"].values()
        for row, errors in zip(WAVES, rows, strict=True):
            yield Check(f"{run.name}: {row}", beyond_noise(errors, "whole_mean"), 0, most)
    else:
        yield Check(f"{run.name}: the mean, beyond the noise", beyond_noise(scores), 0, most)
    yield Check(f"{run.name}: inside the 90% band", scores["coverage"], 0.8, 0.98)
    if name == "lorenz63":
        data = statclosure.ResponseData(statclosure.systems.Lorenz63(), seed=seed)
        judged = statclosure.evaluate(model, data.split("validation"), baselines=False)
        said = verdict(judged["mean_response_error"], judged["mean_response_noise"], advice="")
        yield Check(f"{run.name}: its fit warns", said.is_warning, 1, 1)
    inputs = inputs_of(statclosure.read_statistics(run / "held_out.nc"))
    exact, few = (model.predict(**inputs, members=x, seed=seed) for x in (None, 50))
    miss = response_error(few["mean"], exact["mean"], exact["equilibrium_mean"].values)
    yield Check(f"{run.name}: 50 members against exact moments", miss, 0, 0.03)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"of {', '.join(CASES)}; by default all")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1])
    parser.add_argument(
        "--out", type=Path, default=Path("runs/systems"), help="finished runs here are reused"
    )
    given = parser.parse_args()
    runs = [(name, seed) for name in given.cases or CASES for seed in given.seeds]
    show([each for run in runs for each in checks(*run, given.out)])
