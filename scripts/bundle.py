"""Rebuild a bundled model and its picture in the manual: python scripts/bundle.py NAME."""

import argparse
import shutil
import tempfile
from pathlib import Path

from pictures import keep

import statclosure
from statclosure.cli.main import main
from statclosure.closures.response.evaluation import compare
from statclosure.closures.response.figures import responses

ROOT = Path(__file__).resolve().parents[1]


def bundle(name: str, run: Path) -> None:
    if not (run / "metrics.json").exists():
        main(["train", f"experiment={name}", f"out={run}"])
    shutil.copyfile(run / "model.ckpt", ROOT / "statclosure" / "bundled" / f"{name}.ckpt")
    shown = statclosure.read_statistics(run / "held_out.nc").isel(scenario=slice(4))
    comparison = compare(statclosure.load(run), shown)
    keep(responses(comparison.truth, comparison.prediction).png, name)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", help="the experiment to train and bundle")
    parser.add_argument(
        "--run", type=Path, help="the run's folder; a finished one is used as it is"
    )
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        bundle(arguments.name, arguments.run or Path(scratch))
