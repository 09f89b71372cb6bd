"""Prove from a rule's graph that its mean step is its step on the mean traces."""

from collections.abc import Mapping
from typing import Any

from offpol_agents.engine.graph import tracing
from offpol_agents.engine.graph.symbols import Node
from offpol_agents.rules.base import Rule, layout_of

_NONLINEAR = 2


def _degree(node: Node, degrees: list[int]) -> int:
    """As a polynomial in the traces, from those of the nodes before it."""
    of_args = [degrees[arg] for arg in node.args]
    if node.op in ("multiply", "dot"):
        return sum(of_args)
    if node.op in ("add", "subtract") or (node.op == "divide" and not of_args[1]):
        return max(of_args)
    if node.op == "where" and not of_args[0]:
        return max(of_args)
    return _NONLINEAR if any(of_args) else 0


def is_linear_in_traces(rule: Rule, params: Mapping[str, Any]) -> bool:
    """Traces are all the fields that an episode's start clears. Raises `CompileError` if the rule has no graph."""
    nodes, outputs = tracing.record(rule, params)
    traces, degrees = {f"s.{name}" for name in layout_of(rule).episodic}, list[int]()
    for node in nodes:
        degrees.append(int(node.value in traces) if node.op == "input" else _degree(node, degrees))
    return all(degrees[index] < _NONLINEAR for index in outputs.values())
