import subprocess
import sys
from pathlib import Path

import hydra
import pytest
import yaml

from statclosure import InputError
from statclosure.cli import config, usage


def test_help_does_not_import_torch():
    script = (
        "import sys; from statclosure.cli.main import main\n"
        "main([]); main(['train', '--help']); main(['predict', '--cfg'])\n"
        "assert not {'torch', 'lightning', 'xarray'} & set(sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "l96_homogeneous, l96_inhomogeneous" in done.stdout


def test_a_refusal_is_one_line_and_exit_status_one():
    done = subprocess.run(
        [sys.executable, "-m", "statclosure", "trian"], capture_output=True, text=True
    )
    assert (done.returncode, done.stdout) == (1, "")
    assert done.stderr == "error: Unknown command 'trian'. Did you mean train?\n"


@pytest.mark.parametrize("command", usage.COMMANDS)
def test_help_shows_every_option_and_examples_that_compose(run, command):
    text = run(command, "--help").out
    assert text == run("help", command).out
    for option in set(config.compose(command, [])) - {"name"}:
        assert f"  {option}:" in text
    Path("my_system.yaml").write_text("linear: [[-1]]")
    for example in usage.COMMANDS[command][2]:
        assert yaml.safe_load(run(*example.split(), "--cfg").out)


@pytest.mark.parametrize(
    ("group", "choice"), [(group, x) for group, each in usage.groups().items() for x in each]
)
def test_every_config_composes_and_builds(group, choice):
    from statclosure.closures.trainers import make_trainer

    command = "analyze" if group == "analysis" else "train"
    general = ["experiment=response"] if group in ("data", "model") else []
    general = [f"experiment={choice}"] if choice in ("series", "runs", "simulator") else general
    settings = config.compose(command, [*general, f"{group}={choice}"])
    if command == "analyze":
        assert settings.analysis.name == choice
    elif "ranges" in settings.data and settings.data.ranges:  # Building these would simulate.
        source = settings.data.get("source") or settings.system
        assert set(settings.data.ranges) <= set(hydra.utils.instantiate(source).controls)
    elif choice == "own" or "path" in settings.data:  # These wait for the user's file.
        with pytest.raises(InputError, match=r"Give `linear`|data\.path(=| is needed)"):
            system = [config.build(settings, "system")] if "system" in settings else []
            config.build(settings, "data", *system)
    else:
        system = config.build(settings, "system")
        assert config.build(settings, "data", system).system is system
        assert make_trainer(**settings.trainer).max_epochs == settings.trainer.max_epochs


def test_cfg_prints_resolved_settings_and_runs_nothing(run, tmp_path):
    settings = yaml.safe_load(run("train", "seed=7", "model.modes=[6,7]", "--cfg", "job").out)
    assert (settings["model"]["seed"], settings["model"]["modes"]) == (7, [6, 7])
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("sweep", ["seed=1,2", "seed=range(1,3)", "experiment=glob(*)"])
def test_sweeps_compose(run, sweep):
    assert yaml.safe_load(run("train", "-m", sweep, "--cfg").out)["name"] == "l96_homogeneous"


@pytest.mark.parametrize("path", ["a b/é.csv", "it's a, [b].csv", "x=1 (2).nc", "12", r"a\b\\"])
def test_a_path_means_what_the_shell_means(run, path):
    assert yaml.safe_load(run("predict", f"out={path}", "--cfg").out)["out"] == path


@pytest.mark.parametrize(
    ("words", "advice"),
    [
        ("predcit", "Did you mean predict?"),
        ("train experiment=l96_homogenous", "Did you mean l96_homogeneous"),
        ("train -m logger=csv,wanbd", "Did you mean wandb?"),
        ("train experimnt=l96_homogeneous", "Did you mean experiment?"),
        ("train model.hiden=3", "Did you mean model.hidden"),
        ("train epochs=3", "Did you mean trainer.max_epochs?"),
        ("train logger.mode=ofline", "Did you mean offline"),
        ("train --multirum", "Did you mean --multirun?"),
        ("train --out x", "KEY=VALUE: out=PATH"),
        ("train out x", "KEY=VALUE"),
        ("train seed=1,2", "add -m"),
        ("train ~system", "system is needed"),
        ("predict ~seed", "seed is needed"),
        ("train data.design=3", "data.design is a group of options"),
        ("predict forcng=9", "Did you mean forcing?"),
        ("predict logger=csv", "predict has no option 'logger'"),
        ("predict -m forcing=8,9", "Only train runs sweeps"),
        ("predict checkpoint=l96_homogenous", "Did you mean l96_homogeneous"),
        ("predict checkpoint=null", "A checkpoint is needed"),
        ("simulate system=lorenz69", "Did you mean lorenz96"),
        ("simulate statistics=no", "statistics must be true or false"),
    ],
)
def test_a_slip_is_named(refusal, words, advice):
    assert advice in refusal(*words.split())
