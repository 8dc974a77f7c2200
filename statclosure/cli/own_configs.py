"""A user's own settings on the command line: files, folders of configs, and modules."""

import os
import re
import sys
from importlib import import_module
from pathlib import Path
from typing import Any

import yaml
from hydra.core.config_store import ConfigStore
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from statclosure.cli import usage
from statclosure.errors import InputError
from statclosure.files import existing_file

_SUFFIXES = (".yaml", ".yml")
_STANDS_IN = re.compile(r"^# Stands in for (.*)\.$", re.MULTILINE)


def add_folder(folder: Path) -> None:
    """Each GROUP/NAME.yaml in it becomes a choice, as with Hydra's --config-dir."""
    if not folder.is_dir():
        raise InputError(f"{folder}: no such folder of configs.")
    _look_for_modules_in(folder)
    for path in sorted(x for x in folder.glob("*/*") if x.suffix in _SUFFIXES):
        if path.stem in usage.groups().get(path.parent.name, ()):
            raise InputError(f"{path} has the name of one of statclosure's configs. Rename it.")
        _store(path.parent.name, path.stem, path)


def saved_config(folder: Path, name: str) -> Path:
    return folder.expanduser() / (name if name.endswith(_SUFFIXES) else f"{name}.yaml")


def with_own_files(words: list[str]) -> list[str]:
    """Turn each GROUP=FILE.yaml into a choice of that group."""
    spelled = []
    for word in words:
        group, _, value = word.partition("=")
        if group.lstrip("+") in usage.groups() and value.endswith(_SUFFIXES):
            path, group = existing_file(value), group.lstrip("+")
            _look_for_modules_in(path.parent)
            _store(group, "file", path)
            word = f"{group}=file"
        spelled.append(word)
    return spelled


def with_general_experiment(words: list[str]) -> list[str]:
    """Any other system or model gets the experiment whose file says that it stands in for it."""
    given = dict(word.partition("=")[::2] for word in words)
    state = {"model": "response", "system": "none"} | given
    texts = {x: usage.config_text(f"experiment/{x}") for x in usage.groups()["experiment"]}
    matches = {
        name: len(terms)
        for name, text in texts.items()
        for terms in (each.split() for each in _STANDS_IN.findall(text))
        if all(state.get(key) == value for key, value in (x.split("=") for x in terms))
    }
    if "experiment" in given:
        # Another family's experiment lends its system, but its data would not do.
        lent = texts.get(given["experiment"], "")
        general = min(matches, key=matches.__getitem__, default=None)
        data = re.search(r"/data: (\w+)", texts[general]) if general else None
        is_foreign = lent and "model" in given and f"/model: {given['model']}\n" not in lent
        return [*words, f"data={data[1]}"] if data and is_foreign and "data" not in given else words
    if state["model"] in ("response", "history") and state["system"] in ("none", "lorenz96"):
        return words
    return [f"experiment={max(matches, key=matches.__getitem__, default='response')}", *words]


def import_modules(names: Any) -> None:
    """The user names them, so that their families register themselves. A checkpoint never does."""
    for name in map(str, [names] if isinstance(names, str) else names or ()):
        path = existing_file(name) if name.endswith(".py") else None
        _look_for_modules_in(path.parent if path else Path())
        try:
            import_module(path.stem if path else name)
        except ImportError as error:
            raise InputError(f"imports: {error}.") from error


def _store(group: str, name: str, path: Path) -> None:
    try:
        content: Any = OmegaConf.to_container(OmegaConf.load(path))
    except (OmegaConfBaseException, yaml.YAMLError, UnicodeDecodeError, OSError) as error:
        raise InputError(
            f"{path}: not a YAML file of settings: {' '.join(str(error).split())}"
        ) from error
    if not isinstance(content, dict):
        raise InputError(f"{path}: expected settings, such as `_target_: my_module.MySystem`.")
    header = re.search(r"^# *@package +(\S+)", path.read_text(encoding="utf-8-sig"), re.MULTILINE)
    package = header[1] if header else None
    if group == "experiment":
        content, package = _as_experiment(content, path), package or "_global_"
    elif group == "system" and "_target_" not in content and "defaults" not in content:
        content["defaults"] = ["own", "_self_"]
    ConfigStore.instance().store(name, content, group, package)


def _as_experiment(content: dict[str, Any], path: Path) -> dict[str, Any]:
    """A group that the file spells out with its `_target_` takes nothing from the usual one."""
    defaults = content.setdefault("defaults", [])
    whole = [x for x in ("system", "data", "model") if "_target_" in (content.get(x) or ())]
    if "data" in whole and "system" not in content:
        whole.append("system")
    defaults += [{f"override /{x}": None} for x in whole if f"/{x}'" not in str(defaults)]
    if "_target_" in (content.get("logger") or ()):
        defaults.append({"override /logger": None})
    if (path.parent / "model.ckpt").exists():  # A finished run is repeated in another folder.
        content.pop("out", None)
    return content


def _look_for_modules_in(folder: Path) -> None:
    """For the classes that a file names, in a launcher's processes too."""
    if (place := str(folder.resolve())) not in sys.path:
        sys.path.append(place)
        os.environ["PYTHONPATH"] = os.pathsep.join(
            filter(None, [os.environ.get("PYTHONPATH"), place])
        )
