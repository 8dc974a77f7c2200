"""A system's equations as programs: its own, or ones traced from its torch functions."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import NamedTuple

import torch
from torch import Tensor

from statclosure.solvers.kernel.algebra import Algebra
from statclosure.solvers.kernel.lowering import KNOWN, lower
from statclosure.solvers.kernel.pieces import Inputs, Table, pieces_of
from statclosure.solvers.kernel.tape import Tape, UntraceableError, name_of, record
from statclosure.systems.forced import ForcedSystem
from statclosure.systems.program import Program
from statclosure.systems.system import System
from statclosure.systems.user_function import Caller

_LARGEST_TRACED = 20_000  # variables


class Equations(NamedTuple):
    """`controls` names the programs' forcing, or has None in its place, and then the others."""

    rate: Program
    controls: tuple[str | None, ...]
    kick: Program | None = None  # the noise times its amplitude, unless it is part of the forcing


def equations_of(system: System, like: Tensor) -> Equations:
    """Raises `UntraceableError` for a system that only torch can run.

    A function is traced anew for each run, since anything that it reads may have changed.
    """
    if system.has_program:
        assert isinstance(system, ForcedSystem)
        return Equations(system.program, ("forcing", "damping"))
    if system.size > _LARGEST_TRACED:
        raise UntraceableError(f"it has over {_LARGEST_TRACED:,} variables")
    state = like.detach().reshape(-1, system.size)[:1]
    controls = {name: x.detach().to(state) for name, x in system.controls_at().items()}
    if system.noise_is_forcing and system.stochastic:
        controls["forcing"] = controls["forcing"].expand(system.size)
    names = (*([] if system.noise_is_forcing else [None]), *controls)
    rate = _traced(system.rate_under, system._rate_caller, state, controls, names)
    if system.has_noise_function:
        kick = _traced(system.noise_under, system._noise_caller, state, controls, names)
        return Equations(rate, names, kick)
    is_kicked = system.stochastic and not system.noise_is_forcing
    return Equations(rate, names, _plain_kick(system.size, len(controls)) if is_kicked else None)


def _traced(
    function: Callable[[Tensor, Mapping[str, Tensor]], Tensor],
    caller: Caller,
    state: Tensor,
    controls: dict[str, Tensor],
    names: tuple[str | None, ...],
) -> Program:
    # A plain call first refuses a wrong function in the usual words.
    if function(state.clone(), controls).requires_grad:
        raise UntraceableError("a gradient is needed")
    inputs = [x.to(caller.only_dtype or x.dtype) for x in (state, *controls.values())]

    def tape_at(inputs: list[Tensor]) -> Tape:
        return record(lambda u, *c: function(u, dict(zip(controls, c, strict=True))), inputs, KNOWN)

    try:
        again = partial(tape_at, [each * 1.01 + 0.01 for each in inputs])
        kind = names.count(None), caller.role == "noise", inputs[0].dtype
        found = _program(_Request(tape_at(inputs), *kind, again))
    except UntraceableError as error:
        found = str(error)
    except Exception:  # The plain call worked, so torch can run it.
        found = "reads the values of a tensor outside torch"
    if isinstance(found, str):
        raise UntraceableError(f"its {caller.role} {found}")
    return found


@dataclass(frozen=True)
class _Request:
    tape: Tape
    skipped: int  # 1 if the program's forcing is the noise alone, and no control
    is_amplitude: bool
    dtype: torch.dtype
    again: Callable[[], Tape] = field(compare=False)  # a tape at other values


@lru_cache(maxsize=16)
def _program(request: _Request) -> Program | str:
    """Or why there is none."""
    tape, skipped = request.tape, request.skipped
    if tape != request.again():
        return "is not the same at each call"
    # The kernel works in the state's float type, which such a function has reason to distrust.
    casts = {each.dtype for each in tape.entries if name_of(each.operation) == "_to_copy"}
    if torch.float64 in casts - {request.dtype}:
        return "converts float32 states to float64"
    (_, size), *shapes = tape.shapes
    algebra = Algebra(program := Program(size, len(shapes) + skipped - 1))
    given = [program.forcing, *program.controls][skipped:]
    rows = [program.state[None], *(x[:width] for x, (width,) in zip(given, shapes, strict=True))]
    try:
        value = lower(tape, algebra, [algebra.of_rows(each.clone()) for each in rows])
        noise = algebra.of_rows(program.forcing)
        algebra.finish(algebra.multiply(value, noise) if request.is_amplitude else value)
    except UntraceableError as error:
        return str(error)
    except (RuntimeError, TypeError, IndexError):
        return "uses an operation in a form that the kernel does not know"
    # Torch multiplies dense matrices faster than the kernel looks up their terms.
    pieces = pieces_of(program, Inputs(size, (size,) * (1 + len(program.controls)), True))
    return "is too long" if any(isinstance(each, Table) for each in pieces) else program


@lru_cache(maxsize=16)
def _plain_kick(size: int, controls: int) -> Program:
    program = Program(size, controls)
    program.add_products(program.one, program.forcing)
    return program
