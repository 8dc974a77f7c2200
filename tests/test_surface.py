"""The public surface is what `surface.txt` holds. A line may be added, but never taken away.

`python tests/test_surface.py` writes that file anew.
"""

import inspect
import re
from functools import reduce
from importlib.resources import files
from pathlib import Path

import yaml

import statclosure
from statclosure.cli import main, usage

PINNED = Path(__file__).with_name("surface.txt")
MANUAL = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
EXPORTED = {*statclosure.__all__, *(f"systems.{name}" for name in statclosure.systems.__all__)}


def listed():
    """The manual's rows name something, and then its public members."""
    for names, members in re.findall(r"^\| (`.*?) \|(.*?)\|", MANUAL, re.MULTILINE):
        for name in re.findall(r"`(.*?)`", names):
            yield name
            yield from (f"{name}.{member}" for member in re.findall(r"`(.*?)`", members))


def lines_of(name):
    thing = reduce(getattr, name.split("."), statclosure)
    yield name
    is_error = inspect.isclass(thing) and issubclass(thing, Exception)
    for place, each in enumerate(
        inspect.signature(thing).parameters.values() if callable(thing) and not is_error else ()
    ):
        position = f"{place}:" if each.kind == each.POSITIONAL_OR_KEYWORD else ""
        if each.name != "self":
            yield f"{name}({position}{each.replace(annotation=each.empty)})"


def keys_of(settings, prefix=""):
    for key, value in settings.items():
        if key not in ("defaults", "hydra", "_target_"):
            yield prefix + key
            yield from keys_of(value, f"{prefix}{key}.") if isinstance(value, dict) else ()


def surface():
    lines = [line for name in listed() for line in lines_of(name)]
    lines += [
        f"flag {flag}"
        for flag in (
            *main._HELP,
            *main._SWEEP,
            *main._SHOW,
            *main._FOLDER,
            *main._PATH,
            *main._NAME,
        )
    ]
    configs = [
        *usage.COMMANDS,
        *(f"{group}/{x}" for group, each in usage.groups().items() for x in each),
    ]
    for name in configs:
        settings = yaml.safe_load(files("statclosure.conf").joinpath(f"{name}.yaml").read_bytes())
        lines += [
            f"conf {name}",
            *(f"conf {name} {key}" for key in keys_of(settings) if "experiment/" not in name),
        ]
    return sorted(set(lines))


def test_the_manual_lists_every_exported_name():
    assert EXPORTED - {"systems"} <= set(listed())


def test_the_surface_is_the_pinned_one():
    assert surface() == PINNED.read_text(encoding="utf-8").splitlines()


if __name__ == "__main__":
    PINNED.write_text("\n".join(surface()) + "\n", encoding="utf-8")
