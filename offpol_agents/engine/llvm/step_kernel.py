"""Compile a rule's graph into one step, in place, for K predictions."""

import functools
from collections.abc import Callable
from typing import Any

from llvmlite import ir

from offpol_agents.engine.graph.tracing import Program
from offpol_agents.engine.llvm.feature_loops import Passes
from offpol_agents.engine.llvm.jit import Function
from offpol_agents.engine.llvm.simd import DOUBLE, INDEX, Lanes, loop
from offpol_agents.rules.base import COLUMNS, DIVERGED_NORM, FROM_PREVIOUS

# A kernel takes a number of rows, these arrays, and then the table of each of the program's outputs. All are
# C-ordered, and a table has a column for each prediction. It returns whether a prediction has just diverged.
#   rows         int64: for each row of x and of the traces, its row in the lasting vectors, if the kernel is `indexed`
#   now, before  (COLUMNS, K): this step's numbers, and the last step's
#   lost         bool (K,): the predictions that have already diverged
ARGUMENTS = ("rows", "x", "x_next", "now", "before", "params", "lost")
_LANES = 32
_BYTE, _BIT = ir.IntType(8), ir.IntType(1)


class _Block:
    """The whole step for a few adjacent predictions, so that their rows are still in the cache for the last pass."""

    def __init__(self, f: Function, program: Program, predictions: int, indexed: bool, first: Any, width: int) -> None:
        self.f, self.b, self.lanes = f, f.builder, Lanes(f.builder, width)
        self.program = program
        self.predictions, self.indexed, self.first = predictions, indexed, first

    def _cells(self, table: str, row: Any) -> Any:
        offset = self.b.add(self.b.mul(row, INDEX(self.predictions)), self.first)
        return self.b.bitcast(self.f.entry(table, DOUBLE, offset), self.lanes.type.as_pointer())

    def _field(self, name: str, row: Any) -> Any:
        if name in self.program.layout.vectors and self.indexed:
            row = self.b.load(self.f.entry("rows", INDEX, row))
        return self._cells(f"s.{name}", row)

    def _input(self, name: str, row: Any) -> Any:
        owner, field = name.split(".")
        if owner == "p":
            return self.lanes.splat(
                self.b.load(self.f.entry("params", DOUBLE, INDEX(self.program.parameters.index(field))))
            )
        if owner == "s":
            return self.b.load(self._field(field, row), align=8)
        if field in ("x", "x_next"):
            return self.lanes.splat(self.b.load(self.f.entry(field, DOUBLE, row)))
        column = INDEX(COLUMNS.index(FROM_PREVIOUS.get(field, field)))
        return self.b.load(self._cells("before" if field in FROM_PREVIOUS else "now", column), align=8)

    def _output(self, name: str, row: Any, value: Any) -> None:
        self.b.store(value, self._field(name, row), align=8)

    def emit(self, rows: Any) -> Any:
        return self._newly_diverged(Passes(self.lanes, self.program.general, self._input, self._output).emit(rows))

    def _newly_diverged(self, norm: Any) -> Any:
        b, flags = self.b, ir.VectorType(_BYTE, self.lanes.count)
        lost = b.load(b.bitcast(self.f.entry("lost", _BYTE, self.first), flags.as_pointer()), align=1)
        too_long = b.fcmp_unordered(">", norm, self.lanes.constant(DIVERGED_NORM**2))
        fresh = b.and_(b.sext(too_long, flags), b.sub(lost, ir.Constant(flags, [_BYTE(1)] * self.lanes.count)))
        bits = ir.IntType(8 * self.lanes.count)
        return b.icmp_unsigned("!=", b.bitcast(fresh, bits), bits(0))


@functools.lru_cache(maxsize=256)
def kernel_for(program: Program, predictions: int, indexed: bool) -> Callable[..., int]:
    f = Function(1, [*ARGUMENTS, *(f"s.{name}" for name, _ in program.general.outputs)])
    b, (whole, rest) = f.builder, divmod(predictions, _LANES)

    def block(first: Any, width: int, diverged: Any) -> Any:
        return b.or_(diverged, _Block(f, program, predictions, indexed, first, width).emit(*f.integers))

    diverged = _BIT(0)
    if whole:
        [diverged] = loop(b, INDEX(whole), [diverged], lambda i, flag: [block(b.mul(i, INDEX(_LANES)), _LANES, flag)])
    if rest:
        diverged = block(INDEX(predictions - rest), rest, diverged)
    return f.compile(b.zext(diverged, INDEX))
