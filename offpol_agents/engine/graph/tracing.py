"""Trace an update rule into a `Program`: its optimized computation graphs, and which shortcuts are safe for it.

A graph's inputs are named after the rule's arguments: "s.w" is a field of the state, "t.rho" a field of the
transition and "p.alpha" a parameter.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from offpol_agents.engine.graph.dependencies import ancestors, input_names
from offpol_agents.engine.graph.simplify import collect_terms, is_linear
from offpol_agents.engine.graph.symbols import COMPILABLE_OPS, CompileError, Graph, Node, Symbol
from offpol_agents.rules import Params, Rule, Transition
from offpol_agents.rules.base import FEATURES, Layout, layout_of

# These parameters are folded into the graph when they are 0. The trace then vanishes, and the kernel is much smaller.
FOLDED_AT_ZERO = ("lam", "zeta")

# A step outside a prediction's region of interest.
_IDLE_STEP = {"interest": 0.0, "reward": 0.0, "gamma": 0.0, "gamma_next": 0.0, "rho": 0.0, "pi": 0.0}


class Shortcuts(NamedTuple):
    """The optimizations that a sweep may apply to a rule without changing its results.

    Attributes:
        rotate: the rule only adds, scales and dots vectors, so it may run in any orthonormal basis.
        skip: steps outside a prediction's region of interest have no effect, and nor have the features that are
            seen only there, so both may be left out.
    """

    rotate: bool = False
    skip: bool = False


class Body(NamedTuple):
    """The computation graph of one update, without dead code. Its repr is hashed into results folders.

    Attributes:
        nodes: the operations, each after its operands.
        outputs: for each live field of the state, its name and the index of the node with its new value.
    """

    nodes: tuple[Node, ...]
    outputs: tuple[tuple[str, int], ...]

    def changes(self, field: str) -> bool:
        """Whether the update gives this live field anything but its old value."""
        return self.nodes[dict(self.outputs)[field]].value != f"s.{field}"


class Program(NamedTuple):
    """A traced rule, ready to compile. Equal programs compute the same thing, so a program is its kernel's cache key.

    Attributes:
        general: the update for any transition.
        off_target: the update specialized to π = ρ = 0, that is, to an action that the target policy never takes.
            On the Four Rooms tasks most actions are such.
        parameters: the names of the numeric parameters, in the order in which a kernel takes them.
        clears_traces: whether γ_t = 0 wipes the traces, so that a kernel need not reset them between episodes.
        shortcuts: the optimizations that are safe.
        layout: the fields of the rule's state.
    """

    general: Body
    off_target: Body
    parameters: tuple[str, ...]
    clears_traces: bool
    shortcuts: Shortcuts
    layout: Layout


def trace(rule: Rule, params: Mapping[str, object], wanted: Sequence[str] = ("w",)) -> Program:
    """Trace a rule, optimize its graphs and prove which shortcuts are safe.

    Args:
        rule: the update rule.
        params: its parameters. Text options, such as `correction`, and a λ or ζ of 0 are built into the program.
            All other numbers remain inputs, so their values don't matter.
        wanted: the fields of the state that the caller reads. Whatever they don't depend on is removed.

    Raises:
        CompileError: if the rule can't be compiled.
    """
    nodes, outputs = record(rule, params)
    for node in nodes:
        if node.op not in COMPILABLE_OPS:
            raise CompileError(f"it calls {node.op}")
    layout = layout_of(rule)
    live = _live_fields(nodes, outputs, layout, wanted)
    general = _remove_dead_code(nodes, outputs, live)
    off_target = _remove_dead_code(*record(rule, params, pi=0.0, rho=0.0), live)

    rotate = _has_only_linear_vectors(general) and _has_only_linear_vectors(off_target)
    if rotate:
        general = _remove_dead_code(*collect_terms(general.nodes, dict(general.outputs)), live)
        off_target = _remove_dead_code(*collect_terms(off_target.nodes, dict(off_target.outputs)), live)

    clears_traces = _zero_discount_clears_traces(rule, params, live)
    unchanged_when_idle = _idle_step_changes_only_traces(rule, params, live)
    skip = clears_traces and unchanged_when_idle and _ignores_terminal_features(rule, params, live)
    parameters = tuple(name for name, value in params.items() if not isinstance(value, str))
    return Program(general, off_target, parameters, clears_traces, Shortcuts(rotate, skip), layout)


def record(rule: Rule, params: Mapping[str, object], **constants: float) -> tuple[list[Node], dict[str, int]]:
    """Call a rule once on symbols, and return its raw computation graph.

    Args:
        rule: the update rule.
        params: its parameters, as for `trace`.
        **constants: fields of the transition to fix, which specializes the graph.

    Returns:
        All nodes, dead ones included, and for each field of the new state the index of its node.

    Raises:
        CompileError: if the rule does not work on symbols.
    """
    graph = Graph()
    layout = layout_of(rule)

    def state_input(name: str) -> Symbol:
        return graph.add(Node("input", layout.is_vector(name), value=f"s.{name}"))

    def transition_input(name: str) -> Symbol:
        if name in constants:
            return graph.as_symbol(constants[name])
        return graph.add(Node("input", name in FEATURES, value=f"t.{name}"))

    def parameter_input(name: str, value: object) -> Symbol | str:
        if isinstance(value, str):
            return value
        if name in FOLDED_AT_ZERO and value == 0:
            return graph.as_symbol(0.0)
        return graph.add(Node("input", False, value=f"p.{name}"))

    state = layout.state(map(state_input, layout.fields))
    transition = Transition(*map(transition_input, Transition._fields))
    parameters = {name: parameter_input(name, value) for name, value in params.items()}
    try:
        new_state = rule(state, transition, Params(**parameters))
    except CompileError:
        raise
    except Exception as error:
        raise CompileError(f"it needs real arrays ({type(error).__name__}: {error})") from error
    if not layout.is_state(new_state):
        raise CompileError("it does not return a State")
    outputs = {name: graph.as_symbol(value).index for name, value in new_state._asdict().items()}
    return graph.nodes, outputs


def is_elementwise(rule: Rule, params: Mapping[str, object]) -> bool:
    """Whether the rule does nothing but elementwise arithmetic and dot products, with no branch on a value."""
    try:
        record(rule, params)
    except CompileError:
        return False
    return True


def _live_fields(nodes: Sequence[Node], outputs: Mapping[str, int], layout: Layout, wanted: Sequence[str]) -> list[str]:
    """Liveness analysis: the `wanted` fields, and all those that influence them after any number of steps."""
    live = list(wanted)
    for _ in layout.fields:  # each pass adds a field, until none is left to add
        read = input_names(nodes, [outputs[name] for name in live])
        live = [name for name in layout.fields if name in live or f"s.{name}" in read]
    return live


def _remove_dead_code(nodes: Sequence[Node], outputs: Mapping[str, int], live: Sequence[str]) -> Body:
    """Keep only the nodes that the `live` fields depend on, in their order."""
    needed = sorted(ancestors(nodes, [outputs[name] for name in live]))
    new_index = {old: new for new, old in enumerate(needed)}
    kept = tuple(nodes[old]._replace(args=tuple(new_index[arg] for arg in nodes[old].args)) for old in needed)
    return Body(kept, tuple((name, new_index[outputs[name]]) for name in live))


def _has_only_linear_vectors(body: Body) -> bool:
    return all(is_linear(node, body.nodes) for node in body.nodes if node.vector)


def _zero_discount_clears_traces(rule: Rule, params: Mapping[str, object], live: Sequence[str]) -> bool:
    """Whether, when γ_t = 0, the new state is independent of the old traces and the other episodic fields."""
    nodes, outputs = record(rule, params, gamma=0.0)
    read = input_names(nodes, [outputs[name] for name in live])
    return read.isdisjoint(f"s.{name}" for name in layout_of(rule).episodic)


def _idle_step_changes_only_traces(rule: Rule, params: Mapping[str, object], live: Sequence[str]) -> bool:
    """Whether a step outside the region of interest leaves alone every field that lasts between episodes."""
    body = _remove_dead_code(*record(rule, params, **_IDLE_STEP), live)
    episodic = layout_of(rule).episodic
    return not any(body.changes(name) for name in live if name not in episodic)


def _ignores_terminal_features(rule: Rule, params: Mapping[str, object], live: Sequence[str]) -> bool:
    """Whether, when γ′ = 0, x′ is at most projected onto the other vectors, and so need not be in their span."""
    nodes, outputs = record(rule, params, gamma_next=0.0)
    layout = layout_of(rule)
    if "t.x_next" in input_names(nodes, [outputs[name] for name in live if layout.is_vector(name)]):
        return False
    needed = ancestors(nodes, [outputs[name] for name in live])
    dots = [nodes[index] for index in needed if nodes[index].op == "dot"]
    return not any(all("t.x_next" in input_names(nodes, [arg]) for arg in dot.args) for dot in dots)
