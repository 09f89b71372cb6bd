"""Prove from a rule's graph that a step may leave out the idle features: those in neither x, x′ nor a trace."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from offpol_agents.engine.graph.simplify import is_linear
from offpol_agents.engine.graph.symbols import CompileError, Graph, Node, Symbol
from offpol_agents.engine.graph.tracing import ancestors, inputs, record
from offpol_agents.rules.base import Rule, layout_of


def idle_changes(rule: Rule, params: Mapping[str, Any]) -> dict[str, list[str]]:
    """The lasting vectors that change at idle features, each with the vectors that it is then a sum of.

    That sum is v ← cv + eu + ..., where the numbers are common to all features and u stands still, so it can be
    kept as a running scale. A rule that does anything else to them raises `CompileError`.
    """
    layout = layout_of(rule)
    nodes, outputs = record(rule, params)
    known = {f"p.{name}": value for name, value in params.items() if isinstance(value, float) and name != "alpha"}
    known |= dict.fromkeys(["t.x", "t.x_next", *(f"s.{name}" for name in layout.traces)], 0.0)
    rising = [f"s.{name}" for name in layout.vectors if name not in layout.copies and _only_rises(name, nodes, outputs)]
    graph = Graph()
    idle: list[Symbol] = []
    used = ancestors(nodes, outputs.values())
    for index, node in enumerate(nodes):
        args = [idle[arg] for arg in node.args]
        if node.op == "dot":
            if index in used and not any(map(_is_zero, args)):
                raise CompileError("it takes a dot product to which every feature adds")
            idle.append(graph.add(Node("input", False, value=f"dot {index}")))
        elif node.op == "input" and node.value in known:
            idle.append(graph.wrap(known[node.value], node.vector))
        else:
            idle.append(_fold(graph, node, args, rising) if args else graph.add(node))

    for name in layout.traces:
        if not _is_zero(idle[outputs[name]]):
            raise CompileError(f"its {name} is not 0 at features that were never active")
    changed = [name for name in layout.vectors if idle[outputs[name]].node.value != f"s.{name}"]
    return {name: _terms(name, graph.nodes, idle[outputs[name]].index, changed) for name in changed}


def _is_zero(symbol: Symbol) -> bool:
    return symbol.node.op == "constant" and symbol.node.value == 0


def _only_rises(name: str, nodes: Sequence[Node], outputs: Mapping[str, int]) -> bool:
    node = nodes[outputs[name]]
    return node.op == "maximum" and any(nodes[arg].value == f"s.{name}" for arg in node.args)


@np.errstate(all="ignore")
def _fold(graph: Graph, node: Node, args: list[Symbol], never_negative: list[str]) -> Symbol:
    """More folding than `Graph` does, whose results are the hashes in results folders and can't change."""
    if node.op == "where" and (args[1].index == args[2].index or all(map(_is_zero, args[1:]))):
        return graph.wrap(0.0, node.vector) if _is_zero(args[1]) else args[1]
    if node.op == "divide" and args[1].node.value == np.inf:
        return graph.wrap(0.0, node.vector)
    if node.op == "maximum" and any(map(_is_zero, args)):
        for arg in args:
            if arg.node.value in never_negative:
                return arg
    if hasattr(np, node.op) and all(arg.node.op == "constant" for arg in args) and node.op != "divide":
        return graph.wrap(float(getattr(np, node.op)(*(arg.node.value for arg in args))), node.vector)
    return graph.apply(node.op, *args)


def _terms(name: str, nodes: Sequence[Node], root: int, changed: list[str]) -> list[str]:
    read = {source.removeprefix("s.") for source in inputs(nodes, [root], vectors_only=True)}
    linear = all(is_linear(nodes[index], nodes) for index in ancestors(nodes, [root]) if nodes[index].vector)
    if not linear or name not in read or read.intersection(changed) != {name}:
        raise CompileError(f"it changes {name} at inactive features by more than a common factor")
    return [name, *sorted(read - {name})]
