"""A graph as loops over its features: one for each round of dot products that needs the last, then one that writes."""

from collections.abc import Callable
from typing import Any

from offpol_agents.engine.graph.tracing import Body
from offpol_agents.engine.llvm.simd import INDEX, Lanes, loop


class Passes:
    """`read(name, row)` loads an input such as "s.w", and `write(field, row, value)` stores. Numbers are in row 0."""

    def __init__(self, lanes: Lanes, body: Body, read: Callable[..., Any], write: Callable[..., Any]) -> None:
        self._lanes, self._body, self._read, self._write = lanes, body, read, write
        self._numbers: dict[int, Any] = {}

    def emit(self, rows: Any) -> Any:
        """The whole step, in place. Returns the squared norm of the new w."""
        nodes = self._body.nodes
        rounds: list[int] = []
        for node in nodes:
            rounds.append(max((rounds[arg] for arg in node.args), default=0) + (node.op == "dot"))
        for current in range(max(rounds) + 1):
            due = [index for index, node in enumerate(nodes) if rounds[index] == current and not node.vector]
            if dots := [index for index in due if nodes[index].op == "dot"]:
                self._sum_dots(dots, rows)
            for index in due:
                self._value(index, INDEX(0), self._numbers)

        def write_row(row: Any, norm: Any) -> list[Any]:
            w = self._store(row, vectors=True)["w"]
            return [self._lanes.add_product(norm, w, w)]

        [norm] = loop(self._lanes.builder, rows, [self._lanes.constant(0.0)], write_row)
        self._store(INDEX(0), vectors=False)
        return norm

    def _value(self, index: int, row: Any, known: dict[int, Any]) -> Any:
        if index not in known:
            node = self._body.nodes[index]
            if node.op == "input":
                known[index] = self._read(node.value, row)
            elif node.op == "constant":
                known[index] = self._lanes.constant(node.value)
            else:
                known[index] = self._lanes.apply(node.op, *(self._value(arg, row, known) for arg in node.args))
        return known[index]

    def _sum_dots(self, dots: list[int], rows: Any) -> None:
        def add_row(row: Any, *totals: Any) -> list[Any]:
            known = dict(self._numbers)
            pairs = [[self._value(arg, row, known) for arg in self._body.nodes[dot].args] for dot in dots]
            return [self._lanes.add_product(total, *pair) for total, pair in zip(totals, pairs, strict=True)]

        totals = loop(self._lanes.builder, rows, [self._lanes.constant(0.0)] * len(dots), add_row)
        self._numbers.update(zip(dots, totals, strict=True))

    def _store(self, row: Any, vectors: bool) -> dict[str, Any]:
        known, body = dict(self._numbers), self._body
        outputs = [(name, index) for name, index in body.outputs if body.nodes[index].vector == vectors]
        values = {name: self._value(index, row, known) for name, index in outputs}
        for name in filter(body.changes, values):
            self._write(name, row, values[name])
        return values
