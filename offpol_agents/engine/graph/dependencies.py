"""Dependency analysis: which nodes and inputs of a computation graph some results are computed from."""

from collections.abc import Iterable, Sequence

from offpol_agents.engine.graph.symbols import Node


def ancestors(nodes: Sequence[Node], roots: Iterable[int]) -> set[int]:
    """The indices of the nodes that the `roots` depend on, including the roots themselves."""
    reached = set(roots)
    for index in reversed(range(len(nodes))):
        if index in reached:
            reached.update(nodes[index].args)
    return reached


def input_names(nodes: Sequence[Node], roots: Iterable[int], vectors_only: bool = False) -> set[str]:
    """The names, such as "s.w", of the inputs that the `roots` depend on."""
    reached = (nodes[index] for index in ancestors(nodes, roots))
    return {node.value for node in reached if node.op == "input" and (node.vector or not vectors_only)}
