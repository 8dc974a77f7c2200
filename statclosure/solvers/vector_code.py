"""Machine code that works on LANES members at once, written through numba's LLVM."""

import ctypes
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from llvmlite import binding, ir

LANES = 16

_INTEGER, _INDEX = ir.IntType(32), ir.IntType(64)


class VectorWriter:
    """Writes one function's body. A block is a (row, LANES) array, and a list a (row,) array."""

    def __init__(self, function: Any, number: Any) -> None:
        self.code = ir.IRBuilder(function.append_basic_block())
        self.number, self.vector = number, ir.VectorType(number, LANES)

    def spread(self, value: Any) -> Any:
        """A Python number or a compiled one, in every lane."""
        value = self.number(value) if isinstance(value, float) else value
        value = value if value.type == self.number else self.code.fptrunc(value, self.number)
        single = self.code.insert_element(self.vector(None), value, _INTEGER(0))
        return self.code.shuffle_vector(single, single, ir.VectorType(_INTEGER, LANES)(None))

    def read(self, values: Any, row: Any) -> Any:
        return self.code.load(self.code.gep(values, [_as_index(row)]))

    def entry(self, values: Any, row: Any) -> Any:
        return self.spread(self.read(values, row))

    def load(self, block: Any, row: Any) -> Any:
        return self.code.load(self._address(block, row), align=1)

    def store(self, value: Any, block: Any, row: Any) -> None:
        self.code.store(value, self._address(block, row), align=1)

    def table(self, values: torch.Tensor) -> Any:
        """A list of numbers or of int64, which must outlive the function."""
        kind = self.number if values.is_floating_point() else _INDEX
        return _INDEX(values.data_ptr()).inttoptr(kind.as_pointer())

    def block(self, rows: int) -> Any:
        """Scratch space on the stack, so that each thread has its own."""
        return self.code.bitcast(self.code.alloca(self.vector, rows), self.number.as_pointer())

    @contextmanager
    def loop(
        self, first: Any, end: Any, stride: int = 1, carried: Sequence[Any] = ()
    ) -> Iterator[tuple[Any, list[Any]]]:
        """Runs once or more. The body replaces the values in the list, for the next turn."""
        before, body = self.code.block, self.code.append_basic_block()
        self.code.branch(body)
        self.code.position_at_end(body)
        starts = [_as_index(first), *carried]
        index, *values = changing = [self.code.phi(each.type) for each in starts]
        yield index, values
        following = self.code.add(index, _INDEX(stride))
        for each, start, later in zip(changing, starts, [following, *values], strict=True):
            each.add_incoming(start, before)
            each.add_incoming(later, self.code.block)
        after = self.code.append_basic_block()
        self.code.cbranch(self.code.icmp_signed("<", following, _as_index(end)), body, after)
        self.code.position_at_end(after)

    def add_product(self, value: Any, left: Any, right: Any) -> Any:
        product = self.code.fmul(left, right, flags=["contract"])
        return self.code.fadd(value, product, flags=["contract"])

    def _address(self, block: Any, row: Any) -> Any:
        return self.code.gep(self.code.bitcast(block, self.vector.as_pointer()), [_as_index(row)])


def _as_index(value: Any) -> Any:
    return _INDEX(value) if isinstance(value, int) else value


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
        writer = VectorWriter(part, number)
        write(writer, *part.args)
        writer.code.ret_void()
        caller.call(part, whole.args)
    caller.ret_void()
    engine = binding.create_mcjit_compiler(binding.parse_assembly(str(module)), _this_processor())
    engine.finalize_object()
    prototype = ctypes.CFUNCTYPE(None, *[ctypes.c_size_t] * arrays, *[ctypes.c_double] * numbers)
    function: Any = prototype(engine.get_function_address("whole"))
    function.engine = engine  # The code lives only as long as its engine.
    return function


def _this_processor() -> Any:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:  # Some platforms do not list them.
        features = ""
    target = binding.Target.from_triple(binding.get_process_triple())
    return target.create_target_machine(binding.get_host_cpu_name(), features, opt=2, jit=True)
