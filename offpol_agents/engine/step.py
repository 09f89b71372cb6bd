"""Compile a rule's graph into one step, in place, for K predictions.

It calls Numba's compiler, llvmlite, directly: that is ready in a tenth of the time that Numba itself takes.
"""

import ctypes
import functools
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import binding, ir

from offpol_agents.engine.lanes import DOUBLE, INDEX, Lanes
from offpol_agents.engine.tracing import Program
from offpol_agents.rules.base import COLUMNS, DIVERGED_NORM, FROM_PREVIOUS

# A kernel takes a number of rows, these arrays, and then the table of each of the program's outputs. All are
# C-ordered, and a table has a column for each prediction. It returns whether a prediction has just diverged.
#   rows         int64: for each row of x and of the traces, its row in the lasting vectors; None if the same
#   now, before  (COLUMNS, K): this step's numbers, and the last step's
#   lost         bool (K,): the predictions that have already diverged
ARGUMENTS = ("rows", "x", "x_next", "now", "before", "params", "lost")
_LANES = 32
_DATA_OFFSET = object.__basicsize__  # NumPy's C interface puts an array's data pointer right after the object header
_BYTE, _BIT = ir.IntType(8), ir.IntType(1)


def _loop(b: Any, count: Any, carried: Sequence[Any], body: Callable[[Any, list[Any]], list[Any]]) -> list[Any]:
    """`for i in range(count): carried = body(i, carried)`."""
    entry, head, inside, after = b.block, *(b.append_basic_block() for _ in range(3))
    b.branch(head)
    b.position_at_end(head)
    starts = [INDEX(0), *carried]
    index, *values = variables = [b.phi(start.type) for start in starts]
    b.cbranch(b.icmp_signed("<", index, count), inside, after)
    b.position_at_end(inside)
    following = [b.add(index, INDEX(1)), *body(index, values)]
    for variable, start, value in zip(variables, starts, following, strict=True):
        variable.add_incoming(start, entry)
        variable.add_incoming(value, b.block)
    b.branch(head)
    b.position_at_end(after)
    return values


class _Block:
    """The whole step for a few adjacent predictions, so that their rows are still in the cache for the last pass."""

    def __init__(self, lanes: Lanes, program: Program, arrays: dict[str, Any], first: Any, predictions: int) -> None:
        self.b, self.lanes, self.program, self.arrays = lanes.builder, lanes, program, arrays
        self.nodes, self.first, self.predictions = program.general.nodes, first, predictions
        self.numbers: dict[int, Any] = {}

    def _entry(self, array: str, kind: Any, index: Any) -> Any:
        return self.b.gep(self.b.inttoptr(self.arrays[array], kind.as_pointer()), [index])

    def _cells(self, table: str, row: Any) -> Any:
        offset = self.b.add(self.b.mul(row, INDEX(self.predictions)), self.first)
        return self.b.bitcast(self._entry(table, DOUBLE, offset), self.lanes.type.as_pointer())

    def _field(self, name: str, row: Any) -> Any:
        if name in self.program.layout.vectors and "rows" in self.arrays:
            row = self.b.load(self._entry("rows", INDEX, row))
        return self._cells(f"s.{name}", row)

    def _input(self, name: str, row: Any) -> Any:
        owner, field = name.split(".")
        if owner == "p":
            return self.lanes.splat(
                self.b.load(self._entry("params", DOUBLE, INDEX(self.program.parameters.index(field))))
            )
        if owner == "s":
            return self.b.load(self._field(field, row), align=8)
        if field in ("x", "x_next"):
            return self.lanes.splat(self.b.load(self._entry(field, DOUBLE, row)))
        column = INDEX(COLUMNS.index(FROM_PREVIOUS.get(field, field)))
        return self.b.load(self._cells("before" if field in FROM_PREVIOUS else "now", column), align=8)

    def _value(self, index: int, row: Any, known: dict[int, Any]) -> Any:
        if index not in known:
            node = self.nodes[index]
            if node.op == "input":
                known[index] = self._input(node.value, row)
            elif node.op == "constant":
                known[index] = self.lanes.constant(node.value)
            else:
                known[index] = self.lanes.apply(node.op, *(self._value(arg, row, known) for arg in node.args))
        return known[index]

    def _add_product(self, total: Any, left: Any, right: Any) -> Any:
        return self.lanes.apply("add", total, self.lanes.apply("multiply", left, right))

    def _sum_dots(self, dots: list[int], count: Any) -> None:
        def body(row: Any, totals: list[Any]) -> list[Any]:
            known = dict(self.numbers)
            pairs = [[self._value(arg, row, known) for arg in self.nodes[dot].args] for dot in dots]
            return [self._add_product(total, *pair) for total, pair in zip(totals, pairs, strict=True)]

        self.numbers.update(zip(dots, _loop(self.b, count, [self.lanes.constant(0.0)] * len(dots), body), strict=True))

    def _store(self, vectors: bool, row: Any) -> dict[str, Any]:
        known, body = dict(self.numbers), self.program.general
        outputs = [(name, index) for name, index in body.outputs if self.nodes[index].vector == vectors]
        values = {name: self._value(index, row, known) for name, index in outputs}
        for name in filter(body.changes, values):
            self.b.store(values[name], self._field(name, row), align=8)
        return values

    def emit(self, count: Any) -> Any:
        """One pass over the rows for each round of dot products that need the last, then one that writes."""
        rounds: list[int] = []
        for node in self.nodes:
            rounds.append(max((rounds[arg] for arg in node.args), default=0) + (node.op == "dot"))
        for current in range(max(rounds) + 1):
            due = [index for index, node in enumerate(self.nodes) if rounds[index] == current and not node.vector]
            if dots := [index for index in due if self.nodes[index].op == "dot"]:
                self._sum_dots(dots, count)
            for index in due:
                self._value(index, INDEX(0), self.numbers)

        def write(row: Any, norm: list[Any]) -> list[Any]:
            w = self._store(True, row)["w"]
            return [self._add_product(norm[0], w, w)]

        [norm] = _loop(self.b, count, [self.lanes.constant(0.0)], write)
        self._store(False, INDEX(0))
        return self._newly_diverged(norm)

    def _newly_diverged(self, norm: Any) -> Any:
        b, flags = self.b, ir.VectorType(_BYTE, self.lanes.count)
        lost = b.load(b.bitcast(self._entry("lost", _BYTE, self.first), flags.as_pointer()), align=1)
        too_long = b.fcmp_unordered(">", norm, self.lanes.constant(DIVERGED_NORM**2))
        fresh = b.and_(b.sext(too_long, flags), b.sub(lost, ir.Constant(flags, [_BYTE(1)] * self.lanes.count)))
        bits = ir.IntType(8 * self.lanes.count)
        return b.icmp_unsigned("!=", b.bitcast(fresh, bits), bits(0))


def _module(program: Program, predictions: int, indexed: bool, names: list[str]) -> Any:
    module = ir.Module()
    function = ir.Function(module, ir.FunctionType(INDEX, [INDEX] * (1 + len(names))), "step")
    b = ir.IRBuilder(function.append_basic_block())
    count, *objects = function.args
    arrays = {
        name: b.load(b.inttoptr(b.add(address, INDEX(_DATA_OFFSET)), INDEX.as_pointer()))
        for name, address in zip(names, objects, strict=True)
        if indexed or name != "rows"
    }

    def block(width: int, first: Any, diverged: Any) -> Any:
        return b.or_(diverged, _Block(Lanes(b, width), program, arrays, first, predictions).emit(count))

    whole, rest = divmod(predictions, _LANES)
    diverged = _BIT(0)
    if whole:
        [diverged] = _loop(
            b, INDEX(whole), [diverged], lambda i, so_far: [block(_LANES, b.mul(i, INDEX(_LANES)), *so_far)]
        )
    if rest:
        diverged = block(rest, INDEX(predictions - rest), diverged)
    b.ret(b.zext(diverged, INDEX))
    return module


@functools.lru_cache(maxsize=256)
def kernel_for(program: Program, predictions: int, indexed: bool) -> Callable[..., int]:
    names = [*ARGUMENTS, *(f"s.{name}" for name, _ in program.general.outputs)]
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    machine = binding.Target.from_triple(binding.get_process_triple()).create_target_machine(
        cpu=binding.get_host_cpu_name(), features=binding.get_host_cpu_features().flatten(), jit=True
    )
    module = binding.parse_assembly(str(_module(program, predictions, indexed, names)))
    module.triple = machine.triple
    engine = binding.create_mcjit_compiler(module, machine)
    engine.finalize_object()
    signature = ctypes.PYFUNCTYPE(ctypes.c_int64, ctypes.c_int64, *[ctypes.py_object] * len(names))
    kernel: Any = signature(engine.get_function_address("step"))
    kernel.engine = engine  # which owns the machine code
    return kernel
