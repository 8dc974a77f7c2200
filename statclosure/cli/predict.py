"""`statclosure predict`."""

import inspect

from omegaconf import DictConfig

from statclosure.cli import config
from statclosure.cli.outputs import result_file
from statclosure.closures.loading import load
from statclosure.errors import InputError
from statclosure.io.results import write_result

_OF_THE_COMMAND = ("checkpoint", "out", "device", "compile", "imports")


def run(settings: DictConfig) -> None:
    path = result_file(settings.out, "prediction.nc", settings.input, settings.checkpoint)
    model = config.compiled_if_asked(load(settings.checkpoint, settings.device), settings)
    taken = inspect.signature(model.prediction).parameters
    given = {k: x for k, x in config.as_plain(settings).items() if x is not None}
    if "seed" not in taken and not given["seed"]:
        del given["seed"]
    options = {name: value for name, value in given.items() if name not in _OF_THE_COMMAND}
    if taken and (others := [name for name in options if name not in taken]):
        raise InputError(
            f"A {model.family} closure takes no {others[0]}. Its options are {', '.join(taken)}."
        )
    for name, argument in taken.items():
        if argument.default is argument.empty and name not in options:
            raise InputError(f"A {model.family} closure needs the option {name}.")
    write_result(model.prediction(**options) if taken else model.prediction(), path)
    print(f"Wrote {path}")
