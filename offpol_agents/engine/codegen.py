"""Compile a program into a loop whose every instruction serves eight parameter settings.

Kernels live only in memory and are looked up by their program, so an edited rule can't meet an old one.
"""

import functools
import threading
from collections.abc import Callable, Sequence
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from offpol_agents.engine.lanes import DOUBLE, INDEX, Lanes
from offpol_agents.engine.symbols import Node
from offpol_agents.engine.tracing import Body, Program
from offpol_agents.rules.base import COLUMNS, DIVERGED_NORM, FEATURES, FROM_PREVIOUS, Layout

LANES = 8
EVENT = ("time", "row", "previous", "state", "next_state")
# A kernel's arguments: six addresses, a range of events, and the range of steps that they lie in.
ARGUMENTS = ("memory", "params", "features", "rows", "error", "events", "first", "last", "start", "stop")
# `memory` holds one vector for each of these, then `width` for each field of the state.
SUM, DEAD, FIELDS = 0, 1, 2

_compiling = threading.Lock()


def field_slots(layout: Layout, name: str, width: int) -> range:
    first = FIELDS + layout.fields.index(name) * width
    return range(first, first + width)


class _Emitter:
    """A vector of the rule is a list of `width` LLVM values, and a number is a list of one."""

    def __init__(self, builder: Any, arguments: Sequence[Any], program: Program, width: int, diagonal: bool) -> None:
        self.b, self.program, self.width, self.diagonal = builder, program, width, diagonal
        self.args = dict(zip(ARGUMENTS, arguments, strict=True))
        self.lanes, self.layout = Lanes(builder, LANES), program.layout

    def _address(self, table: str, kind: Any, index: int, row: Any = None, stride: int = 0) -> Any:
        offset = INDEX(index) if row is None else self.b.add(self.b.mul(row, INDEX(stride)), INDEX(index))
        return self.b.gep(self.b.inttoptr(self.args[table], kind.as_pointer()), [offset])

    def _load(self, table: str, index: int) -> Any:
        return self.b.load(self._address(table, self.lanes.type, index), align=8)

    def _shared(self, table: str, index: int, row: Any = None, stride: int = 0) -> Any:
        return self.lanes.splat(self.b.load(self._address(table, DOUBLE, index, row, stride)))

    def _dot(self, left: Sequence[Any], right: Sequence[Any]) -> Any:
        """Two running sums, because each step of one must wait for the last."""
        add = functools.partial(self.lanes.apply, "add")
        terms = [self.lanes.apply("multiply", *pair) for pair in zip(left, right, strict=True)]
        return functools.reduce(add, [functools.reduce(add, half) for half in (terms[::2], terms[1::2]) if half])

    def _error(self, w: Sequence[Any]) -> Any:
        width, table = self.width, functools.partial(self._shared, "error")
        if self.diagonal:
            scaled = [self.lanes.apply("multiply", table(1 + width + j), w[j]) for j in range(width)]
        else:  # upper triangular
            rows = [[table(1 + width + i * width + j) for j in range(i, width)] for i in range(width)]
            scaled = [self._dot(row, w[i:]) for i, row in enumerate(rows)]
        residual = [self.lanes.apply("subtract", value, table(1 + j)) for j, value in enumerate(scaled)]
        return self.lanes.apply("sqrt", self.lanes.apply("add", self._dot(residual, residual), table(0)))

    def _evaluate(self, node: Node, values: list[list[Any]], read: Callable[[str], list[Any]]) -> list[Any]:
        size, args = self.width if node.vector else 1, [values[arg] for arg in node.args]
        if node.op == "input":
            return read(node.value)
        if node.op == "constant":
            return [self.lanes.constant(node.value)] * size
        if node.op == "dot":
            return [self._dot(*args)]
        return [self.lanes.apply(node.op, *(arg[j % len(arg)] for arg in args)) for j in range(size)]

    def _step(self, body: Body, event: dict[str, Any], state: dict[str, list[Any]]) -> dict[str, list[Any]]:
        def read(name: str) -> list[Any]:
            owner, field = name.split(".")
            if owner == "p":
                return [self._load("params", self.program.parameters.index(field))]
            if owner == "s" and field in self.layout.episodic and not self.program.forgets:
                return [
                    self.lanes.apply("where", *read("t.first"), self.lanes.constant(0.0), value)
                    for value in state[field]
                ]
            if owner == "s":
                return state[field]
            if field in FEATURES:
                row = event["state" if field == "x" else "next_state"]
                return [self._shared("features", j, row, self.width) for j in range(self.width)]
            row = event["previous" if field in FROM_PREVIOUS else "row"]
            return [self._shared("rows", COLUMNS.index(FROM_PREVIOUS.get(field, field)), row, len(COLUMNS))]

        values: list[list[Any]] = []
        for node in body.nodes:
            values.append(self._evaluate(node, values, read))
        return {name: values[index] for name, index in body.outputs}

    def emit(self) -> None:
        """Take the events' steps, and sum the error before every step from `start` to `stop`."""
        b, width = self.b, self.width
        slots = {
            name: field_slots(self.layout, name, width)[: width if self.layout.is_vector(name) else 1]
            for name, _ in self.program.general.outputs
        }
        cells = {
            slot: cgutils.alloca_once_value(b, self._load("memory", slot))
            for slot in (DEAD, *(slot for field in slots.values() for slot in field))
        }
        cells[SUM] = cgutils.alloca_once_value(b, self.lanes.constant(0.0))
        since = cgutils.alloca_once_value(b, self.args["start"])

        def charge(until: Any) -> None:
            """The error has stood still since w last changed. `DEAD` is 0, or infinite once diverged."""
            error = self._error([b.load(cells[slot]) for slot in slots["w"]])
            duration = self.lanes.splat(b.sitofp(b.sub(until, b.load(since)), DOUBLE))
            total = self.lanes.apply("add", b.load(cells[SUM]), self.lanes.apply("multiply", error, duration))
            b.store(self.lanes.apply("add", total, b.load(cells[DEAD])), cells[SUM])
            b.store(until, since)

        def take(body: Body, event: dict[str, Any]) -> None:
            if body.changes("w"):
                charge(b.add(event["time"], INDEX(1)))
            state = {name: [b.load(cells[slot]) for slot in field] for name, field in slots.items()}
            state = self._step(body, event, state)
            for name, field in slots.items():
                for slot, value in zip(field, state[name], strict=True):
                    b.store(value, cells[slot])
            if body.changes("w"):
                sound = b.fcmp_ordered("<=", self._dot(state["w"], state["w"]), self.lanes.constant(DIVERGED_NORM**2))
                b.store(b.select(sound, b.load(cells[DEAD]), self.lanes.constant(float("inf"))), cells[DEAD])

        with cgutils.for_range(b, self.args["last"], start=self.args["first"]) as loop:
            fields = (self._address("events", ir.IntType(32), i, loop.index, len(EVENT)) for i in range(len(EVENT)))
            event = {name: b.sext(b.load(field), INDEX) for name, field in zip(EVENT, fields, strict=True)}
            pi = b.load(self._address("rows", DOUBLE, COLUMNS.index("pi"), event["row"], len(COLUMNS)))
            with b.if_else(b.fcmp_ordered("==", pi, DOUBLE(0.0))) as (off_target, on_target):
                with off_target:
                    take(self.program.off_target, event)
                with on_target:
                    take(self.program.general, event)
        with b.if_then(b.icmp_signed("<", b.load(since), self.args["stop"])):
            charge(self.args["stop"])
        for slot, cell in cells.items():
            b.store(b.load(cell), self._address("memory", self.lanes.type, slot), align=8)


@functools.lru_cache(maxsize=256)
def _compile(program: Program, width: int, diagonal: bool) -> Any:
    @intrinsic
    def body(typing_context: Any, arguments: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
            _Emitter(builder, cgutils.unpack_tuple(builder, values[0]), program, width, diagonal).emit()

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
