"""The families that this process knows. Each registers itself as its class is defined."""

from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

from statclosure.errors import InputError

_FAMILIES: dict[str, dict[str, Any]] = {}


def register(family: str, kind: type) -> None:
    """A class that is defined again, as in a notebook, takes its own place."""
    _FAMILIES.setdefault(family, {})[kind.__qualname__] = kind


def class_of(family: str) -> Any:
    """A checkpoint only picks among these classes. It never names something to import or call."""
    import_built_in()
    if not (found := _FAMILIES.get(family)):
        raise InputError(
            f"the family '{family}' is unknown here. If it is your own, import its module first; "
            "on the command line, give imports=[MODULE]."
        )
    if len(found) > 1:
        raise InputError(f"{' and '.join(found)} both call their family '{family}'. Rename one.")
    return next(iter(found.values()))


@cache
def import_built_in(patterns: tuple[str, ...] = ("*model.py", "*report.py")) -> None:
    """The files with such names in every folder beside this file."""
    folder = Path(__file__).parent
    for path in sorted(path for each in patterns for path in folder.glob(f"*/**/{each}")):
        try:
            import_module(".".join([__package__, *path.relative_to(folder).with_suffix("").parts]))
        except ModuleNotFoundError as error:  # A family goes with any that it builds on.
            if not str(error.name).startswith(f"{__package__}."):
                raise
