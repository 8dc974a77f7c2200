"""Train Qi and Harlim's three closures, and score them beside ours on the same unseen scenarios."""

import argparse
from pathlib import Path

import statclosure
from statclosure.cli.main import main
from statclosure.closures.response.evaluation import compare
from statclosure.data.response.scenarios import inputs_of
from statclosure.files import write_text

PAPER = {"ensemble": "paper (3.9)", "variance": "variance only (3.13)", "direct": "direct (3.7)"}
SIZES: dict[str, list[int | None]] = {
    "ensemble": [None, 500, 100, 50],
    "variance": [None],
    "direct": [500, 100, 50],
}


def table(out: Path, overrides: list[str], truth_members: int) -> str:
    ours = statclosure.load("l96_homogeneous")
    models = [("statclosure's default", ours, [None, 50])]
    for kind, title in PAPER.items():
        if not (out / kind / "metrics.json").exists():
            options = [f"model.fluctuations={kind}", "baselines=false", f"out={out / kind}"]
            main(["train", "experiment=l96_paper", *options, *overrides])
        models.append((title, statclosure.load(out / kind), SIZES[kind]))

    # All within the paper's training range, and scored only after its history of true statistics.
    history = models[-1][1].history_time
    design = statclosure.RandomDesign(
        1,
        1,
        5,
        duration=3.5 * history,
        interval=history / 20,
        forcing_change=1.5,
        mean_scale=(0.5, 1.5),
    )
    cases = design.scenarios(ours.system, ours.equilibrium, seed=21).isel(scenario=slice(2, None))
    truth = statclosure.monte_carlo(ours.system, **inputs_of(cases), members=truth_members, seed=21)
    rows = ["| Model | M | Mean response error | RMS variance error |", "|---|---|---|---|"]
    for title, model, sizes in models:
        for members in sizes:
            try:
                errors = compare(model, truth, after=history, members=members, seed=1).metrics()
                cells = [
                    f"{errors[key]:.1%}" for key in ("mean_response_error", "variance_rms_error")
                ]
            except statclosure.DivergenceError:
                cells = ["diverged"] * 2
            rows.append(f"| {title} | {members or 'exact moments'} | {' | '.join(cells)} |")
    return "\n".join(rows) + "\n"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("overrides", nargs="*", help="settings of l96_paper, as KEY=VALUE")
    parser.add_argument(
        "--out", type=Path, default=Path("runs/paper"), help="finished runs here are reused"
    )
    parser.add_argument("--truth-members", type=int, default=2**18)
    arguments = parser.parse_args()
    text = table(arguments.out, arguments.overrides, arguments.truth_members)
    write_text(arguments.out / "table.md", text)
    print(text)
