"""Compile a sweep's kernel.

Kernels live only in memory and are looked up by their program, so an edited rule can't meet an old one.
"""

import functools
import threading
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from offpol_agents.engine.emitters import ARGUMENTS, Looped, Unrolled
from offpol_agents.engine.lanes import INDEX
from offpol_agents.engine.tracing import Program

_UNROLLED = 12  # features; beyond them, a rule that works feature by feature takes too long to compile unrolled
_compiling = threading.Lock()


@functools.lru_cache(maxsize=256)
def _compile(program: Program, width: int, diagonal: bool) -> Any:
    @intrinsic
    def body(typing_context: Any, arguments: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
            emitter = Unrolled if diagonal or width <= _UNROLLED else Looped
            emitter(builder, cgutils.unpack_tuple(builder, values[0]), program, width, diagonal).emit()

        return numba.void(arguments), emit

    def kernel(a: int, b: int, c: int, d: int, e: int, f: int, g: int, h: int, i: int, j: int) -> None:
        body((a, b, c, d, e, f, g, h, i, j))

    return numba.cfunc(numba.void(*[numba.int64] * len(ARGUMENTS)))(kernel)


def kernel_for(program: Program, width: int, diagonal: bool) -> Any:
    with _compiling:  # or two threads would compile the same kernel
        return _compile(program, width, diagonal)


@intrinsic
def call(typing_context: Any, address: Any, arguments: Any) -> Any:
    """Call a kernel from compiled code, so that one driver serves every kernel."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [INDEX] * len(ARGUMENTS))
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), cgutils.unpack_tuple(builder, values[1]))

    return numba.void(address, arguments), emit
