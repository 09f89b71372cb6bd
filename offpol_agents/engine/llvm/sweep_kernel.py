"""Compile a sweep's kernel, and call it from Numba.

Kernels are cached only in memory, and their key is the rule's graph, so an edited rule never gets a stale kernel.
"""

import functools
import threading
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numba
from llvmlite import binding, ir
from numba.core import cgutils
from numba.extending import intrinsic

from offpol_agents.engine.graph.tracing import Program
from offpol_agents.engine.llvm.jit import compile_module
from offpol_agents.engine.llvm.simd import INT64, Simd
from offpol_agents.engine.llvm.sweep_emitters import LoopEmitter, UnrolledEmitter
from offpol_agents.engine.llvm.sweep_layout import ARGUMENTS

_MAX_UNROLLED_WIDTH = 12  # with more features, a rule that can't be rotated takes too long to compile unrolled
_SIGNATURE = ir.FunctionType(ir.VoidType(), [INT64] * len(ARGUMENTS))
_compile_lock = threading.Lock()


class Kernel(NamedTuple):
    """A compiled sweep kernel: the address of its machine code, and the engine that keeps that code alive."""

    address: int
    engine: binding.ExecutionEngine


def kernel_for(program: Program, width: int, diagonal: bool, num_lanes: int) -> Kernel:
    """Compile a sweep kernel, or return it from the cache.

    Args:
        program: the traced rule.
        width: the number of features.
        diagonal: whether the features are rotated so that the error table's scale is a diagonal.
        num_lanes: the number of parameter settings that run side by side.
    """
    with _compile_lock:  # or two threads would compile the same kernel
        return _compile(program, width, diagonal, num_lanes)


@functools.lru_cache(maxsize=256)
def _compile(program: Program, width: int, diagonal: bool, num_lanes: int) -> Kernel:
    """No optimization pass runs. The emitted code needs none, and LLVM's would split multiply-adds at a phi node."""
    function = ir.Function(ir.Module(), _SIGNATURE, "kernel")
    function.attributes.add("nounwind")  # llvmlite writes alignstack only if there is another attribute
    function.attributes.alignstack = 64  # or each spilled vector would straddle two cache lines
    builder = ir.IRBuilder(function.append_basic_block())
    emitter = UnrolledEmitter if diagonal or width <= _MAX_UNROLLED_WIDTH else LoopEmitter
    emitter(Simd(builder, num_lanes), function.args, program, width, diagonal).emit()
    builder.ret_void()
    engine = compile_module(function.module)
    return Kernel(engine.get_function_address("kernel"), engine)


@intrinsic
def call_kernel(
    typing_context: object, address: numba.types.Type, arguments: numba.types.Type
) -> tuple[numba.core.typing.Signature, Callable[..., None]]:
    """In a Numba function, `call_kernel(address, arguments)` calls a kernel with a tuple of its `ARGUMENTS`.

    The address is an ordinary run-time value, so Numba compiles the calling loop once for all kernels.
    """

    def emit(context: object, builder: ir.IRBuilder, signature: object, values: Sequence[ir.Value]) -> None:
        address_value, tuple_value = values
        kernel = builder.inttoptr(address_value, _SIGNATURE.as_pointer())
        builder.call(kernel, cgutils.unpack_tuple(builder, tuple_value))

    return numba.void(address, arguments), emit
