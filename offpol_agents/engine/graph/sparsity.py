"""Prove that a step needs to visit only its active set: the features that are nonzero in x, x′ or a trace.

The proof is a partial evaluation. It runs the rule's graph for one inactive feature, at which x, x′ and the traces are
the constant 0, and looks at what is left after constant folding.
"""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from offpol_agents.engine.graph.dependencies import ancestors, input_names
from offpol_agents.engine.graph.simplify import is_linear
from offpol_agents.engine.graph.symbols import CompileError, Graph, Node, Symbol
from offpol_agents.engine.graph.tracing import record
from offpol_agents.rules.base import Rule, layout_of


def inactive_feature_updates(rule: Rule, params: Mapping[str, object]) -> dict[str, list[str]]:
    """Find how a rule changes its persistent vectors at the inactive features.

    One kind of change is allowed: v ← cv + eu + ..., where the scalars c and e are the same for all features, and u
    does not change at inactive features. Weight decay and running averages have this form. The caller can apply it
    lazily, by keeping track of the scalars.

    Returns:
        For each vector v that changes, the names of the vectors in its sum, with v first. It is empty for most rules.

    Raises:
        CompileError: if a step must visit every feature.
    """
    layout = layout_of(rule)
    nodes, outputs = record(rule, params)
    constants = {f"p.{name}": value for name, value in params.items() if isinstance(value, float) and name != "alpha"}
    constants |= dict.fromkeys(["t.x", "t.x_next", *(f"s.{name}" for name in layout.traces)], 0.0)
    # A running maximum that starts at 0 is never negative.
    nonnegative = [
        f"s.{name}" for name in layout.vectors if name not in layout.copies and _is_running_max(name, nodes, outputs)
    ]
    live = ancestors(nodes, outputs.values())

    graph = Graph()
    at_inactive: list[Symbol] = []  # each node's value at an inactive feature
    for index, node in enumerate(nodes):
        args = [at_inactive[arg] for arg in node.args]
        if node.op == "dot":
            if index in live and not any(map(_is_zero, args)):
                raise CompileError("it takes a dot product to which every feature contributes")
            # The active features decide its value, so it is an unknown scalar.
            at_inactive.append(graph.add(Node("input", False, value=f"dot {index}")))
        elif node.op == "input" and node.value in constants:
            at_inactive.append(graph.as_symbol(constants[node.value], node.vector))
        elif args:
            at_inactive.append(_fold(graph, node, args, nonnegative))
        else:
            at_inactive.append(graph.add(node))

    new_values = {name: at_inactive[index] for name, index in outputs.items()}
    for name in layout.traces:
        if not _is_zero(new_values[name]):
            raise CompileError(f"its {name} is not 0 at features that were never active")
    changed = [name for name in layout.vectors if new_values[name].node.value != f"s.{name}"]
    return {name: _linear_terms(name, new_values[name], changed) for name in changed}


def _is_zero(symbol: Symbol) -> bool:
    return symbol.node.op == "constant" and symbol.node.value == 0


def _is_running_max(field: str, nodes: Sequence[Node], outputs: Mapping[str, int]) -> bool:
    node = nodes[outputs[field]]
    return node.op == "maximum" and any(nodes[arg].value == f"s.{field}" for arg in node.args)


@np.errstate(all="ignore")
def _fold(graph: Graph, node: Node, args: Sequence[Symbol], nonnegative: Collection[str]) -> Symbol:
    """Apply a node's operation to `args`, with more constant folding than `Graph.apply` does.

    These folds can't move into `Graph`, since that would change the hashes in results folders. `nonnegative` names the
    inputs that are known to be at least 0.
    """
    if node.op == "where":
        _, if_true, if_false = args
        if _is_zero(if_true) and _is_zero(if_false):
            return graph.as_symbol(0.0, node.vector)
        if if_true.index == if_false.index:
            return if_true
    if node.op == "divide" and args[1].node.value == np.inf:
        return graph.as_symbol(0.0, node.vector)
    if node.op == "maximum" and any(map(_is_zero, args)):
        for arg in args:
            if arg.node.value in nonnegative:
                return arg
    if hasattr(np, node.op) and node.op != "divide" and all(arg.node.op == "constant" for arg in args):
        value = getattr(np, node.op)(*(arg.node.value for arg in args))
        return graph.as_symbol(float(value), node.vector)
    return graph.apply(node.op, *args)


def _linear_terms(field: str, new_value: Symbol, changed: Collection[str]) -> list[str]:
    """The vectors of which a field's new value is a linear combination. Only the field itself may be in `changed`."""
    nodes = new_value.graph.nodes
    roots = [new_value.index]
    terms = {name.removeprefix("s.") for name in input_names(nodes, roots, vectors_only=True)}
    linear = all(is_linear(nodes[index], nodes) for index in ancestors(nodes, roots) if nodes[index].vector)
    if not linear or terms.intersection(changed) != {field}:
        raise CompileError(f"it changes {field} at inactive features by more than a common factor")
    return [field, *sorted(terms - {field})]
