"""The kernel that adds the features of a sparse x and x′ to the active set.

It is the compiled form of the NumPy function in `core.trace_store`, which takes a dozen NumPy calls on every step.
"""

import functools
from collections.abc import Callable

from llvmlite import ir

from offpol_agents.engine.llvm.jit import FunctionBuilder
from offpol_agents.engine.llvm.simd import DOUBLE, INT8, INT32, INT64, loop

_ARRAYS = ("indices", "values", "next_indices", "next_values", "slots", "active_set", "seen", "x", "x_next")


@functools.cache
def kernel() -> Callable[..., int]:
    """Compile the kernel. It returns the new size of the active set, and takes these arguments:

    - `size`: the number of features now in the active set.
    - `max_size`: an upper bound on the new size.
    - `num_indices`, `num_next_indices`: the numbers of entries in the sparse x and x′.
    - `indices`, `values`, `next_indices`, `next_values`: those entries.
    - `slots` (int32): for each feature, 1 + its position in the active set, or 0 if it is not in the set.
    - `active_set` (int64): the feature at each position. New features are appended.
    - `seen` (bool): set to True at the positions of the features of x and x′.
    - `x`, `x_next`: filled with x and x′, by position in the active set.
    """
    function = FunctionBuilder(4, _ARRAYS)
    b = function.builder
    size, max_size, num_indices, num_next_indices = function.integers

    def clear(position: ir.Value) -> list[ir.Value]:
        for output in ("x", "x_next"):
            b.store(DOUBLE(0.0), function.pointer(output, DOUBLE, position))
        return []

    def insert(indices: str, values: str, output: str, i: ir.Value, size: ir.Value) -> list[ir.Value]:
        """Emit the code for entry i of one sparse vector. It has no branch, and returns the new size."""
        feature = b.load(function.pointer(indices, INT64, i))
        slot = b.sext(b.load(function.pointer("slots", INT32, feature)), INT64)
        is_new = b.icmp_signed("==", slot, INT64(0))
        position = b.select(is_new, size, b.sub(slot, INT64(1)))
        b.store(b.trunc(b.add(position, INT64(1)), INT32), function.pointer("slots", INT32, feature))
        b.store(feature, function.pointer("active_set", INT64, position))
        b.store(INT8(1), function.pointer("seen", INT8, position))
        b.store(b.load(function.pointer(values, DOUBLE, i)), function.pointer(output, DOUBLE, position))
        return [b.add(size, b.zext(is_new, INT64))]

    loop(b, max_size, [], clear)
    [size] = loop(b, num_indices, [size], functools.partial(insert, "indices", "values", "x"))
    [size] = loop(b, num_next_indices, [size], functools.partial(insert, "next_indices", "next_values", "x_next"))
    return function.compile(size)
