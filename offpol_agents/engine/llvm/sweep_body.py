"""The body of a sweep's kernel, whose every instruction serves several parameter settings."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir

from offpol_agents.engine.graph.symbols import Node
from offpol_agents.engine.graph.tracing import Body, Program
from offpol_agents.engine.llvm.feature_loops import Passes
from offpol_agents.engine.llvm.simd import DOUBLE, INDEX, Lanes, loop
from offpol_agents.rules.base import COLUMNS, DIVERGED_NORM, FEATURES, FROM_PREVIOUS, Layout

EVENT = ("time", "row", "previous", "state", "next_state")
# A kernel's arguments: six addresses, a range of events, and the range of steps that they lie in.
ARGUMENTS = ("memory", "params", "features", "rows", "error", "events", "first", "last", "start", "stop")
# `memory` holds one vector for each of these, then `width` for each field of the state.
SUM, DEAD, FIELDS = 0, 1, 2
_SINCE = -1  # a cell with no slot: the step up to which the error has been summed

Event = dict[str, Any]


def field_slots(layout: Layout, name: str, width: int) -> range:
    first = FIELDS + layout.fields.index(name) * width
    return range(first, first + width)


class Emitter:
    """The loop over events. A subclass keeps the state, and says how to step it and how to measure its error."""

    def __init__(self, lanes: Lanes, arguments: Sequence[Any], program: Program, width: int, diagonal: bool) -> None:
        self.b, self.program, self.width, self.diagonal = lanes.builder, program, width, diagonal
        self.args = dict(zip(ARGUMENTS, arguments, strict=True))
        self.lanes, self.layout = lanes, program.layout
        # The present values of the slots that stay in registers until the kernel ends.
        self.cells = {DEAD: self._load("memory", DEAD), SUM: self.lanes.constant(0.0), _SINCE: self.args["start"]}

    def squared_error(self) -> Any:
        """Less its floor."""
        raise NotImplementedError

    def step(self, body: Body, event: Event) -> Any:
        """Returns the squared norm of the new w."""
        raise NotImplementedError

    def _address(self, table: str, kind: Any, index: Any, row: Any = None, stride: int = 0) -> Any:
        offset = INDEX(index) if isinstance(index, int) else index
        if row is not None:
            offset = self.b.add(self.b.mul(row, INDEX(stride)), offset)
        return self.b.gep(self.b.inttoptr(self.args[table], kind.as_pointer()), [offset])

    def _load(self, table: str, index: Any) -> Any:
        return self.b.load(self._address(table, self.lanes.type, index), align=8)

    def _shared(self, table: str, index: Any, row: Any = None, stride: int = 0) -> Any:
        return self.lanes.splat(self.b.load(self._address(table, DOUBLE, index, row, stride)))

    def _input(self, name: str, feature: Any, event: Event, stored: Callable[[str, Any], Any]) -> Any:
        owner, field = name.split(".")
        if owner == "p":
            return self._load("params", self.program.parameters.index(field))
        if owner == "s" and field in self.layout.episodic and not self.program.forgets:
            first = self._input("t.first", 0, event, stored)
            return self.lanes.apply("where", first, self.lanes.constant(0.0), stored(field, feature))
        if owner == "s":
            return stored(field, feature)
        if field in FEATURES:
            return self._shared("features", feature, event["state" if field == "x" else "next_state"], self.width)
        row = event["previous" if field in FROM_PREVIOUS else "row"]
        return self._shared("rows", COLUMNS.index(FROM_PREVIOUS.get(field, field)), row, len(COLUMNS))

    def _charge(self, until: Any) -> None:
        """The error has stood still since w last changed. `DEAD` is 0, or infinite once diverged."""
        b, cells, lanes = self.b, self.cells, self.lanes
        error = lanes.apply("sqrt", lanes.apply("add", self.squared_error(), self._shared("error", 0)))
        duration = lanes.splat(b.sitofp(b.sub(until, cells[_SINCE]), DOUBLE))
        cells[SUM] = lanes.apply("add", lanes.add_product(cells[SUM], error, duration), cells[DEAD])
        cells[_SINCE] = until

    def _take(self, body: Body, event: Event) -> None:
        b, lanes = self.b, self.lanes
        if body.changes("w"):
            self._charge(b.add(event["time"], INDEX(1)))
        norm = self.step(body, event)
        if body.changes("w"):
            sound = b.fcmp_ordered("<=", norm, lanes.constant(DIVERGED_NORM**2))
            self.cells[DEAD] = b.select(sound, self.cells[DEAD], lanes.constant(float("inf")))

    def _either(self, condition: Any, then: Callable[[], None], otherwise: Callable[[], None]) -> None:
        """Branch, and join the cells that each side leaves."""
        before, ends = self.cells, []
        with self.b.if_else(condition) as sides:
            for side, work in zip(sides, (then, otherwise), strict=True):
                with side:
                    self.cells = dict(before)
                    work()
                    ends.append((self.cells, self.b.block))
        self.cells = {slot: self.b.phi(value.type) for slot, value in before.items()}
        for cells, block in ends:
            for slot, value in cells.items():
                self.cells[slot].add_incoming(value, block)

    def _event(self, offset: Any, *carried: Any) -> list[Any]:
        b, self.cells = self.b, dict(zip(self.cells, carried, strict=True))
        index = b.add(self.args["first"], offset)
        fields = (self._address("events", ir.IntType(32), i, index, len(EVENT)) for i in range(len(EVENT)))
        event = {name: b.sext(b.load(field), INDEX) for name, field in zip(EVENT, fields, strict=True)}
        pi = b.load(self._address("rows", DOUBLE, COLUMNS.index("pi"), event["row"], len(COLUMNS)))
        self._either(
            b.fcmp_ordered("==", pi, DOUBLE(0.0)),
            lambda: self._take(self.program.off_target, event),
            lambda: self._take(self.program.general, event),
        )
        return list(self.cells.values())

    def emit(self) -> None:
        """Take the events' steps, and sum the error before every step from `start` to `stop`."""
        b, stop = self.b, self.args["stop"]
        carried = loop(b, b.sub(self.args["last"], self.args["first"]), list(self.cells.values()), self._event)
        self.cells = dict(zip(self.cells, carried, strict=True))
        self._either(b.icmp_signed("<", self.cells[_SINCE], stop), lambda: self._charge(stop), lambda: None)
        for slot, value in self.cells.items():
            if slot != _SINCE:
                b.store(value, self._address("memory", self.lanes.type, slot), align=8)


class Unrolled(Emitter):
    """For few features. A vector of the rule is a list of `width` LLVM values, and a number is a list of one."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.slots = {
            name: field_slots(self.layout, name, self.width)[: self.width if self.layout.is_vector(name) else 1]
            for name, _ in self.program.general.outputs
        }
        self.cells |= {slot: self._load("memory", slot) for field in self.slots.values() for slot in field}

    def _stored(self, field: str, feature: int) -> Any:
        return self.cells[self.slots[field][feature]]

    def _dot(self, left: Sequence[Any], right: Sequence[Any]) -> Any:
        """Two running sums, because each step of one must wait for the last."""
        add = functools.partial(self.lanes.apply, "add")
        terms = [self.lanes.apply("multiply", *pair) for pair in zip(left, right, strict=True)]
        return functools.reduce(add, [functools.reduce(add, half) for half in (terms[::2], terms[1::2]) if half])

    def squared_error(self) -> Any:
        width, table = self.width, functools.partial(self._shared, "error")
        w = [self._stored("w", j) for j in range(width)]
        if self.diagonal:
            scaled = [self.lanes.apply("multiply", table(1 + width + j), w[j]) for j in range(width)]
        else:  # upper triangular
            rows = [[table(1 + width + i * width + j) for j in range(i, width)] for i in range(width)]
            scaled = [self._dot(row, w[i:]) for i, row in enumerate(rows)]
        residual = [self.lanes.apply("subtract", value, table(1 + j)) for j, value in enumerate(scaled)]
        return self._dot(residual, residual)

    def _features(self, name: str, event: Event) -> list[Any]:
        """x or x′, loaded anew. LLVM can't see through empty assembly, so it won't hold them in scarce registers."""
        state = event["state" if name == "t.x" else "next_state"]
        state = self.b.asm(ir.FunctionType(INDEX, [INDEX]), "", "=r,0", [state], side_effect=True)
        return [self._shared("features", j, state, self.width) for j in range(self.width)]

    def _evaluate(self, node: Node, args: list[list[Any]], event: Event) -> list[Any]:
        size = self.width if node.vector else 1
        if node.op == "input":
            return [self._input(node.value, j, event, self._stored) for j in range(size)]
        if node.op == "constant":
            return [self.lanes.constant(node.value)] * size
        if node.op == "dot":
            return [self._dot(*args)]
        return [self.lanes.apply(node.op, *(arg[j % len(arg)] for arg in args)) for j in range(size)]

    def step(self, body: Body, event: Event) -> Any:
        values: list[list[Any]] = []

        def operand(index: int) -> list[Any]:
            name = body.nodes[index].value
            return self._features(name, event) if name in ("t.x", "t.x_next") else values[index]

        for node in body.nodes:
            values.append(self._evaluate(node, [operand(arg) for arg in node.args], event))
        state = {name: values[index] for name, index in body.outputs}
        for name, field in self.slots.items():
            self.cells.update(zip(field, state[name], strict=True))
        return self._dot(state["w"], state["w"])


class Looped(Emitter):
    """For many features, in their own basis. The error table ends with where each row's entries begin and end."""

    def _place(self, field: str, feature: Any) -> Any:
        slot = self.b.add(feature, INDEX(field_slots(self.layout, field, self.width).start))
        return self._address("memory", self.lanes.type, slot)

    def _stored(self, field: str, feature: Any) -> Any:
        return self.b.load(self._place(field, feature), align=8)

    def squared_error(self) -> Any:
        b, lanes, width = self.b, self.lanes, self.width

        def add_row(i: Any, total: Any) -> list[Any]:
            bounds = (self._address("error", DOUBLE, 1 + width + width**2 + end, i, 2) for end in (0, 1))
            first, last = (b.fptosi(b.load(bound), INDEX) for bound in bounds)

            def add_entry(offset: Any, so_far: Any) -> list[Any]:
                j = b.add(first, offset)
                entry = self._shared("error", b.add(j, INDEX(1 + width)), i, width)
                return [lanes.add_product(so_far, entry, self._stored("w", j))]

            [scaled] = loop(b, b.sub(last, first), [lanes.constant(0.0)], add_entry)
            residual = lanes.apply("subtract", scaled, self._shared("error", 1, i, 1))
            return [lanes.add_product(total, residual, residual)]

        return loop(b, INDEX(width), [lanes.constant(0.0)], add_row)[0]

    def step(self, body: Body, event: Event) -> Any:
        def write(field: str, feature: Any, value: Any) -> None:
            self.b.store(value, self._place(field, feature), align=8)

        read = functools.partial(self._input, event=event, stored=self._stored)
        return Passes(self.lanes, body, read, write).emit(INDEX(self.width))
