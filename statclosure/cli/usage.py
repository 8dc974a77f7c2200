"""The text of --help. It imports nothing heavy, so that it appears at once."""

from importlib.resources import files
from textwrap import indent

COMMANDS = {
    "train": (
        "Fit a closure to a system or to files, and report on data that it has not seen.",
        "train [experiment=NAME] [out=DIR] [KEY=VALUE ...] [-m]",
        (
            "train out=runs/demo",
            "train model.hidden=64 trainer.max_epochs=200 logger.mode=online",
            "train experiment=l96_published data.path=published/",
            "train experiment=runs data.path=runs_folder/ data.test=[ssp245]",
            "train experiment=simulator data.path=my_model.py",
            "train experiment=series data.path=indices.csv",
            "train system=my_system.yaml",
            "train -m seed=1,2,3 out=runs/seeds",
        ),
    ),
    "predict": (
        "Predict a response to a scenario, run a closure, or forecast a series.",
        "predict [checkpoint=FILE_OR_NAME] [input=FILE] [out=FILE.nc|.csv] [KEY=VALUE ...]",
        (
            "predict forcing=8.5 out=step.csv",
            "predict checkpoint=runs/demo/model.ckpt input=forcing.csv out=response.nc",
            "predict checkpoint=runs/cmip6 input=controls.csv quantiles=[0.05,0.95] out=tas.csv",
            "predict checkpoint=runs/series input=indices.csv lead=12 out=forecast.csv",
        ),
    ),
    "evaluate": (
        "Score a closure against reference statistics, runs or series, and write a report.",
        "evaluate [checkpoint=FILE_OR_NAME] reference=FILE [out=DIR]",
        ("evaluate checkpoint=l96_homogeneous reference=l96_nt1_peri_F8df1.mat out=runs/periodic",),
    ),
    "analyze": (
        "Find the forcing behind a response, the resonances of a series, or bifurcations.",
        "analyze analysis=NAME [input=FILE] [out=DIR] [KEY=VALUE ...]",
        (
            "analyze analysis=inverse checkpoint=l96_homogeneous input=wanted.csv out=runs/inverse",
            "analyze analysis=resonances input=indices.csv",
            "analyze analysis=bifurcation system=double_gyre",
        ),
    ),
    "simulate": (
        "Run a full system, for trajectories or for Monte-Carlo statistics.",
        "simulate [system=NAME] [out=FILE.nc|.csv] [KEY=VALUE ...]",
        (
            "simulate system=lorenz96 members=4 duration=20 out=states.nc",
            "simulate statistics=true input=forcing.csv members=20000 out=truth.nc",
        ),
    ),
}


def groups(command: str | None = None) -> dict[str, list[str]]:
    """The choices in each group of configs, or in each group that a command has."""
    folders = (each for each in files("statclosure.conf").iterdir() if each.is_dir())
    return {
        folder.name: sorted(
            each.name.removesuffix(".yaml")
            for each in folder.iterdir()
            if each.name.endswith(".yaml")
        )
        for folder in folders
        if not folder.name.startswith("_")
        and (command is None or f"- {folder.name}:" in config_text(command))
    }


def overview() -> str:
    commands = "\n".join(f"  {name:10}{summary}" for name, (summary, *_) in COMMANDS.items())
    return (
        "statclosure learns how the statistics of a chaotic system respond to a change.\n\n"
        f"usage: statclosure COMMAND [KEY=VALUE ...]\n\n{commands}\n\n"
        f"Experiments for train: {', '.join(groups()['experiment'])}\n"
        "Try `statclosure predict forcing=8.5 out=step.csv`, or `statclosure COMMAND --help`."
    )


def command_help(command: str) -> str:
    summary, usage, examples = COMMANDS[command]
    _, _, options = config_text(command).partition("\n\n")
    choices = [f"{name}: {', '.join(each)}" for name, each in groups(command).items()]
    sections = {
        "Options and their defaults": options.strip(),
        "Groups, chosen as GROUP=NAME": "\n".join(sorted(choices)),
        "Examples": "\n".join(f"statclosure {example}" for example in examples),
    }
    body = "\n\n".join(
        f"{title}:\n{indent(text, '  ')}" for title, text in sections.items() if text
    )
    return (
        f"{summary}\n\nusage: statclosure {usage}\n\n{body}\n\n"
        "Add --cfg to print every setting and run nothing."
    )


def config_text(command: str) -> str:
    """A command's config: Hydra's wiring, an empty line, and the options that --help shows."""
    return files("statclosure.conf").joinpath(f"{command}.yaml").read_text(encoding="utf-8")
