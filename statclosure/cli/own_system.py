"""`system=FILE.yaml`: a user's own system on the command line."""

import json
import os
import sys
from pathlib import Path
from typing import Any

import yaml
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from statclosure.cli.config import quoted
from statclosure.errors import InputError
from statclosure.files import existing_file

_DATA_OF = {
    "manifold": "trajectories",
    "multilayer": "observed",
    "slow_fast": "trajectories",
    "stochastic_manifold": "onset",
}


def with_own_system(command: str, words: list[str]) -> list[str]:
    """Spell out the file, and give any other system or model its general experiment."""
    spelled, system = [], "lorenz96"
    for word in words:
        key, _, value = word.partition("=")
        system = value if key == "system" else system
        spelled += (
            _system_words(Path(value))
            if key == "system" and value.endswith((".yaml", ".yml"))
            else [word]
        )
    given = dict(word.partition("=")[::2] for word in words)
    model = given.get("model") if given.get("model") in _DATA_OF else None
    if command != "train":
        return spelled
    if model == "multilayer" and "system" not in given and "experiment" not in given:
        return ["experiment=series", *spelled]
    if given.get("model") == "emulator" and "experiment" not in given:
        return [f"experiment={'runs' if given.get('data') == 'runs' else 'simulator'}", *spelled]
    if "experiment" not in given and (model or system != "lorenz96"):
        spelled.insert(0, f"experiment={model or 'response'}")
    if model and "data" not in given and given.get("experiment") not in ("series", "enso"):
        spelled.append(f"data={_DATA_OF[model]}")
    return spelled


def _system_words(path: Path) -> list[str]:
    path = existing_file(path)
    try:
        content = OmegaConf.to_container(OmegaConf.load(path), resolve=True)
    except (OmegaConfBaseException, yaml.YAMLError, UnicodeDecodeError, OSError) as error:
        raise InputError(
            f"{path}: not a YAML file of settings: {' '.join(str(error).split())}"
        ) from error
    if not isinstance(content, dict):
        raise InputError(f"{path}: expected settings, such as `_target_: my_module.MySystem`.")
    # A class that the file names is looked for beside it, by a launcher's processes too.
    sys.path.append(folder := str(path.resolve().parent))
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), folder]))
    return [
        "system=own",
        *(f"++system.{key!s}={_spelled(value)}" for key, value in content.items()),
    ]


def _spelled(value: Any) -> str:
    """A value in Hydra's grammar."""
    if isinstance(value, dict):
        return "{" + ",".join(f"{key}:{_spelled(each)}" for key, each in value.items()) + "}"
    if isinstance(value, list):
        return f"[{','.join(map(_spelled, value))}]"
    return quoted(value) if isinstance(value, str) else json.dumps(value)
