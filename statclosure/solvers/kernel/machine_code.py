"""Compiling vector code for this processor through numba's LLVM, with a cache on disk."""

import hashlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

import torch
from llvmlite import binding, ir

from statclosure.files import cache_folder, replacing
from statclosure.solvers.kernel.vector_code import INDEX, Layout, VectorWriter

_DIGEST_BYTES = 32
_ROWS_IN_CACHE, _MOST_GROUPS = 256, 16


class Function(NamedTuple):
    address: int
    engine: Any  # The code lives only as long as this.


def layout_for(rows: int, dtype: torch.dtype) -> Layout:
    """The block for a system that works on so many rows, which should stay in the first cache.

    A vector fills a cache line. Small systems take several, so that a call has enough to do.
    Large ones take half of one, unless that would leave a register half empty.
    """
    groups = min(_MOST_GROUPS, 2 ** max(0, (_ROWS_IN_CACHE // rows).bit_length() - 1))
    is_halved = rows > 2 * _ROWS_IN_CACHE and "+avx512f" not in _processor()[2]
    return Layout(dtype, (32 if is_halved else 64) // dtype.itemsize, groups)


def compile_function(
    parts: Sequence[Callable[..., None]],
    layout: Layout,
    *,
    arrays: int,
    numbers: int = 0,
    counts: int = 0,
    by_vector: bool = True,
) -> Function:
    """A function of addresses, floats, whole numbers and last the members, made of `parts` in turn.

    Each part is called with a writer and the arguments. Compiling is quick while they are short.
    With `by_vector` a part is written for one vector of members, and is not told their number.
    """
    arguments = [layout.number.as_pointer()] * arrays + [ir.DoubleType()] * numbers
    signature = ir.FunctionType(ir.VoidType(), arguments + [INDEX] * (counts + 1))
    whole = ir.Function(module := ir.Module(), signature, "whole")
    caller = ir.IRBuilder(whole.append_basic_block())
    for index, write in enumerate(parts):
        part = ir.Function(module, signature, f"part_{index}")
        caller.call(part, whole.args, tail=True)
        writer = VectorWriter(part, layout)
        if by_vector:
            with writer.each_vector(part.args[-1]):
                write(writer, *part.args[:-1])
        else:
            write(writer, *part.args)
        writer.code.ret_void()
    caller.ret_void()
    engine = binding.create_mcjit_compiler(binding.parse_assembly(""), _machine())
    engine.add_object_file(binding.ObjectFileRef.from_data(_object_code(str(module))))
    engine.finalize_object()
    return Function(engine.get_function_address("whole"), engine)


def _object_code(source: str) -> bytes:
    """A file holds a digest and then the code, so that a damaged one is never run."""
    key = hashlib.sha256(repr((source, _processor(), binding.llvm_version_info)).encode())
    path = cache_folder() / "kernels" / key.hexdigest()[:32]
    with suppress(OSError):
        stored = path.read_bytes()
        if hashlib.sha256(stored[_DIGEST_BYTES:]).digest() == stored[:_DIGEST_BYTES]:
            return stored[_DIGEST_BYTES:]
    code = _machine().emit_object(binding.parse_assembly(source))
    with suppress(OSError), replacing(path) as partial:
        partial.write_bytes(hashlib.sha256(code).digest() + code)
    return code


@cache
def _processor() -> tuple[str, str, str]:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:  # Some platforms do not list them.
        features = ""
    return binding.get_process_triple(), binding.get_host_cpu_name(), features


def _machine() -> Any:
    triple, name, features = _processor()
    return binding.Target.from_triple(triple).create_target_machine(name, features, opt=2, jit=True)
