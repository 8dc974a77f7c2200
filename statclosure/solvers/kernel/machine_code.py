"""Compiling vector code for this processor through numba's LLVM, with a cache on disk."""

import ctypes
import hashlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from typing import Any

import torch
from llvmlite import binding, ir

from statclosure.files import cache_folder, replacing
from statclosure.solvers.kernel.vector_code import VectorWriter

_DIGEST_BYTES = 32


def lanes(dtype: torch.dtype) -> int:
    """The members in a block: those that fill a cache line."""
    return 64 // dtype.itemsize


def compile_function(
    parts: Sequence[Callable[..., None]], dtype: torch.dtype, *, arrays: int, numbers: int = 0
) -> Any:
    """A function of addresses and then numbers that numba can call, made of `parts` in turn.

    Each part is called with a writer and the arguments. Compiling is quick while they are short.
    """
    number = ir.FloatType() if dtype == torch.float32 else ir.DoubleType()
    arguments = [number.as_pointer()] * arrays + [ir.DoubleType()] * numbers
    signature, module = ir.FunctionType(ir.VoidType(), arguments), ir.Module()
    whole = ir.Function(module, signature, "whole")
    caller = ir.IRBuilder(whole.append_basic_block())
    for index, write in enumerate(parts):
        part = ir.Function(module, signature, f"part_{index}")
        writer = VectorWriter(part, number, lanes(dtype))
        write(writer, *part.args)
        writer.code.ret_void()
        caller.call(part, whole.args)
    caller.ret_void()
    engine = binding.create_mcjit_compiler(binding.parse_assembly(""), _machine())
    engine.add_object_file(binding.ObjectFileRef.from_data(_object_code(str(module))))
    engine.finalize_object()
    prototype = ctypes.CFUNCTYPE(None, *[ctypes.c_size_t] * arrays, *[ctypes.c_double] * numbers)
    function: Any = prototype(engine.get_function_address("whole"))
    function.engine = engine  # The code lives only as long as its engine.
    return function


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
