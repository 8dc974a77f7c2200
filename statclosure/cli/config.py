"""From words on the command line to checked settings, and from settings to objects."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import hydra
import yaml
from hydra.core.config_store import ConfigStore
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Glob, Override, Quote, QuotedString
from hydra.errors import HydraException, InstantiationException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from statclosure.checks import require_choice, suggest
from statclosure.cli.usage import config_text, groups
from statclosure.errors import InputError, StatclosureError

Thing = TypeVar("Thing")

PACKAGE = "statclosure.conf"
_PATH_KEYS: tuple[str, ...] = ("out", "input", "checkpoint", "reference", "table")
_PATH_KEYS += ("data.path", "data.table", "data.cache")
_NAME_KEYS = ("data.variables", "data.outputs", "data.training", "data.test", "model.leading")
_LIKE_A_NUMBER = re.compile(r"(?<![^\[, ])(\d+(_\d+)+|0\d+|\d+e\d+)(?![^], ])", re.IGNORECASE)
_OF_SWEEPS = re.compile(r"hydra[./](sweeper|launcher|sweep\.subdir|job\.env|verbose)")


def without_hydra_options(words: list[str], sweep: bool) -> list[str]:
    """Hydra's folder is our `out`. Its other options act only on a sweep."""
    kept = []
    for word in words:
        key, _, value = word.lstrip("+").partition("=")
        if key == ("hydra.sweep.dir" if sweep else "hydra.run.dir"):
            if any(each.startswith("out=") for each in words):
                raise InputError(f"{key} and out both name the folder. Give one of them.")
            word = f"out={value}"
        elif key.startswith(("hydra.", "hydra/")) and not (sweep and _OF_SWEEPS.match(key)):
            advice = "Add -m." if _OF_SWEEPS.match(key) else "The folder is out=DIR."
            raise InputError(f"{key} would have no effect here. {advice}")
        kept.append(word)
    return kept


def shielded(word: str) -> str:
    """From Hydra's grammar, which has uses for spaces and commas, and reads 01_2 as a number."""
    key, equals, value = word.partition("=")
    if key.lstrip("+") in _NAME_KEYS:
        return f"{key}={_LIKE_A_NUMBER.sub(lambda found: quoted(found[0]), value)}"
    is_quoted = re.fullmatch(r"""(['"]).*\1""", value)
    if key.lstrip("+") not in _PATH_KEYS or not equals or is_quoted or value == "null":
        return word
    if key == "data.path" and re.fullmatch(r"\[.+]", value) and not Path(value).exists():
        paths = (each.strip().strip("'\"") for each in value[1:-1].split(","))
        return f"{key}=[{','.join(map(quoted, paths))}]"
    return f"{key}={quoted(value)}"


def quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def compose(command: str, overrides: list[str], *, sweep: bool = False) -> DictConfig:
    """The settings of a command; in a sweep, those of its first job."""
    words = [each for word in overrides for each in _first_choice(word, sweep)]
    with hydra.initialize_config_module(PACKAGE, version_base="1.3"):
        defaults = _defaults(command, words)
        try:
            settings = hydra.compose(command, words)
            plain = as_plain(settings)
        except (HydraException, OmegaConfBaseException) as error:
            _name_unknown_key(command, words, defaults)
            raise InputError(str(error).splitlines()[0]) from error
    _require_same_kinds(plain, defaults)
    _refuse_unused(command, settings)
    return settings


def build(settings: DictConfig, group: str, *arguments: Any) -> Any:
    """The object that a group of the settings describes."""
    if "_target_" not in settings[group]:
        raise InputError(f"A {group} is needed: choose {group}={' or '.join(groups()[group])}.")
    return instantiated(settings, group, *arguments)


def instantiated(settings: DictConfig, group: str, *arguments: Any) -> Any:
    """A group with an object for each `_target_` in it."""
    try:
        return hydra.utils.instantiate(settings[group], *arguments, _convert_="all")
    except InstantiationException as error:
        cause = error.__cause__ or error
        if isinstance(cause, StatclosureError | OSError):
            raise cause from None
        if isinstance(cause, TypeError | ValueError | ImportError):
            reason = " ".join(str(cause).split())
            raise InputError(f"The settings of {group} cannot be used: {reason}") from error
        raise


def as_plain(settings: DictConfig) -> dict[str, Any]:
    return OmegaConf.to_container(settings, resolve=True)  # type: ignore[return-value]


def as_yaml(settings: DictConfig) -> str:
    return OmegaConf.to_yaml(settings, resolve=True)


def _parse(word: str) -> Override:
    if "=" not in word and not word.startswith("~"):
        raise InputError(f"Options are written KEY=VALUE, but got '{word}'.")
    try:
        return OverridesParser.create().parse_overrides([word])[0]
    except HydraException as error:
        raise InputError(
            f"Cannot read {word}. Put text in inner quotes: key=\"'some text'\"."
        ) from error


def _first_choice(word: str, sweep: bool) -> list[str]:
    """The word as it stands in a sweep's first job, or nothing if only the sweeper can tell."""
    override = _parse(word)
    key, values = override.get_key_element(), [word.partition("=")[2]]
    if override.is_sweep_override():
        if not sweep:
            raise InputError(f"{word} is a sweep: add -m, or write a list as [a,b].")
        is_listed = override.is_choice_sweep() or override.is_range_sweep()
        is_listed &= not isinstance(override.value(), Glob)
        values = list(override.sweep_string_iterator()) if is_listed else []
    for value in values if key in groups() else ():
        require_choice(value, [*groups()[key], *_own_choices(key)], key)
    return [f"{key}={value}" for value in values[:1]] if override.is_sweep_override() else [word]


def _own_choices(group: str) -> list[str]:
    return [name.removesuffix(".yaml") for name in ConfigStore.instance().repo.get(group, ())]


def _defaults(command: str, words: list[str]) -> dict[str, Any]:
    """Every option by its dotted name, in the groups that the words choose."""
    chosen = [word for word in words if word.partition("=")[0] in groups()]
    try:
        settings = hydra.compose(command, chosen)
    except HydraException:  # a group that this command does not have
        settings = hydra.compose(command)
    return dict(_flatten(OmegaConf.to_container(settings)))


def _name_unknown_key(command: str, words: list[str], known: Iterable[str]) -> None:
    known = {*known, *groups(command)}
    for key in (word.partition("=")[0] for word in words):
        if key not in known and not key.startswith(("+", "~", "hydra")):
            ending = key.rpartition(".")[2]
            alike = sorted(each for each in known if each.endswith((f".{ending}", f"_{ending}")))
            advice = f"Did you mean {' or '.join(alike)}?" if alike else suggest(key, known)
            raise InputError(f"{command} has no option '{key}'. {advice}")


def _refuse_unused(command: str, settings: DictConfig) -> None:
    """An added key that nothing reads is likely misspelt. `predict` leaves that to the family."""
    known = {*yaml.safe_load(config_text(command)), *groups(command), "callbacks", "memory"}
    text = OmegaConf.to_yaml(settings)
    for key in map(str, settings if command != "predict" else ()):
        if key not in known and f"${{{key}" not in text:
            raise InputError(f"{command} has no use for '{key}'. {suggest(key, known)}")


def _require_same_kinds(settings: dict[str, Any], defaults: dict[str, Any]) -> None:
    """Refuse the slips that no later check would see. Numbers are checked where they are used."""
    given = dict(_flatten(settings))
    for key, default in defaults.items():
        if key not in given and "." not in key:
            raise InputError(f"The option {key} is needed, and cannot be removed.")
        value = given.get(key, default)
        if isinstance(default, bool) and value not in (True, False):
            raise InputError(f"{key} must be true or false, not {value!r}.")
        if isinstance(default, dict) and not isinstance(value, dict):
            raise InputError(f"{key} is a group of options. Set one of them: {key}.NAME=VALUE.")


def _flatten(settings: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in settings.items() if isinstance(settings, dict) else ():
        if not str(key).startswith("_"):
            yield f"{prefix}{key}", value
            yield from _flatten(value, f"{prefix}{key}.")


def compiled_if_asked(thing: Thing, settings: DictConfig) -> Thing:
    """A system or a model, under the option `compile`. A simulator has no steps in torch."""
    if not isinstance(asked := settings.get("compile", False), bool):
        raise InputError(f"compile must be true or false, not {asked!r}.")
    if asked and callable(method := getattr(thing, "compile", None)):
        method()
    return thing
