import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from statclosure import SlowFastClosure, load

SMALL = ("data.duration=1000", "data.members=4", "data.windows=2", "data.step=0.02", "logger=csv")


@pytest.mark.parametrize(
    "words",
    [
        ("experiment=lorenz80", "model.generations=1"),
        ("experiment=slow_fast", "model.method=regression", "data.window=400"),
    ],
)
def test_a_closure_is_trained_reported_and_run(run, open_report, words):
    run("train", *words, *SMALL, "out=run")
    assert {"Attractor", "Bursts", "Statistics"} <= set(open_report("run").pictures)
    run("predict", "checkpoint=run", "duration=8", "out=slow.csv")
    assert {"y1", "y2", "y3"} <= set(pd.read_csv("slow.csv"))


def test_a_closure_that_diverges_keeps_its_checkpoint_and_gets_a_report(run, monkeypatch):
    rescaled = SlowFastClosure._rescaled

    def too_strong(*given):
        oscillators = rescaled(*given)
        return oscillators._replace(amplitude=30 * oscillators.amplitude)

    monkeypatch.setattr(SlowFastClosure, "_rescaled", too_strong)
    run("train", "experiment=slow_fast", "model.method=regression", *SMALL, "out=run")
    assert load("run").amplitude.any()
    metrics = json.loads(Path("run/metrics.json").read_text())
    assert metrics == {"diverged": True, "validation_loss": None}
    assert "Do not rely on this closure: it diverged" in Path("run/report.html").read_text("utf-8")


def test_the_resonances_of_a_dated_file(run, refusal, open_report):
    months, generator = np.arange(3000), np.random.default_rng(0)
    index = np.sin(2 * np.pi * months / 48 + 0.05 * generator.normal(size=3000).cumsum())
    dates = pd.date_range("1750-01-01", periods=3000, freq="MS")
    pd.DataFrame({"date": dates, "<b>x</b>": index}).to_csv("index.csv", index=False)
    words = ("analyze", "analysis=resonances", "input=index.csv")
    assert "need 10,0" in refusal(*words, "analysis.cells=500")
    run(*words, "out=run")
    metrics = json.loads(Path("run/metrics.json").read_text())
    assert metrics["dominant"]["frequency"] == pytest.approx(0.25, rel=0.05)
    assert metrics["partition_dependence"] < 0.05
    page = open_report("run")
    assert "cycles per year" in page.text
    assert "<b>x</b>" in page.text
