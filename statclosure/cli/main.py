"""The `statclosure` command."""

import os
import sys
import warnings
from importlib import import_module, metadata
from pathlib import Path
from typing import Any

from statclosure.cli import usage
from statclosure.errors import InputError, StatclosureError

_HELP, _SWEEP, _SHOW = ("-h", "--help"), ("-m", "--multirun"), ("-c", "--cfg")
_FOLDER = ("-cd", "--config-dir")
_SHARED = ("train", "simulate")  # under torchrun; the first process does the others alone


def main(arguments: list[str] | None = None) -> None:
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            _run(sys.argv[1:] if arguments is None else arguments)
    except (StatclosureError, OSError, MemoryError) as error:
        if os.environ.get("STATCLOSURE_TRACEBACK"):
            raise
        sys.exit(f"error: {str(error) or 'out of memory'}")
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        sys.exit(130)


def _run(arguments: list[str]) -> None:
    command, *rest = arguments or ["--help"]
    if command in (*_HELP, "help"):
        print(
            usage.command_help(rest[0]) if rest and rest[0] in usage.COMMANDS else usage.overview()
        )
    elif command == "--version":
        print(f"statclosure {metadata.version('statclosure')}")
    elif command in usage.COMMANDS and set(rest) & set(_HELP):
        print(usage.command_help(command))
    else:
        _run_command(command, rest)


def _run_command(command: str, arguments: list[str]) -> None:
    from statclosure.checks import require_choice
    from statclosure.cli import config, own_configs

    require_choice(command, usage.COMMANDS, "command")
    arguments = [x for each in arguments for x in _apart(each)]
    while places := [place for place, each in enumerate(arguments) if each in _FOLDER]:
        if places[0] + 1 == len(arguments):
            raise InputError(f"{arguments[-1]} needs a folder of configs after it.")
        own_configs.add_folder(Path(arguments[places[0] + 1]).expanduser())
        del arguments[places[0] : places[0] + 2]
    flags = {each for each in arguments if each.startswith("-")}
    for flag in flags:
        if "=" in flag or flag.lstrip("-") in ("out", "input", "checkpoint", "reference"):
            example = flag.lstrip("-") if "=" in flag else f"{flag.lstrip('-')}=PATH"
            raise InputError(f"Options are written KEY=VALUE, with no dashes: {example}.")
        require_choice(flag, (*_HELP, *_SWEEP, *_SHOW, *_FOLDER), "flag")
    # Hydra's users type `--cfg job`.
    words = [each for each in arguments if each not in flags and (each != "job" or not flags)]
    sweep = bool(flags & set(_SWEEP))
    if sweep and command != "train":
        raise InputError("Only train runs sweeps. For many scenarios, give a netCDF file of them.")
    words = own_configs.with_own_files(words)
    words = own_configs.with_general_experiment(words) if command == "train" else words
    overrides = [config.quote_path(word) for word in words]
    settings = config.compose(command, overrides, sweep=sweep)
    if flags & set(_SHOW):
        print(config.as_yaml(settings), end="")
    elif sweep:
        import_module("statclosure.cli.sweep").run(settings, overrides)
    else:
        from statclosure.workers import Workers, joined

        own_configs.import_modules(settings.get("imports"))
        with joined():
            if command in _SHARED or not Workers().rank:
                import_module(f"statclosure.cli.{command}").run(settings)


def _apart(word: str) -> list[str]:
    return word.split("=", 1) if word.partition("=")[0] in _FOLDER else [word]


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)
