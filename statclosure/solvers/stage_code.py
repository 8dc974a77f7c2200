"""Machine code for one Runge-Kutta stage of one system, written through numba's LLVM.

A loop over a system's terms spends most of its time on indices. Here the terms are spelled out,
each on a vector of LANES members, so that only the arithmetic is left.
"""

import ctypes
from collections import defaultdict
from functools import cache, lru_cache
from typing import Any

import torch
from llvmlite import binding, ir

from statclosure.systems.quadratic import QuadraticSystem

LANES = 16
# Compiling is linear in the terms only while each function stays short.
_ROWS_PER_FUNCTION = 64

# A weight, and the one or two variables that it multiplies.
_Term = tuple[float, tuple[int, ...]]

# stage(source, forcing, damping, noise, state, target, total, new_total, share, reach, carry) sets
#   new_total = total + share * rate  and  target = state + reach * rate + carry * new_total,
# where rate is du/dt at source. Forcing and damping point to (site,) arrays, the others to
# (site, LANES) arrays. source is never one of the arrays that are written.
_IS_NUMBER = (False,) * 8 + (True,) * 3
_Stage = ctypes.CFUNCTYPE(None, *(ctypes.c_double if x else ctypes.c_size_t for x in _IS_NUMBER))


def compile_stage(system: QuadraticSystem, dtype: torch.dtype) -> Any:
    rows: dict[int, list[_Term]] = defaultdict(list)
    for terms in (system.linear_terms, system.quadratic_terms):
        for (row, *factors), weight in zip(
            terms.index.T.tolist(), terms.weight.tolist(), strict=True
        ):
            rows[row].append((weight, tuple(factors)))
    equations = tuple(tuple(rows[row]) for row in range(system.size))
    return _compile(equations, dtype, system.stochastic)


@lru_cache(maxsize=32)
def _compile(equations: tuple[tuple[_Term, ...], ...], dtype: torch.dtype, noisy: bool) -> Any:
    number = ir.FloatType() if dtype == torch.float32 else ir.DoubleType()
    arguments = [ir.DoubleType() if x else number.as_pointer() for x in _IS_NUMBER]
    signature, module = ir.FunctionType(ir.VoidType(), arguments), ir.Module()
    stage = ir.Function(module, signature, "stage")
    caller = ir.IRBuilder(stage.append_basic_block())
    for first in range(0, len(equations), _ROWS_PER_FUNCTION):
        part = ir.Function(module, signature, f"rows_from_{first}")
        rows = dict(enumerate(equations[first : first + _ROWS_PER_FUNCTION], start=first))
        _write_rows(part, rows, number, noisy)
        caller.call(part, stage.args)
    caller.ret_void()
    engine = binding.create_mcjit_compiler(binding.parse_assembly(str(module)), _this_processor())
    engine.finalize_object()
    function: Any = _Stage(engine.get_function_address("stage"))
    function.engine = engine  # The code lives only as long as its engine.
    return function


def _write_rows(
    function: Any, rows: dict[int, tuple[_Term, ...]], number: Any, noisy: bool
) -> None:
    source, forcing, damping, noise, state, target, total, new_total, *numbers = function.args
    code = ir.IRBuilder(function.append_basic_block())
    vector, integer = ir.VectorType(number, LANES), ir.IntType(32)

    def spread(value: Any) -> Any:
        value = value if value.type == number else code.fptrunc(value, number)
        single = code.insert_element(vector(None), value, integer(0))
        return code.shuffle_vector(single, single, ir.VectorType(integer, LANES)(None))

    def address(block: Any, row: int) -> Any:
        return code.bitcast(code.gep(block, [integer(row * LANES)]), vector.as_pointer())

    def load(block: Any, row: int) -> Any:
        return code.load(address(block, row), align=1)

    def add_product(value: Any, left: Any, right: Any) -> Any:
        return code.fadd(value, code.fmul(left, right, flags=["contract"]), flags=["contract"])

    @cache
    def variable(row: int) -> Any:
        return load(source, row)

    share, reach, carry = map(spread, numbers)
    for row, terms in rows.items():
        push, drag = (spread(code.load(code.gep(x, [integer(row)]))) for x in (forcing, damping))
        rate = add_product(push, code.fneg(drag), variable(row))
        if noisy:
            rate = code.fadd(rate, load(noise, row))
        for weight, (*others, last) in terms:
            factor = spread(number(weight))
            for other in others:
                factor = code.fmul(factor, variable(other))
            rate = add_product(rate, factor, variable(last))
        summed = add_product(load(total, row), share, rate)
        moved = add_product(add_product(load(state, row), reach, rate), carry, summed)
        code.store(summed, address(new_total, row), align=1)
        code.store(moved, address(target, row), align=1)
    code.ret_void()


def _this_processor() -> Any:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:  # Some platforms do not list them.
        features = ""
    target = binding.Target.from_triple(binding.get_process_triple())
    return target.create_target_machine(binding.get_host_cpu_name(), features, opt=2, jit=True)
