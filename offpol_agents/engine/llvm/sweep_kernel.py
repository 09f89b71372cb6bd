"""Compile a sweep's kernel.

Kernels live only in memory and are looked up by their program, so an edited rule can't meet an old one.
"""

import functools
import threading
from typing import Any, NamedTuple

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from offpol_agents.engine.graph.tracing import Program
from offpol_agents.engine.llvm.jit import machine_code
from offpol_agents.engine.llvm.simd import INDEX, Lanes
from offpol_agents.engine.llvm.sweep_body import ARGUMENTS, Looped, Unrolled

_UNROLLED = 12  # features; beyond them, a rule that works feature by feature takes too long to compile unrolled
_SIGNATURE = ir.FunctionType(ir.VoidType(), [INDEX] * len(ARGUMENTS))
_compiling = threading.Lock()


class Kernel(NamedTuple):
    address: int
    engine: Any  # owns the machine code


@functools.lru_cache(maxsize=256)
def _compile(program: Program, width: int, diagonal: bool, lanes: int) -> Kernel:
    """No optimiser runs: the emitters' code needs none, and LLVM's would pull multiply-adds apart at a join."""
    function = ir.Function(ir.Module(), _SIGNATURE, "kernel")
    function.attributes.add("nounwind")  # llvmlite writes the next one only beside another
    function.attributes.alignstack = 64  # or each spilled vector would straddle two cache lines
    builder = ir.IRBuilder(function.append_basic_block())
    emitter = Unrolled if diagonal or width <= _UNROLLED else Looped
    emitter(Lanes(builder, lanes), function.args, program, width, diagonal).emit()
    builder.ret_void()
    engine = machine_code(function.module)
    return Kernel(engine.get_function_address("kernel"), engine)


def kernel_for(program: Program, width: int, diagonal: bool, lanes: int) -> Kernel:
    with _compiling:  # or two threads would compile the same kernel
        return _compile(program, width, diagonal, lanes)


@intrinsic
def call(typing_context: Any, address: Any, arguments: Any) -> Any:
    """Call a kernel from compiled code, so that one driver serves every kernel."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.call(builder.inttoptr(values[0], _SIGNATURE.as_pointer()), cgutils.unpack_tuple(builder, values[1]))

    return numba.void(address, arguments), emit
