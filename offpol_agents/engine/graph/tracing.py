"""Record a rule as a graph, and prove which shortcuts are safe for it."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from offpol_agents.engine.graph.simplify import collect_terms, is_linear
from offpol_agents.engine.graph.symbols import COMPILED, CompileError, Graph, Node
from offpol_agents.rules import Params, Rule, Transition
from offpol_agents.rules.base import FEATURES, Layout, layout_of

FOLDED = ("lam", "zeta")  # at 0 the trace vanishes, which earns a kernel of its own
IDLE = {"interest": 0.0, "reward": 0.0, "gamma": 0.0, "gamma_next": 0.0, "rho": 0.0, "pi": 0.0}


class Shortcuts(NamedTuple):
    rotate: bool = False  # vectors are only added, scaled and dotted, so any orthonormal basis will do
    skip: bool = False  # steps outside a prediction's region, and the features seen only there, don't matter


class Body(NamedTuple):
    nodes: tuple[Node, ...]  # inputs are named "s.w", "t.rho", "p.alpha" and so on
    outputs: tuple[tuple[str, int], ...]  # the fields of State that matter, and their new values

    def changes(self, field: str) -> bool:
        return self.nodes[dict(self.outputs)[field]].value != f"s.{field}"


class Program(NamedTuple):
    """A rule as data. Equal programs compute the same thing, whatever source they came from."""

    general: Body
    off_target: Body  # for an action that the target never takes, which on the rooms is most of them
    parameters: tuple[str, ...]
    forgets: bool  # γ_t = 0 wipes the traces, so they need no clearing between episodes
    shortcuts: Shortcuts
    layout: Layout


def record(rule: Rule, params: Mapping[str, Any], **known: float) -> tuple[list[Node], dict[str, int]]:
    """Every node, and the node of each field of the new state. `known` fixes fields of the transition."""
    graph, layout = Graph(), layout_of(rule)

    def symbol(owner: str, name: str) -> Any:
        if owner == "t" and name in known:
            return graph.wrap(known[name])
        if owner == "p" and name in FOLDED and params[name] == 0:
            return graph.wrap(0.0)
        vector = layout.is_vector(name) if owner == "s" else owner == "t" and name in FEATURES
        return graph.add(Node("input", vector, value=f"{owner}.{name}"))

    state = layout.state(symbol("s", name) for name in layout.fields)
    transition = Transition(*(symbol("t", name) for name in Transition._fields))
    symbols = {name: value if isinstance(value, str) else symbol("p", name) for name, value in params.items()}
    try:
        result = rule(state, transition, Params(**symbols))
    except CompileError:
        raise
    except Exception as error:
        raise CompileError(f"it needs real arrays ({type(error).__name__}: {error})") from error
    if not layout.holds(result):
        raise CompileError("it does not return a State")
    return graph.nodes, {name: graph.wrap(value).index for name, value in result._asdict().items()}


def ancestors(nodes: Sequence[Node], roots: Iterable[int]) -> set[int]:
    found = set(roots)
    for index in reversed(range(len(nodes))):
        if index in found:
            found.update(nodes[index].args)
    return found


def inputs(nodes: Sequence[Node], roots: Iterable[int], vectors_only: bool = False) -> set[str]:
    read = (nodes[index] for index in ancestors(nodes, roots))
    return {node.value for node in read if node.op == "input" and (node.vector or not vectors_only)}


def _ignores_exits(rule: Rule, params: Mapping[str, Any], live: Sequence[str]) -> bool:
    """Whether, when γ′ = 0, x′ is at most projected onto the other vectors."""
    nodes, outputs = record(rule, params, gamma_next=0.0)
    if "t.x_next" in inputs(nodes, [outputs[name] for name in live if layout_of(rule).is_vector(name)]):
        return False
    dots = [nodes[i] for i in ancestors(nodes, [outputs[name] for name in live]) if nodes[i].op == "dot"]
    return not any(all("t.x_next" in inputs(nodes, [arg]) for arg in node.args) for node in dots)


def _prune(nodes: Sequence[Node], outputs: Mapping[str, int], live: Sequence[str]) -> Body:
    renumber = {old: new for new, old in enumerate(sorted(ancestors(nodes, [outputs[name] for name in live])))}
    kept = tuple(nodes[old]._replace(args=tuple(renumber[arg] for arg in nodes[old].args)) for old in renumber)
    return Body(kept, tuple((name, renumber[outputs[name]]) for name in live))


def is_elementwise(rule: Rule, params: Mapping[str, Any]) -> bool:
    """Whether the rule does nothing but elementwise arithmetic and dot products, with no branch on a value."""
    try:
        record(rule, params)
    except CompileError:
        return False
    return True


def trace(rule: Rule, params: Mapping[str, Any], wanted: Sequence[str] = ("w",)) -> Program:
    """`params` fixes the text options, such as `correction`, and a λ or ζ of 0. Other numbers are left open."""
    nodes, outputs = record(rule, params)
    for node in nodes:
        if node.op not in COMPILED:
            raise CompileError(f"it calls {node.op}")
    layout, live = layout_of(rule), list(wanted)
    for _ in layout.fields:
        read = inputs(nodes, [outputs[name] for name in live])
        live = [name for name in layout.fields if name in live or f"s.{name}" in read]
    bodies = [_prune(nodes, outputs, live), _prune(*record(rule, params, pi=0.0, rho=0.0), live)]
    rotate = all(is_linear(node, body.nodes) for body in bodies for node in body.nodes if node.vector)
    if rotate:
        bodies = [_prune(*collect_terms(body.nodes, dict(body.outputs)), live) for body in bodies]

    cut, after_cut = record(rule, params, gamma=0.0)
    forgets = not inputs(cut, [after_cut[name] for name in live]) & {f"s.{name}" for name in layout.episodic}
    idle = _prune(*record(rule, params, **IDLE), live)
    rests = not any(idle.changes(name) for name in live if name not in layout.episodic)
    skip = forgets and rests and _ignores_exits(rule, params, live)
    parameters = tuple(name for name, value in params.items() if not isinstance(value, str))
    return Program(bodies[0], bodies[1], parameters, forgets, Shortcuts(rotate, skip), layout)
