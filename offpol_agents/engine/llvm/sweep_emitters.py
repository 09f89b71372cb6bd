"""Emit the LLVM IR of a sweep kernel, in which each SIMD lane is one parameter setting.

`SweepEmitter` writes the loop over events, and sums the error. Its two subclasses write the update itself:
`UnrolledEmitter` for few features, and `LoopEmitter` for many. `sweep_layout` describes the kernel's arguments.
"""

import abc
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

from llvmlite import ir

from offpol_agents.engine.graph.symbols import Node
from offpol_agents.engine.graph.tracing import Body, Program
from offpol_agents.engine.llvm.feature_loops import FeatureLoops
from offpol_agents.engine.llvm.simd import DOUBLE, INT32, INT64, Simd, loop
from offpol_agents.engine.llvm.sweep_layout import (
    ARGUMENTS,
    DIVERGED_SLOT,
    ERROR_SUM_SLOT,
    EVENT_FIELDS,
    ErrorTable,
    field_slots,
)
from offpol_agents.rules.base import COLUMNS, DIVERGED_NORM, FEATURES, FROM_PREVIOUS

# The key of the one register that has no slot in memory: the step up to which the error has been summed.
_SUMMED_UNTIL = -1


class Event(NamedTuple):
    """The `EVENT_FIELDS` of the current event, as 64-bit LLVM values."""

    step: ir.Value
    transition: ir.Value
    previous_transition: ir.Value
    state: ir.Value
    next_state: ir.Value


class SweepEmitter(abc.ABC):
    """Emits the body of a sweep kernel. A subclass decides where the state is kept, and emits the update and the error.

    Args:
        simd: emits the arithmetic.
        arguments: the kernel's `ARGUMENTS`.
        program: the traced rule.
        width: the number of features.
        diagonal: whether the error table's scale is a diagonal. Otherwise it is an upper triangular matrix.
    """

    def __init__(self, simd: Simd, arguments: Sequence[ir.Value], program: Program, width: int, diagonal: bool) -> None:
        self.simd = simd
        self.builder = simd.builder
        self.arguments = dict(zip(ARGUMENTS, arguments, strict=True))
        self.program = program
        self.layout = program.layout
        self.width = width
        self.diagonal = diagonal
        self.error_table = ErrorTable.for_width(width)
        # The current SSA value of each slot that stays in a register until the kernel returns.
        self.registers = {
            DIVERGED_SLOT: self._load_lanes("memory", DIVERGED_SLOT),
            ERROR_SUM_SLOT: simd.constant(0.0),
            _SUMMED_UNTIL: self.arguments["start_step"],
        }

    @abc.abstractmethod
    def _load_state(self, field: str, feature: ir.Value | int) -> ir.Value:
        """The current value of a field of the state, at one feature."""

    @abc.abstractmethod
    def _emit_update(self, body: Body, event: Event) -> ir.Value:
        """Emit one update of the state, and return the squared norm of the new w."""

    @abc.abstractmethod
    def _emit_squared_residual(self) -> ir.Value:
        """Emit ‖scale w - offset‖², which is the squared error without its floor."""

    def emit(self) -> None:
        """Emit the kernel: apply each event's update, and sum the error before every step of the chunk."""
        b = self.builder
        num_events = b.sub(self.arguments["stop_event"], self.arguments["start_event"])
        final_values = loop(b, num_events, list(self.registers.values()), self._emit_event)
        self.registers = dict(zip(self.registers, final_values, strict=True))

        stop_step = self.arguments["stop_step"]
        self._emit_if(
            b.icmp_signed("<", self.registers[_SUMMED_UNTIL], stop_step),
            then=lambda: self._accumulate_error(stop_step),
            otherwise=lambda: None,
        )
        for slot, value in self.registers.items():
            if slot != _SUMMED_UNTIL:
                b.store(value, self._pointer("memory", self.simd.type, slot), align=8)

    def _emit_event(self, i: ir.Value, *registers: ir.Value) -> list[ir.Value]:
        """Emit one iteration of the loop over events, which carries the registers."""
        b = self.builder
        self.registers = dict(zip(self.registers, registers, strict=True))
        event = self._load_event(b.add(self.arguments["start_event"], i))
        pi = b.load(self._pointer("signals", DOUBLE, COLUMNS.index("pi"), event.transition, len(COLUMNS)))
        self._emit_if(
            b.fcmp_ordered("==", pi, DOUBLE(0.0)),
            then=lambda: self._emit_step(self.program.off_target, event),
            otherwise=lambda: self._emit_step(self.program.general, event),
        )
        return list(self.registers.values())

    def _emit_step(self, body: Body, event: Event) -> None:
        """Emit an update. If it changes w, sum the old error first, and check for divergence afterward."""
        b = self.builder
        if body.changes("w"):
            self._accumulate_error(b.add(event.step, INT64(1)))
        squared_norm = self._emit_update(body, event)
        if body.changes("w"):
            is_bounded = b.fcmp_ordered("<=", squared_norm, self.simd.constant(DIVERGED_NORM**2))
            infinity = self.simd.constant(float("inf"))
            self.registers[DIVERGED_SLOT] = b.select(is_bounded, self.registers[DIVERGED_SLOT], infinity)

    def _accumulate_error(self, until: ir.Value) -> None:
        """Add the error of every step before `until` that is not yet counted. All of them had the current w."""
        b = self.builder
        simd = self.simd
        registers = self.registers
        squared_residual = self._emit_squared_residual()
        floor = self._load_shared("error", self.error_table.floor)
        error = simd.apply("sqrt", simd.apply("add", squared_residual, floor))
        num_steps = simd.broadcast(b.sitofp(b.sub(until, registers[_SUMMED_UNTIL]), DOUBLE))
        total = simd.multiply_add(registers[ERROR_SUM_SLOT], error, num_steps)
        registers[ERROR_SUM_SLOT] = simd.apply("add", total, registers[DIVERGED_SLOT])  # adds 0 or infinity
        registers[_SUMMED_UNTIL] = until

    def _emit_if(self, condition: ir.Value, then: Callable[[], None], otherwise: Callable[[], None]) -> None:
        """Emit a branch, and merge the registers of its two sides with phi nodes."""
        b = self.builder
        registers_before = self.registers
        incoming = []
        with b.if_else(condition) as sides:
            for side, emit_side in zip(sides, (then, otherwise), strict=True):
                with side:
                    self.registers = dict(registers_before)
                    emit_side()
                    incoming.append((self.registers, b.block))
        self.registers = {slot: b.phi(value.type) for slot, value in registers_before.items()}
        for registers, block in incoming:
            for slot, value in registers.items():
                self.registers[slot].add_incoming(value, block)

    def _load_event(self, index: ir.Value) -> Event:
        fields = {}
        for column, name in enumerate(EVENT_FIELDS):
            pointer = self._pointer("events", INT32, column, index, len(EVENT_FIELDS))
            fields[name] = self.builder.sext(self.builder.load(pointer), INT64)
        return Event(**fields)

    def _load_input(self, name: str, feature: ir.Value | int, event: Event) -> ir.Value:
        """Load an input of the graph, such as "s.w" or "t.rho", at one feature."""
        argument, field = name.split(".")
        if argument == "p":
            return self._load_lanes("params", self.program.parameters.index(field))
        if argument == "s" and field in self.layout.episodic and not self.program.clears_traces:
            is_first_step = self._load_input("t.first", 0, event)
            return self.simd.apply("where", is_first_step, self.simd.constant(0.0), self._load_state(field, feature))
        if argument == "s":
            return self._load_state(field, feature)
        if field in FEATURES:
            state = event.state if field == "x" else event.next_state
            return self._load_shared("features", feature, state, self.width)
        transition = event.previous_transition if field in FROM_PREVIOUS else event.transition
        column = COLUMNS.index(FROM_PREVIOUS.get(field, field))
        return self._load_shared("signals", column, transition, len(COLUMNS))

    def _load_lanes(self, array: str, index: int) -> ir.Value:
        """Load a SIMD vector, with a number for each setting."""
        return self.builder.load(self._pointer(array, self.simd.type, index), align=8)

    def _load_shared(
        self, array: str, column: ir.Value | int, row: ir.Value | None = None, row_length: int = 0
    ) -> ir.Value:
        """Load one number that all settings share. The arguments are those of `_pointer`."""
        return self.simd.broadcast(self.builder.load(self._pointer(array, DOUBLE, column, row, row_length)))

    def _pointer(
        self,
        array: str,
        element_type: ir.Type,
        column: ir.Value | int,
        row: ir.Value | None = None,
        row_length: int = 0,
    ) -> ir.Value:
        """A pointer to the element at `row * row_length + column` of an array argument, or at `column` if no row."""
        b = self.builder
        index = INT64(column) if isinstance(column, int) else column
        if row is not None:
            index = b.add(b.mul(row, INT64(row_length)), index)
        return b.gep(b.inttoptr(self.arguments[array], element_type.as_pointer()), [index])


class UnrolledEmitter(SweepEmitter):
    """Emits straight-line code for few features, with the whole state in registers.

    A vector of the rule is a list of `width` LLVM values, and a scalar is a list of one.
    """

    def __init__(self, simd: Simd, arguments: Sequence[ir.Value], program: Program, width: int, diagonal: bool) -> None:
        super().__init__(simd, arguments, program, width, diagonal)
        self._slots: dict[str, range] = {}
        for field, _ in program.general.outputs:
            slots = field_slots(self.layout, field, width)
            self._slots[field] = slots if self.layout.is_vector(field) else slots[:1]
            for slot in self._slots[field]:
                self.registers[slot] = self._load_lanes("memory", slot)

    def _load_state(self, field: str, feature: int) -> ir.Value:
        return self.registers[self._slots[field][feature]]

    def _emit_update(self, body: Body, event: Event) -> ir.Value:
        values: list[list[ir.Value]] = []  # for each node

        def operand(index: int) -> list[ir.Value]:
            name = body.nodes[index].value
            if name == "t.x":
                return self._reload_features(event.state)
            if name == "t.x_next":
                return self._reload_features(event.next_state)
            return values[index]

        for node in body.nodes:
            values.append(self._emit_node(node, [operand(arg) for arg in node.args], event))
        new_state = {field: values[index] for field, index in body.outputs}
        for field, slots in self._slots.items():
            self.registers.update(zip(slots, new_state[field], strict=True))
        return self._emit_dot(new_state["w"], new_state["w"])

    def _emit_squared_residual(self) -> ir.Value:
        simd = self.simd
        width = self.width
        table = self.error_table
        load = functools.partial(self._load_shared, "error")
        w = [self._load_state("w", j) for j in range(width)]
        if self.diagonal:
            scaled = [simd.apply("multiply", load(table.scale + j), w[j]) for j in range(width)]
        else:
            upper_rows = [[load(table.scale + i * width + j) for j in range(i, width)] for i in range(width)]
            scaled = [self._emit_dot(row, w[i:]) for i, row in enumerate(upper_rows)]
        residual = [simd.apply("subtract", value, load(table.offset + j)) for j, value in enumerate(scaled)]
        return self._emit_dot(residual, residual)

    def _emit_node(self, node: Node, operands: Sequence[Sequence[ir.Value]], event: Event) -> list[ir.Value]:
        size = self.width if node.vector else 1
        if node.op == "input":
            return [self._load_input(node.value, j, event) for j in range(size)]
        if node.op == "constant":
            return [self.simd.constant(node.value)] * size
        if node.op == "dot":
            return [self._emit_dot(*operands)]
        # The modulus broadcasts a scalar over the features.
        return [self.simd.apply(node.op, *(operand[j % len(operand)] for operand in operands)) for j in range(size)]

    def _emit_dot(self, left: Sequence[ir.Value], right: Sequence[ir.Value]) -> ir.Value:
        """Sum the even and the odd terms apart, so that the processor can overlap two chains of additions."""
        add = functools.partial(self.simd.apply, "add")
        terms = [self.simd.apply("multiply", *pair) for pair in zip(left, right, strict=True)]
        partial_sums = [functools.reduce(add, half) for half in (terms[::2], terms[1::2]) if half]
        return functools.reduce(add, partial_sums)

    def _reload_features(self, state: ir.Value) -> list[ir.Value]:
        """Load a state's features again for each use, which leaves the scarce registers to the rule's state.

        LLVM would merge the repeated loads, so the index passes through empty inline assembly, which is opaque to it.
        """
        opaque_state = self.builder.asm(ir.FunctionType(INT64, [INT64]), "", "=r,0", [state], side_effect=True)
        return [self._load_shared("features", j, opaque_state, self.width) for j in range(self.width)]


class LoopEmitter(SweepEmitter):
    """Emits loops over many features, with the state in memory. The features are unrotated, so scale is a matrix."""

    def _state_pointer(self, field: str, feature: ir.Value) -> ir.Value:
        slot = self.builder.add(feature, INT64(field_slots(self.layout, field, self.width).start))
        return self._pointer("memory", self.simd.type, slot)

    def _load_state(self, field: str, feature: ir.Value) -> ir.Value:
        return self.builder.load(self._state_pointer(field, feature), align=8)

    def _store_state(self, field: str, feature: ir.Value, value: ir.Value) -> None:
        self.builder.store(value, self._state_pointer(field, feature), align=8)

    def _emit_update(self, body: Body, event: Event) -> ir.Value:
        load = functools.partial(self._load_input, event=event)
        return FeatureLoops(self.simd, body, load, self._store_state).emit(INT64(self.width))

    def _emit_squared_residual(self) -> ir.Value:
        b = self.builder
        simd = self.simd
        table = self.error_table

        def load_band_end(row: ir.Value, end: int) -> ir.Value:
            return b.fptosi(b.load(self._pointer("error", DOUBLE, table.bands + end, row, 2)), INT64)

        def add_row(row: ir.Value, total: ir.Value) -> list[ir.Value]:
            start = load_band_end(row, 0)
            stop = load_band_end(row, 1)

            def add_entry(i: ir.Value, row_sum: ir.Value) -> list[ir.Value]:
                column = b.add(start, i)
                entry = self._load_shared("error", b.add(column, INT64(table.scale)), row, self.width)
                return [simd.multiply_add(row_sum, entry, self._load_state("w", column))]

            [scaled] = loop(b, b.sub(stop, start), [simd.constant(0.0)], add_entry)
            residual = simd.apply("subtract", scaled, self._load_shared("error", table.offset, row, 1))
            return [simd.multiply_add(total, residual, residual)]

        [total] = loop(b, INT64(self.width), [simd.constant(0.0)], add_row)
        return total
