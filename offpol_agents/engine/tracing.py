"""Record a rule as a graph, and prove which shortcuts are safe for it."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from offpol_agents.engine.symbols import CompileError, Graph, Node
from offpol_agents.rules import Params, Rule, State, Transition
from offpol_agents.rules.base import VECTORS

TRACES = State._fields[2:]
IDLE = {"interest": 0.0, "reward": 0.0, "gamma": 0.0, "gamma_next": 0.0, "rho": 0.0, "pi": 0.0}


class Shortcuts(NamedTuple):
    rotate: bool = False  # vectors are only added, scaled and dotted, so any orthonormal basis will do
    skip: bool = False  # steps outside a prediction's region, and the features seen only there, don't matter


class Program(NamedTuple):
    """A rule as data. Equal programs compute the same thing, whatever source they came from."""

    nodes: tuple[Node, ...]  # inputs are named "s.w", "t.rho", "p.alpha" and so on
    outputs: tuple[tuple[str, int], ...]  # the fields of State that matter, and their new values
    forgets: bool  # γ_t = 0 wipes the traces, so they need no clearing between episodes
    shortcuts: Shortcuts

    @property
    def parameters(self) -> list[str]:
        return [node.value[2:] for node in self.nodes if node.op == "input" and node.value.startswith("p.")]


def _record(rule: Rule, params: Mapping[str, Any], **known: float) -> tuple[list[Node], dict[str, int]]:
    graph = Graph()

    def symbol(owner: str, name: str) -> Any:
        if owner == "t" and name in known:
            return graph.wrap(known[name])
        return graph.add(Node("input", owner != "p" and name in VECTORS, value=f"{owner}.{name}"))

    state = State(*(symbol("s", name) for name in State._fields))
    transition = Transition(*(symbol("t", name) for name in Transition._fields))
    symbols = {name: value if isinstance(value, str) else symbol("p", name) for name, value in params.items()}
    try:
        result = rule(state, transition, Params(**symbols))
    except CompileError:
        raise
    except Exception as error:
        raise CompileError(f"it needs real arrays ({type(error).__name__}: {error})") from error
    return graph.nodes, {name: graph.wrap(value).index for name, value in result._asdict().items()}


def _ancestors(nodes: Sequence[Node], roots: Iterable[int]) -> set[int]:
    found = set(roots)
    for index in reversed(range(len(nodes))):
        if index in found:
            found.update(nodes[index].args)
    return found


def _inputs(nodes: Sequence[Node], roots: Iterable[int]) -> set[str]:
    return {nodes[index].value for index in _ancestors(nodes, roots) if nodes[index].op == "input"}


def _is_linear(node: Node, nodes: Sequence[Node]) -> bool:
    kinds = [nodes[arg].vector for arg in node.args]
    allowed = {
        "add": [[True, True]],
        "subtract": [[True, True]],
        "multiply": [[True, False], [False, True]],
        "divide": [[True, False]],
        "where": [[False, True, True]],
    }
    return node.op == "input" or (node.op == "constant" and node.value == 0) or kinds in allowed.get(node.op, [])


def _ignores_exits(rule: Rule, params: Mapping[str, Any], live: Sequence[str]) -> bool:
    """Whether, when γ′ = 0, x′ is at most projected onto the other vectors."""
    nodes, outputs = _record(rule, params, gamma_next=0.0)
    if "t.x_next" in _inputs(nodes, [outputs[name] for name in live if name in VECTORS]):
        return False
    dots = [nodes[i] for i in _ancestors(nodes, [outputs[name] for name in live]) if nodes[i].op == "dot"]
    return not any(all("t.x_next" in _inputs(nodes, [arg]) for arg in node.args) for node in dots)


def trace(rule: Rule, params: Mapping[str, Any], wanted: Sequence[str] = ("w",)) -> Program:
    """`params` fixes the text options, such as `correction`; its numbers are left open."""
    nodes, outputs = _record(rule, params)
    live = list(wanted)
    for _ in State._fields:
        read = _inputs(nodes, [outputs[name] for name in live])
        live = [name for name in State._fields if name in live or f"s.{name}" in read]
    renumber = {old: new for new, old in enumerate(sorted(_ancestors(nodes, [outputs[name] for name in live])))}
    kept = tuple(nodes[old]._replace(args=tuple(renumber[arg] for arg in nodes[old].args)) for old in renumber)

    cut, after_cut = _record(rule, params, gamma=0.0)
    forgets = not _inputs(cut, [after_cut[name] for name in live]) & {f"s.{name}" for name in TRACES}
    idle, after_idle = _record(rule, params, **IDLE)
    rests = all(idle[after_idle[name]].value == f"s.{name}" for name in live if name not in TRACES)
    rotate = all(_is_linear(node, kept) for node in kept if node.vector)
    skip = forgets and rests and _ignores_exits(rule, params, live)
    return Program(kept, tuple((name, renumber[outputs[name]]) for name in live), forgets, Shortcuts(rotate, skip))
