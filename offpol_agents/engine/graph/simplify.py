"""Rewrite a graph to do less work on vectors, where an operation costs one instruction a feature."""

from collections.abc import Mapping, Sequence

from offpol_agents.engine.graph.symbols import Graph, Node, Symbol

Combination = dict[int, Symbol]  # a vector as Σ coefficient · stored vector, keyed by the latter's node


def is_linear(node: Node, nodes: Sequence[Node]) -> bool:
    """Whether a vector node is only a sum or a multiple of other vectors."""
    kinds = [nodes[arg].vector for arg in node.args]
    allowed = {
        "add": [[True, True]],
        "subtract": [[True, True]],
        "multiply": [[True, False], [False, True]],
        "divide": [[True, False]],
        "where": [[False, True, True]],
    }
    return node.op == "input" or (node.op == "constant" and node.value == 0) or kinds in allowed.get(node.op, [])


def collect_terms(nodes: Sequence[Node], outputs: Mapping[str, int]) -> tuple[list[Node], dict[str, int]]:
    """For a graph whose vectors are all linear: work on coefficients, and form only the outputs.

    w + α(δz − cx′) becomes w + (αδ)z − (αc)x′, and a midpoint that is only dotted is never formed.
    """
    graph = Graph()
    zero, one = graph.wrap(0.0), graph.wrap(1.0)
    scalars: dict[int, Symbol] = {}
    vectors: dict[int, Combination] = {}
    formed: dict[int, Symbol] = {}

    def dot(left: Combination, right: Combination) -> Symbol:
        pairs = [(a * b, sorted((i, j))) for i, a in left.items() for j, b in right.items()]
        return sum((c * graph.apply("dot", Symbol(graph, i), Symbol(graph, j)) for c, (i, j) in pairs), zero)

    for index, node in enumerate(nodes):
        if node.op == "dot":
            scalars[index] = dot(*(vectors[arg] for arg in node.args))
        elif not node.vector:
            scalars[index] = graph.apply(node.op, *map(scalars.get, node.args)) if node.args else graph.add(node)
        elif node.op == "input":
            vectors[index] = {graph.add(node).index: one}
        else:
            bases = dict.fromkeys(base for arg in node.args for base in vectors.get(arg, ()))
            operands = {
                base: [scalars[a] if a in scalars else vectors[a].get(base, zero) for a in node.args] for base in bases
            }
            vectors[index] = {base: graph.apply(node.op, *args) for base, args in operands.items()}
        if node.vector and index in outputs.values():
            terms = [c * Symbol(graph, base) for base, c in vectors[index].items()]
            formed[index] = sum(terms, graph.wrap(0.0, vector=True))
            if len(terms) > 1:
                vectors[index] = {formed[index].index: one}
    return graph.nodes, {name: (formed | scalars)[index].index for name, index in outputs.items()}
