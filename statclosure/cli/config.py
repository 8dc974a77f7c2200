"""From words on the command line to checked settings, and from settings to objects."""

import re
from collections.abc import Iterator
from typing import Any

import hydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.errors import HydraException, InstantiationException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from statclosure.checks import require_choice, suggest
from statclosure.cli.usage import groups
from statclosure.errors import InputError, StatclosureError

PACKAGE = "statclosure.conf"
_PATH_KEYS = ("out", "input", "checkpoint", "reference", "data.path", "data.cache")


def quote_path(word: str) -> str:
    """Shield a path from Hydra's grammar, which has uses for spaces, commas and brackets."""
    key, equals, value = word.partition("=")
    is_quoted = re.fullmatch(r"""(['"]).*\1""", value)
    if key.lstrip("+") not in _PATH_KEYS or not equals or is_quoted or value == "null":
        return word
    return f"{key}={QuotedString(value, Quote.single).with_quotes()}"


def compose(command: str, overrides: list[str], *, sweep: bool = False) -> DictConfig:
    """The settings of a command; in a sweep, those of its first job."""
    single = []
    for word in overrides:
        override = _parse(word)
        key, values = override.get_key_element(), [word.partition("=")[2]]
        if override.is_sweep_override():
            if not sweep:
                raise InputError(f"{word} is a sweep: add -m, or write a list as [a,b].")
            values = list(override.sweep_string_iterator()) if override.is_discrete_sweep() else []
        if key in groups():
            for value in values:
                require_choice(value, groups()[key], key)
        single += (
            [f"{key}={value}" for value in values[:1]] if override.is_sweep_override() else [word]
        )
    with hydra.initialize_config_module(PACKAGE, version_base="1.3"):
        try:
            settings = hydra.compose(command, single)
            OmegaConf.to_container(settings, resolve=True)
        except (HydraException, OmegaConfBaseException) as error:
            _name_unknown_key(command, single)
            raise InputError(str(error).splitlines()[0]) from error
    return settings


def build(settings: DictConfig, group: str, *arguments: Any) -> Any:
    """The object that a group of the settings describes."""
    try:
        return hydra.utils.instantiate(settings[group], *arguments, _convert_="all")
    except InstantiationException as error:
        cause = error.__cause__ or error
        if isinstance(cause, StatclosureError | OSError):
            raise cause from None
        if isinstance(cause, TypeError | ValueError | ImportError):
            raise InputError(f"The settings of {group} cannot be used: {cause}") from error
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


def _name_unknown_key(command: str, overrides: list[str]) -> None:
    keys = [word.partition("=")[0] for word in overrides]
    try:
        chosen = [word for word, key in zip(overrides, keys, strict=True) if key in groups()]
        settings = hydra.compose(command, chosen)
    except HydraException:
        chosen, settings = [], hydra.compose(command)
    known = {*_keys(OmegaConf.to_container(settings)), *(x.partition("=")[0] for x in chosen)}
    known |= {"experiment"} if command == "train" else set()
    for key in keys:
        if key not in known and not key.startswith(("+", "~", "hydra")):
            same_ending = [each for each in known if each.endswith(f".{key.rpartition('.')[2]}")]
            advice = (
                f"Did you mean {' or '.join(sorted(same_ending))}?"
                if same_ending
                else suggest(key, known)
            )
            raise InputError(f"{command} has no option '{key}'. {advice}")


def _keys(settings: Any, prefix: str = "") -> Iterator[str]:
    for key, value in settings.items() if isinstance(settings, dict) else ():
        if not key.startswith("_"):
            yield f"{prefix}{key}"
            yield from _keys(value, f"{prefix}{key}.")
