"""The built wheel, used by someone with an empty home folder and no network."""

import os
import select
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

ROOT = Path(__file__).parents[1]
TINY = (
    "data.design.training=4 data.design.validation=1 data.design.test=1 data.design.duration=1 "
    "data.members=32 data.test_members=32 data.spin_up=5 trainer.max_epochs=1"
)
# Python's own look-ups and connections are logged. wandb's Go service would go to the proxy.
WATCH = """
import sys

def watch(event, arguments):
    connects = event == "socket.connect" and isinstance(arguments[1], tuple)
    if connects or event in ("socket.getaddrinfo", "socket.gethostbyname"):
        print("NETWORK", event, arguments, file=sys.stderr)

sys.addaudithook(watch)
"""


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    source, target = folder / "source", folder / "site é"
    for name in ("statclosure", "conf"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    python = [sys.executable, "-m"]
    subprocess.run([*python, "build", "--wheel", "--no-isolation"], cwd=source, check=True)
    (wheel,) = source.glob("dist/*.whl")
    options = ["--no-deps", "--no-index", "--disable-pip-version-check", "--target", target]
    subprocess.run([*python, "pip", "install", *options, wheel], check=True)
    (target / "sitecustomize.py").write_text(WATCH)
    return target


def test_the_wheel_holds_every_file(installed):
    def files(folder):
        found = (path for path in folder.rglob("*") if path.is_file())
        return {path.relative_to(folder) for path in found if "__pycache__" not in path.parts}

    source = installed.with_name("source")
    configs = {"conf" / path for path in files(source / "conf")}
    assert files(installed / "statclosure") == files(source / "statclosure") | configs


def test_a_newcomer_trains_and_predicts_offline(installed, tmp_path):
    home, work = tmp_path / "home", tmp_path / "données de l'été"
    home.mkdir()
    work.mkdir()
    with socket.create_server(("127.0.0.1", 0)) as proxy:
        address = f"http://127.0.0.1:{proxy.getsockname()[1]}"
        environment = {"HOME": str(home), "PYTHONPATH": str(installed), "PATH": os.defpath}
        environment |= {"HTTP_PROXY": address, "HTTPS_PROXY": address, "OMP_NUM_THREADS": "1"}

        def statclosure(*words):
            without_input = ["sh", "-c", 'exec "$@" <&-', "sh"]
            command = [*without_input, installed / "bin" / "statclosure", *words]
            done = subprocess.run(command, cwd=work, env=environment, capture_output=True)
            assert done.returncode == 0, done.stderr.decode()
            assert b"NETWORK" not in done.stderr

        statclosure("train", *TINY.split(), "out=mon essai, n°1")
        environment["HOME"] = os.devnull  # Nobody can write there, not even root.
        statclosure("simulate", "duration=0.1", "out=../états.nc")
        statclosure("predict", "forcing=8.5", "out=../résultat 1.csv")
        assert select.select([proxy], [], [], 0)[0] == []

    (run,) = work.iterdir()
    assert run.name == "mon essai, n°1"
    assert "data:image/png" in (run / "report.html").read_text(encoding="utf-8")
    assert len(list(run.glob("wandb/offline-run-*/*.wandb"))) == 1
    assert not list(home.rglob("*wandb*"))
    assert pd.read_csv(tmp_path / "résultat 1.csv")["mean"].iloc[-1] == pytest.approx(2.4, abs=0.03)
