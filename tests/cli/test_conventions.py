"""The commands, as people use them who know Hydra and wandb."""

import io
import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import wandb
import yaml

import statclosure
from statclosure.cli.main import main

EXAMPLES = Path(__file__).parents[2] / "examples"
SAVER = (
    "{_target_:lightning.pytorch.callbacks.ModelCheckpoint,dirpath:best,monitor:validation_loss}"
)


@pytest.fixture
def series():
    kicks = np.random.default_rng(0).normal(size=301)
    columns = {"time": np.arange(300), "73501_00060_00003": kicks[1:] + kicks[:-1], "b": kicks[1:]}
    pd.DataFrame(columns).to_csv("series.csv", index=False)
    return "train", "experiment=series", "data.path=series.csv", "lead=3"


def weights(folder):
    return statclosure.load(folder).state_dict()


def test_the_users_own_experiments_are_found(run):
    Path("mine/experiment").mkdir(parents=True)
    text = "# @package _global_\ndefaults: [l96_inhomogeneous]\nname: mine\nmodel: {hidden: 7}\n"
    Path("mine/experiment/mine.yaml").write_text(text)
    for words in (
        ("experiment=mine/experiment/mine.yaml",),
        ("--config-dir", "mine", "experiment=mine"),
    ):
        settings = yaml.safe_load(run("train", *words, "seed=3", "--cfg").out)
        assert (settings["name"], settings["model"]["hidden"], settings["model"]["seed"]) == (
            "mine",
            7,
            3,
        )
        assert settings["data"]["design"]["wavenumbers"]


def test_a_run_is_repeated_from_its_config(trained, series, run):
    run("train", f"experiment={trained / 'config.yaml'}", "logger=csv", "baselines=false")
    torch.testing.assert_close(weights("runs/l96_homogeneous"), weights(trained), rtol=0, atol=0)
    run(*series, "model.levels=2", "logger=csv", "out=first")
    run("train", "--config-path=first", "--config-name", "config", "hydra.run.dir=second")
    torch.testing.assert_close(weights("second"), weights("first"), equal_nan=True)


def test_callbacks_and_loggers_are_made_from_their_targets(tiny, series, run):
    logger = "+trainer.logger={_target_:lightning.pytorch.loggers.CSVLogger,save_dir:logs}"
    run(*tiny, f"+trainer.callbacks=[{SAVER}]", logger, "logger=csv")
    assert statclosure.load("best").family == "response"
    logged = pd.read_csv("logs/lightning_logs/version_0/metrics.csv")
    assert (
        logged["validation_loss"].count() >= 3 > logged["held_out/mean_response_error"].count() > 0
    )
    run(*series, f"+callbacks.best={SAVER.replace('best', 'other')}", "logger=csv")
    assert statclosure.load("other").family == "multilayer"


@pytest.mark.parametrize(
    ("word", "reason"),
    [
        ("+max_epoch=3", "no use for 'max_epoch'"),
        ("hydra.job.chdir=true", "no effect"),
        ("hydra/launcher=basic", "Add -m"),
        ("+trainer.callbacks=[early]", "must be a Lightning Callback"),
    ],
)
def test_no_option_is_ignored_in_silence(refusal, word, reason):
    assert reason in refusal("train", word)


def test_epochs_of_a_closed_form_fit_are_warned_of(series, run):
    assert "max_epochs has no effect" in run(*series, "trainer.max_epochs=7", "logger=csv").err


def test_a_name_of_digits_stays_a_name(series, run):
    run(*series, "data.variables=[73501_00060_00003]", "logger=csv")
    assert list(json.loads(Path("runs/series/metrics.json").read_text())["hindcasts"]) == [
        "73501_00060_00003"
    ]


def test_a_terminal_that_lacks_a_letter_fails_nothing(series, monkeypatch):
    monkeypatch.setattr(sys, "stdout", terminal := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    main([*series, "logger=csv"])
    terminal.seek(0)
    assert "\\u03b7" in terminal.read()


def test_optuna_finds_the_level_that_a_moving_average_needs(series, run):
    sweep = f"experiment={EXAMPLES / 'optuna.yaml'}", "hydra.sweeper.n_trials=4"
    run("train", "-m", *sweep, *series[2:], "logger=csv", "out=sweep")
    best = yaml.safe_load(Path("sweep/optimization_results.yaml").read_text())
    losses = [
        json.loads(x.read_text())["validation_loss"] for x in Path("sweep").glob("*/metrics.json")
    ]
    assert best["best_value"] == pytest.approx(min(losses))
    assert min(losses) < max(losses)


def test_wandb_follows_its_environment_and_logs_the_reports_scores(
    series, run, tracked_runs, monkeypatch
):
    monkeypatch.setenv("WANDB_PROJECT", "from-outside")
    run(*series)
    (tracked,), scores = (
        tracked_runs("runs/series"),
        json.loads(Path("runs/series/metrics.json").read_text()),
    )
    assert tracked.info.project == "from-outside"
    logged = tracked.history[-1]
    assert (logged["held_out/rmse"], logged["held_out/coverage"]) == (
        scores["rmse"],
        scores["coverage"],
    )
    assert logged["baselines/persistence/rmse"] == scores["baselines"]["persistence"]["rmse"]
    monkeypatch.setenv("WANDB_MODE", "disabled")
    run(*series, "out=untracked")
    assert not tracked_runs("untracked")


@pytest.fixture
def server(monkeypatch):
    """What would be asked of wandb's server. The runs themselves stay offline."""
    asked, start = [], wandb.init

    def init(**options):
        asked.append(options)
        return start(**options | {"mode": "offline", "resume": None})

    monkeypatch.setattr(wandb, "init", init)
    for name in "WANDB_CACHE_DIR", "WANDB_CONFIG_DIR", "WANDB_DATA_DIR":
        monkeypatch.setenv(name, str(Path("wandb-home").resolve()))
    monkeypatch.setenv("WANDB_ERROR_REPORTING", "false")
    return asked


def test_an_agents_command_trains_online(tiny, server, run, monkeypatch):
    sweep = yaml.safe_load((EXAMPLES / "wandb_sweep.yaml").read_text())
    values = [
        f"--{k}={x['values'][0] if 'values' in x else x['min']}"
        for k, x in sweep["parameters"].items()
    ]
    monkeypatch.setenv("WANDB_SWEEP_ID", "abc")
    run(*sweep["command"][1:-1], *tiny[1:], *values)
    assert (server[0]["mode"], server[0]["config"]["model"]["hidden"]) == ("online", 16)
    assert sweep["metric"]["name"] in pd.read_csv("runs/l96_homogeneous/log.csv")


def test_a_resumed_run_continues_its_wandb_run(tiny, server, run, tracked_runs, monkeypatch):
    words = *tiny, "logger.mode=online", "save_every=1", "out=run"
    with monkeypatch.context() as broken, pytest.raises(ZeroDivisionError):
        broken.setattr("statclosure.cli.train.report_on", lambda *_: 1 / 0)
        run(*words)
    (first,) = tracked_runs("run")
    run(*words)
    assert "id" not in server[0]
    assert (server[1]["id"], server[1]["resume"]) == (first.info.run_id, "allow")
