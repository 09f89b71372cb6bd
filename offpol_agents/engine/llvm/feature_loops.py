"""Emit LLVM loops for one update: one for each level of dependent dot products, then one that stores the new state."""

from collections.abc import Callable, Sequence

from llvmlite import ir

from offpol_agents.engine.graph.symbols import Node
from offpol_agents.engine.graph.tracing import Body
from offpol_agents.engine.llvm.simd import INT64, Simd, loop

_SCALAR_ROW = INT64(0)  # a scalar is stored like a vector with one feature


class FeatureLoops:
    """Emits one update as loops over the features.

    Scalars are computed once, between the loops. Intermediate vectors are never stored: each loop recomputes the
    entries that it needs.

    Args:
        simd: emits the arithmetic.
        body: the graph of the update.
        load: `load(name, feature)` emits a load of an input, such as "s.w", at one feature.
        store: `store(field, feature, value)` emits a store to a field of the state, such as "w", at one feature.
    """

    def __init__(
        self,
        simd: Simd,
        body: Body,
        load: Callable[[str, ir.Value], ir.Value],
        store: Callable[[str, ir.Value, ir.Value], None],
    ) -> None:
        self._simd = simd
        self._body = body
        self._load = load
        self._store = store
        self._scalars: dict[int, ir.Value] = {}  # the scalar nodes that are already emitted, by index

    def emit(self, num_features: ir.Value) -> ir.Value:
        """Emit the whole update, in place, and return the squared norm of the new w."""
        simd = self._simd
        nodes = self._body.nodes
        levels = _dot_levels(nodes)
        for level in range(max(levels) + 1):
            scalars = [index for index, node in enumerate(nodes) if levels[index] == level and not node.vector]
            dots = [index for index in scalars if nodes[index].op == "dot"]
            if dots:
                self._emit_dots(dots, num_features)
            for index in scalars:
                self._evaluate(index, _SCALAR_ROW, self._scalars)

        def store_feature(feature: ir.Value, squared_norm: ir.Value) -> list[ir.Value]:
            w = self._store_outputs(feature, vectors=True)["w"]
            return [simd.multiply_add(squared_norm, w, w)]

        [squared_norm] = loop(simd.builder, num_features, [simd.constant(0.0)], store_feature)
        self._store_outputs(_SCALAR_ROW, vectors=False)
        return squared_norm

    def _evaluate(self, index: int, feature: ir.Value, emitted: dict[int, ir.Value]) -> ir.Value:
        """The value of a node at one feature. It and its operands are emitted, unless they are in `emitted`."""
        if index not in emitted:
            node = self._body.nodes[index]
            if node.op == "input":
                emitted[index] = self._load(node.value, feature)
            elif node.op == "constant":
                emitted[index] = self._simd.constant(node.value)
            else:
                operands = [self._evaluate(arg, feature, emitted) for arg in node.args]
                emitted[index] = self._simd.apply(node.op, *operands)
        return emitted[index]

    def _emit_dots(self, dots: Sequence[int], num_features: ir.Value) -> None:
        """Emit one loop that computes all these dot products."""
        simd = self._simd

        def accumulate(feature: ir.Value, *totals: ir.Value) -> list[ir.Value]:
            emitted = dict(self._scalars)
            factors = [[self._evaluate(arg, feature, emitted) for arg in self._body.nodes[dot].args] for dot in dots]
            return [simd.multiply_add(total, *pair) for total, pair in zip(totals, factors, strict=True)]

        totals = loop(simd.builder, num_features, [simd.constant(0.0)] * len(dots), accumulate)
        self._scalars.update(zip(dots, totals, strict=True))

    def _store_outputs(self, feature: ir.Value, vectors: bool) -> dict[str, ir.Value]:
        """Store the new values of the vector fields at one feature, or those of the scalar fields, and return them."""
        body = self._body
        emitted = dict(self._scalars)
        # The update is in place, so every load must come before the first store.
        values = {
            field: self._evaluate(index, feature, emitted)
            for field, index in body.outputs
            if body.nodes[index].vector == vectors
        }
        for field, value in values.items():
            if body.changes(field):
                self._store(field, feature, value)
        return values


def _dot_levels(nodes: Sequence[Node]) -> list[int]:
    """For each node, the length of the longest chain of dot products that it depends on, counting itself."""
    levels: list[int] = []
    for node in nodes:
        level = max((levels[arg] for arg in node.args), default=0)
        levels.append(level + 1 if node.op == "dot" else level)
    return levels
