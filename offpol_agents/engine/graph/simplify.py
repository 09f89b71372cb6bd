"""Algebraic simplification: move work from vectors, which cost one instruction for each feature, to scalars."""

from collections.abc import Mapping, Sequence

from offpol_agents.engine.graph.symbols import Graph, Node, Symbol

# A vector as Σ coefficient · base vector. It maps the index of each base vector's node to its scalar coefficient.
LinearCombination = dict[int, Symbol]

_VECTOR = True
_SCALAR = False
# The kinds of operands for which an operation is linear in its vectors.
_LINEAR_SIGNATURES: dict[str, list[tuple[bool, ...]]] = {
    "add": [(_VECTOR, _VECTOR)],
    "subtract": [(_VECTOR, _VECTOR)],
    "multiply": [(_VECTOR, _SCALAR), (_SCALAR, _VECTOR)],
    "divide": [(_VECTOR, _SCALAR)],
    "where": [(_SCALAR, _VECTOR, _VECTOR)],
}


def is_linear(node: Node, nodes: Sequence[Node]) -> bool:
    """Whether a vector node of the graph `nodes` is an input, zero, or a linear combination of its vector operands."""
    if node.op == "input":
        return True
    if node.op == "constant":
        return node.value == 0
    signature = tuple(nodes[arg].vector for arg in node.args)
    return signature in _LINEAR_SIGNATURES.get(node.op, [])


def collect_terms(nodes: Sequence[Node], outputs: Mapping[str, int]) -> tuple[list[Node], dict[str, int]]:
    """Rewrite a graph so that it computes with the coefficients of vectors, and forms only the output vectors.

    For example, w + α(δz − cx′) becomes w + (αδ)z − (αc)x′, and a midpoint that is only dotted is never formed.

    Args:
        nodes: a graph in which every vector node `is_linear`.
        outputs: for each field of the new state, the index of its node.

    Returns:
        The same two things for the new graph.
    """
    graph = Graph()
    zero = graph.as_symbol(0.0)
    one = graph.as_symbol(1.0)
    # All three are keyed by the index in the old graph.
    scalars: dict[int, Symbol] = {}
    combinations: dict[int, LinearCombination] = {}
    output_vectors: dict[int, Symbol] = {}

    def expand_dot(left: LinearCombination, right: LinearCombination) -> Symbol:
        # Sorting makes u·v and v·u the same node.
        terms = [(a * b, sorted((i, j))) for i, a in left.items() for j, b in right.items()]
        total = zero
        for coefficient, (i, j) in terms:
            total = total + coefficient * graph.apply("dot", Symbol(graph, i), Symbol(graph, j))
        return total

    def apply_to_coefficients(node: Node) -> LinearCombination:
        bases = dict.fromkeys(base for arg in node.args for base in combinations.get(arg, ()))
        result = {}
        for base in bases:
            operands = [scalars[arg] if arg in scalars else combinations[arg].get(base, zero) for arg in node.args]
            result[base] = graph.apply(node.op, *operands)
        return result

    for index, node in enumerate(nodes):
        if node.op == "dot":
            left, right = node.args
            scalars[index] = expand_dot(combinations[left], combinations[right])
        elif not node.vector and node.args:
            scalars[index] = graph.apply(node.op, *(scalars[arg] for arg in node.args))
        elif not node.vector:
            scalars[index] = graph.add(node)
        elif node.op == "input":
            combinations[index] = {graph.add(node).index: one}
        else:
            combinations[index] = apply_to_coefficients(node)

        if node.vector and index in outputs.values():
            terms = [coefficient * Symbol(graph, base) for base, coefficient in combinations[index].items()]
            output_vectors[index] = sum(terms, graph.as_symbol(0.0, vector=True))
            if len(terms) > 1:  # now that the sum exists, later nodes use it as a base vector
                combinations[index] = {output_vectors[index].index: one}

    results = output_vectors | scalars
    return graph.nodes, {name: results[index].index for name, index in outputs.items()}
