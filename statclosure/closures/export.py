"""Writing one step of any closure as a file that runs without statclosure."""

import copy
import json
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch
from torch.export import ExportedProgram

from statclosure.closures.closure import Closure
from statclosure.closures.tracing import INPUTS, FlatStep, traced
from statclosure.errors import InputError
from statclosure.files import PathLike, replacing

DESCRIPTION = "statclosure.json"
FORMAT_VERSION = 1
_NEXT_STATE = "next_state"


def export(model: Closure, path: PathLike) -> Any:
    """Write one step of a closure, for a program in C++, Fortran or any other language.

    The step takes `state`, `controls` and standard normal `noise`, each (batch, width) in float32.
    It returns the next state, and then the outputs in their own units. The file's entry
    "statclosure.json" holds the starting state, and describes every input and output.

    Args:
        model: a fitted closure. It is left as it is.
        path: a file that ends in .pt2 for a `torch.export` program, or in .onnx. It is replaced if
            it exists.

    Returns:
        What was written: a `torch.export.ExportedProgram`, or a `torch.onnx.ONNXProgram`.

    Example:
        >>> program = statclosure.export(statclosure.load("l96_homogeneous"), "model.pt2")
    """
    is_onnx = _is_onnx(Path(path))
    if not isinstance(model, Closure):
        raise InputError(
            f"export needs a closure, not a {type(model).__name__}. Open a checkpoint with "
            "statclosure.load."
        )
    with torch.no_grad():
        plain = copy.deepcopy(model).cpu().float().eval().requires_grad_(False)
        step = FlatStep(plain.one_step())
        description = _described(step, plain)
        advice = "It must be torch operations that suit any batch, with no branch on its inputs."
        with _refusing(f"torch.export cannot follow the step of {type(model).__name__}", advice):
            program = traced(step)
    if is_onnx:
        return _write_onnx(program, description, path)
    with replacing(path) as partial, partial.open("wb") as file:
        torch.export.save(program, file, extra_files={DESCRIPTION: json.dumps(description)})
    return program


def _is_onnx(path: Path) -> bool:
    if path.suffix not in (".pt2", ".onnx"):
        raise InputError(f"{path}: the name must end in .pt2, for torch.export, or in .onnx.")
    if path.suffix == ".onnx" and not (find_spec("onnx") and find_spec("onnxscript")):
        raise InputError(
            f"{path}: ONNX needs the packages onnx and onnxscript. Run "
            "pip install 'statclosure[onnx]', or write a .pt2 file."
        )
    return path.suffix == ".onnx"


def _described(flat: FlatStep, model: Closure) -> dict[str, Any]:
    step, example = flat.step, flat.example()
    stream = torch.get_rng_state()
    outputs = flat.named(*example)[1]
    if not torch.equal(stream, torch.get_rng_state()):
        raise InputError(
            f"The step of {type(model).__name__} draws random numbers. Take them from its `noise`, "
            "and give their number as `noises`."
        )
    taken = (*INPUTS, _NEXT_STATE)
    return {
        "format_version": FORMAT_VERSION,
        "statclosure_version": metadata.version("statclosure"),
        "family": getattr(model, "family", type(model).__name__),
        "subject": model.subject,
        "time_step": float(step.time_step),
        "start_time": float(step.start_time),
        "widths": {name: each.shape[1] for name, each in zip(INPUTS, example, strict=True)},
        "state": [{"name": k, "shape": list(x.shape)} for k, x in step.start.items()],
        "controls": [{"name": k, "equilibrium": x.tolist()} for k, x in flat.rest.items()],
        "noises": step.noises,
        "outputs": [
            {"name": f"{k}_output" if k in taken else k, "shape": list(x.shape[1:])}
            | dict(step.notes.get(k, {}))
            for k, x in outputs.items()
        ],
        "start": flat.start.tolist(),
    }


def _write_onnx(program: ExportedProgram, description: dict[str, Any], path: PathLike) -> Any:
    import onnx  # an extra

    problem = f"{path}: ONNX cannot hold this {description['family']} closure"
    advice = "Write a .pt2 file instead."
    for node in program.graph.nodes:
        if isinstance(value := node.meta.get("val"), torch.Tensor) and value.is_complex():
            raise InputError(f"{problem}, whose step needs complex numbers. {advice}")
        if "linalg_solve" in str(node.target):
            raise InputError(f"{problem}, whose step solves linear equations. {advice}")
    with _refusing(problem, advice):
        converted = torch.onnx.export(
            program,
            input_names=INPUTS,
            output_names=[_NEXT_STATE, *(each["name"] for each in description["outputs"])],
            dynamic_shapes=({0: "batch"}, None, None),  # This only names the axis.
            dynamo=True,
            verbose=False,
        )
    assert converted is not None
    converted.model.metadata_props[DESCRIPTION] = json.dumps(description)
    content = converted.model_proto.SerializeToString()
    try:  # torch can write a graph that no runtime opens.
        onnx.checker.check_model(content, full_check=True)
    except (onnx.checker.ValidationError, onnx.shape_inference.InferenceError) as error:
        raise InputError(f"{problem} ({_first_line(error)}). {advice}") from error
    with replacing(path) as partial:
        partial.write_bytes(content)
    return converted


@contextmanager
def _refusing(problem: str, advice: str) -> Iterator[None]:
    """Turn an exporter's failure into one line, and hold back its remarks about itself."""
    logger = logging.getLogger("torch.onnx")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)
            yield
    except RuntimeError as error:
        raise InputError(f"{problem} ({_first_line(error)}). {advice}") from error
    finally:
        logger.setLevel(level)


def _first_line(error: BaseException) -> str:
    """That of the root cause."""
    while error.__cause__:
        error = error.__cause__
    return str(error).strip().partition("\n")[0][:200]
