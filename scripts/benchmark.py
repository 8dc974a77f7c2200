"""Measure speed and memory. Each ratio is taken within this one run, on one thread."""

import argparse
from collections.abc import Callable
from pathlib import Path

import torch
from speed import closures, commands, graphs, noise, peers, reading, scaling
from speed.timing import Rows

PARTS: dict[str, Callable[..., Rows]] = {
    "prediction": closures.prediction,  # first, since other libraries leave threads running
    "peers": peers.peers,
    "noise": noise.noisy_ring,
    "well": noise.double_well,
    "sizes": peers.sizes,
    "graphs": graphs.graphs,
    "threads": peers.threads,
    "scaling": scaling.scaling,
    "closures": closures.free_runs,
    "reading": reading.reading,
    "start": commands.start_up,
    "training": commands.training,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--experiment", default="l96_homogeneous", help="the one to train")
    parser.add_argument("--against", help="a commit whose training is timed too")
    parser.add_argument("--picture", type=Path, default=Path("scaling.png"))
    arguments = parser.parse_args()
    options = {
        "scaling": [arguments.picture],
        "training": [arguments.experiment, arguments.against],
    }
    torch.set_num_threads(1)
    print("| What | Measured |\n|---|---|")
    for part in arguments.only:
        for name, result in PARTS[part](*options.get(part, [])):
            print(f"| {name} | {result} |", flush=True)
