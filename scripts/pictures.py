"""Make the manual's pictures anew: python scripts/pictures.py [NAME ...].

A page's pictures are those that its examples save. The others are taken from reports.
"""

import argparse
import base64
import contextlib
import io
import re
import tempfile
from pathlib import Path

from PIL import Image

from statclosure.cli.main import main

DOCS = Path(__file__).resolve().parents[1] / "docs"
PAGES = {path.stem: path for path in [DOCS / "plots.md", *DOCS.glob("tutorials/*.md")]}
# Each experiment, the title of the picture in its report, and further options.
REPORTS = {
    "cmip6": ["tas", "data.path={data}/cmip6/CanESM5"],
    "conceptual_climate": ["Forecast plumes"],
    "double_gyre": ["Paths"],
    "double_well": ["x"],
    "lorenz80": ["Attractor", "model.generations=20"],
    "manifold_memory": ["Attractor", "data.seed=7"],
    "rayleigh_benard": ["Attractor"],
}


def keep(png: bytes, name: str) -> None:
    """With a palette, it takes a third of the space."""
    picture = Image.open(io.BytesIO(png)).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE)
    picture.save(DOCS / "pictures" / f"{name}.png", optimize=True)


def from_page(page: Path) -> None:
    examples = re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        exec("\n".join(examples), {"__name__": page.stem})
        for path in Path().glob("*.png"):
            keep(path.read_bytes(), path.stem)


def from_report(name: str, run: Path, data: Path) -> None:
    title, *options = (word.format(data=data) for word in REPORTS[name])
    if not (run / "metrics.json").exists():
        main(["train", f"experiment={name}", *options, "logger=csv", f"out={run}"])
    page = (run / "report.html").read_text(encoding="utf-8")
    (encoded,) = re.findall(rf'<img alt="{title}" src="data:image/png;base64,(.*?)"', page)
    keep(base64.b64decode(encoded), name)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"by default all: {', '.join([*PAGES, *REPORTS])}")
    parser.add_argument("--data", type=Path, help="the folder that holds cmip6/")
    parser.add_argument("--runs", type=Path, default="runs", help="a finished run is used as it is")
    arguments = parser.parse_args()
    for name in arguments.names or [*PAGES, *REPORTS]:
        if name in PAGES:
            from_page(PAGES[name])
        elif name not in REPORTS:
            parser.error(f"there is no page or experiment {name}")
        elif name == "cmip6" and arguments.data is None:
            print("cmip6 is left as it is, since it needs --data.")
        else:
            from_report(name, arguments.runs / name, arguments.data)
