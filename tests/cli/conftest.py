import json
import os
import shutil
import struct
from dataclasses import dataclass
from pathlib import Path

import pytest
from playwright.sync_api import sync_playwright
from wandb.proto.wandb_internal_pb2 import Record

from statclosure.cli.main import main

TINY = (
    "data.design.training=8",
    "data.design.validation=2",
    "data.design.test=4",
    "data.design.duration=1",
    "data.members=64",
    "data.test_members=64",
    "data.spin_up=5",
    "data.batch_size=4",
    "model.hidden=null",
    "trainer.max_epochs=3",
    "baselines=false",
)


@pytest.fixture(autouse=True)
def _empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def tiny():
    """The words of a training that takes a second."""
    return ("train", *TINY)


@pytest.fixture(scope="session")
def trained(tmp_path_factory, tiny):
    """The folder of one finished run, tracked offline. Tests must not change it."""
    folder = tmp_path_factory.mktemp("runs") / "première run"
    main([*tiny, "model.modes=[7,8,9]", "logger.tags=[a,b]", "baselines=true", f"out={folder}"])
    return folder


@pytest.fixture
def run(capsys):
    """Run a command, and return what it printed."""

    def run(*words):
        capsys.readouterr()
        main(list(words))
        return capsys.readouterr()

    return run


@pytest.fixture
def refusal(run):
    """Run a command that must fail in one line and change no file, and return that line."""

    def snapshot():
        return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}

    def refusal(*words):
        before = snapshot()
        with pytest.raises(SystemExit) as stop:
            run(*words)
        message = stop.value.code  # Python prints a text given to exit, and exits with 1.
        assert message.startswith("error: ")
        assert "\n" not in message
        assert snapshot() == before
        return message

    return refusal


@dataclass
class TrackedRun:
    folder: Path
    info: object
    config: dict
    history: list[dict]
    artifacts: list
    exit_code: int | None


@pytest.fixture(scope="session")
def tracked_runs():
    """The offline wandb runs under a folder, read from the files that `wandb sync` would send."""
    return lambda folder: [_read_run(path) for path in sorted(Path(folder).rglob("*.wandb"))]


def _read_run(path):
    records = list(_records(path.read_bytes()))

    def of_kind(kind):
        return [getattr(each, kind) for each in records if each.WhichOneof("record_type") == kind]

    def as_dict(items):
        return {x.key or ".".join(x.nested_key): json.loads(x.value_json) for x in items}

    info, exits = of_kind("run")[0], of_kind("exit")
    history = [as_dict(each.item) for each in of_kind("history")]
    code = exits[-1].exit_code if exits else None
    return TrackedRun(
        path.parent, info, as_dict(info.config.update), history, of_kind("artifact"), code
    )


def _records(data):
    """A .wandb file is a LevelDB log: a 7-byte header, then chunks that never cross a block."""
    block, header, place, record = 32768, 7, 7, b""
    while place + header <= len(data):
        if (left := block - place % block) < header:
            place += left
            continue
        _, length, kind = struct.unpack_from("<IHB", data, place)
        record += data[place + header : place + header + length]
        place += header + length
        if kind in (1, 4):  # a whole record, or its last chunk
            yield Record.FromString(record)
            record = b""


@dataclass
class Page:
    text: str
    tags: set[str]
    pictures: list[str]
    errors: dict[str, list[str]]


@pytest.fixture(scope="session")
def open_report():
    """Open a folder's report in Chromium, check what every report must satisfy, and return it."""
    names = os.environ.get("STATCLOSURE_BROWSER")
    names = [names] if names else ["chromium", "chromium-browser", "google-chrome"]
    browser = next(filter(None, map(shutil.which, names)), None)
    if browser is None:
        give_up = pytest.fail if os.environ.get("CI") else pytest.skip
        give_up("No browser: install Chromium, or set STATCLOSURE_BROWSER to its path")

    def open_report(folder):
        page = _browse(browser, Path(folder, "report.html").resolve().as_uri())
        metrics = json.loads(Path(folder, "metrics.json").read_text())
        if "scenarios" in metrics:
            expected = {"all together": metrics} | metrics["scenarios"]
            assert page.errors == {name: _cells(errors) for name, errors in expected.items()}
        return page

    return open_report


def _browse(executable, address):
    flags = ["--disable-gpu", "--disable-quic", "--host-resolver-rules=MAP * ~NOTFOUND"]
    faults, requests = [], []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=executable, args=flags)
        tab = browser.new_page(offline=True)
        tab.on("console", lambda message: faults.append(message.text))
        tab.on("pageerror", faults.append)
        tab.on("request", lambda request: requests.append(request.url))
        tab.goto(address)
        widths = dict(tab.eval_on_selector_all("img", "x => x.map(e => [e.alt, e.naturalWidth])"))
        tags = tab.eval_on_selector_all("body *", "x => x.map(e => e.localName)")
        rows = [
            row.locator("td").all_inner_texts()
            for row in tab.locator("table").first.locator("tbody tr").all()
        ]
        text = tab.inner_text("body")
        browser.close()
    assert faults == []
    assert [url for url in requests if not url.startswith("data:")] == [address]
    assert min(widths.values()) > 1000
    return Page(text, set(tags), list(widths), {name: cells for name, *cells in rows})


def _cells(errors):
    def percent(key):
        return "no response" if errors[key] is None else f"{100 * errors[key]:.2f}%"

    return [
        percent(f"{key}_error") + f" ({percent(key + '_noise')})"
        if f"{key}_noise" in errors
        else percent(f"{key}_error")
        for key in ("mean_response", "whole_mean_response", "energy_response", "variance_rms")
        if f"{key}_error" in errors
    ]
