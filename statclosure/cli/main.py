"""The `statclosure` command."""

import io
import os
import sys
import warnings
from importlib import import_module, metadata
from pathlib import Path
from typing import Any

from statclosure.cli import usage
from statclosure.errors import InputError, StatclosureError

_HELP, _SWEEP, _SHOW = ("-h", "--help"), ("-m", "--multirun"), ("-c", "--cfg")
_FOLDER, _PATH, _NAME = ("-cd", "--config-dir"), ("-cp", "--config-path"), ("-cn", "--config-name")
_SHARED = ("train", "simulate")  # under torchrun; the first process does the others alone


def main(arguments: list[str] | None = None) -> None:
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):  # A terminal's encoding must not fail a run.
            stream.reconfigure(errors="backslashreplace")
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
    flags, words = _flags_and_words(arguments)
    sweep = bool(flags & set(_SWEEP))
    if sweep and command != "train":
        raise InputError("Only train runs sweeps. For many scenarios, give a netCDF file of them.")
    words = own_configs.with_own_files(words)
    words = own_configs.with_general_experiment(words) if command == "train" else words
    overrides = [config.shielded(word) for word in config.without_hydra_options(words, sweep)]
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


def _flags_and_words(arguments: list[str]) -> tuple[set[str], list[str]]:
    """The flags that take no value, and all else as KEY=VALUE."""
    from statclosure.checks import require_choice
    from statclosure.cli.own_configs import add_folder, saved_config

    flags, words, valued, rest = set(), [], dict[str, str](), iter(arguments)
    for word in rest:
        key, equals, value = word.partition("=")
        if key in (*_FOLDER, *_PATH, *_NAME):
            if not (value := value or next(rest, "")):
                raise InputError(f"{key} needs a value after it.")
            valued["folder" if key in _FOLDER else "path" if key in _PATH else "name"] = value
        elif key.startswith("-") and key not in _SHOW and equals:
            words.append(word.lstrip("-"))  # as `wandb agent` writes them
        elif key.startswith("-"):
            if key.lstrip("-") in ("out", "input", "checkpoint", "reference"):
                raise InputError(f"Options are written KEY=VALUE: {key.lstrip('-')}=PATH.")
            require_choice(key, (*_HELP, *_SWEEP, *_SHOW, *_FOLDER, *_PATH, *_NAME), "flag")
            flags.add(key)
        elif word != "job" or not flags:  # Hydra's users type `--cfg job`.
            words.append(word)
    if "folder" in valued:
        add_folder(Path(valued["folder"]).expanduser())
    if valued.keys() & {"path", "name"}:
        folder = valued.get("path", valued.get("folder", "."))
        words.insert(0, f"experiment={saved_config(Path(folder), valued.get('name', 'config'))}")
    return flags, words


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)
