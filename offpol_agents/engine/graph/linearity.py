"""Prove that a rule is linear in its traces, so that its expected update is its update at the expected traces."""

from collections.abc import Mapping, Sequence

from offpol_agents.engine.graph import tracing
from offpol_agents.engine.graph.symbols import Node
from offpol_agents.rules.base import Rule, layout_of

_NONLINEAR = 2  # the lowest degree that is not linear; it also stands for anything that is not a polynomial


def is_linear_in_traces(rule: Rule, params: Mapping[str, object]) -> bool:
    """Whether every field of the new state has degree at most 1 in the fields that an episode's start clears.

    Raises:
        CompileError: if the rule can't be traced.
    """
    nodes, outputs = tracing.record(rule, params)
    traces = {f"s.{name}" for name in layout_of(rule).episodic}
    degrees: list[int] = []
    for node in nodes:
        if node.op == "input":
            degrees.append(1 if node.value in traces else 0)
        else:
            degrees.append(_degree(node, [degrees[arg] for arg in node.args]))
    return all(degrees[index] < _NONLINEAR for index in outputs.values())


def _degree(node: Node, operand_degrees: Sequence[int]) -> int:
    """The degree of a node as a polynomial in the traces."""
    if node.op in ("multiply", "dot"):
        return sum(operand_degrees)
    if node.op in ("add", "subtract"):
        return max(operand_degrees)
    if node.op == "divide" and operand_degrees[1] == 0:  # the divisor is free of traces
        return max(operand_degrees)
    if node.op == "where" and operand_degrees[0] == 0:  # the condition is free of traces
        return max(operand_degrees)
    return _NONLINEAR if any(operand_degrees) else 0
