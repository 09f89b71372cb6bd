"""The compiled form of `core.stream.gather`, which otherwise takes a dozen NumPy calls on every sparse step."""

import functools
from collections.abc import Callable
from typing import Any

from llvmlite import ir

from offpol_agents.engine.llvm.jit import Function
from offpol_agents.engine.llvm.simd import DOUBLE, INDEX, loop

_SLOT, _BYTE = ir.IntType(32), ir.IntType(8)


@functools.cache
def kernel() -> Callable[..., int]:
    f = Function(4, ["indices", "values", "next_indices", "next_values", "slots", "held", "active", "x", "x_next"])
    b, (count, most, length, next_length) = f.builder, f.integers

    def wipe(row: Any) -> list[Any]:
        for local in ("x", "x_next"):
            b.store(DOUBLE(0.0), f.entry(local, DOUBLE, row))
        return []

    def place(indices: str, values: str, local: str, i: Any, count: Any) -> list[Any]:
        index = b.load(f.entry(indices, INDEX, i))
        slot = b.sext(b.load(f.entry("slots", _SLOT, index)), INDEX)
        new = b.icmp_signed("==", slot, INDEX(0))
        row = b.select(new, count, b.sub(slot, INDEX(1)))
        b.store(b.trunc(b.add(row, INDEX(1)), _SLOT), f.entry("slots", _SLOT, index))
        b.store(index, f.entry("held", INDEX, row))
        b.store(_BYTE(1), f.entry("active", _BYTE, row))
        b.store(b.load(f.entry(values, DOUBLE, i)), f.entry(local, DOUBLE, row))
        return [b.add(count, b.zext(new, INDEX))]

    loop(b, most, [], wipe)
    [count] = loop(b, length, [count], functools.partial(place, "indices", "values", "x"))
    [count] = loop(b, next_length, [count], functools.partial(place, "next_indices", "next_values", "x_next"))
    return f.compile(count)
