"""Run a user's rule, which is written for one prediction, on a batch of them."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from offpol_agents.engine.graph.tracing import is_elementwise
from offpol_agents.rules import Params, Rule, State, Transition
from offpol_agents.rules.base import FEATURES, Layout, layout_of


@dataclass(frozen=True)
class RowByRow:
    """Applies a rule that can't take a batch to one prediction at a time, on plain vectors and numbers."""

    rule: Rule

    @property
    def layout(self) -> Layout:
        return layout_of(self.rule)

    def __call__(self, s: State, t: Transition, p: Params) -> State:
        layout, batch = self.layout, s.w.shape[:-1]
        vectors = layout.vectors + layout.traces
        states = _rows(s._asdict(), vectors, s.w.shape)
        transitions, params = _rows(t._asdict(), FEATURES, s.w.shape), _rows(vars(p), (), s.w.shape)
        result = layout.state(np.empty(s.w.shape if name in vectors else (*batch, 1)) for name in layout.fields)
        for i in np.ndindex(batch):
            row = self.rule(layout.state(states(i).values()), Transition(**transitions(i)), Params(**params(i)))
            if not layout.holds(row):
                raise ValueError(f"a rule must return a State, as from s._replace(w=...), got {type(row).__name__}")
            for name, target, value in zip(layout.fields, result, row, strict=True):
                if np.size(value) != target[i].size:
                    kind = "a vector like x" if name in vectors else "one number"
                    raise ValueError(f"the rule's {name} must be {kind}, got shape {np.shape(value)}")
                target[i] = value
        return result


def _rows(fields: dict[str, Any], vectors: tuple[str, ...], shape: tuple[int, ...]) -> Callable[[Any], dict[str, Any]]:
    """A function that picks one row of a batch out of every field."""
    full = {
        name: np.broadcast_to(value, shape if name in vectors else (*shape[:-1], 1))
        for name, value in fields.items()
        if not isinstance(value, str)
    }
    return lambda i: fields | {name: a[i].copy() if name in vectors else a[i][0] for name, a in full.items()}


def sample_inputs(rule: Rule, batch: tuple[int, ...], size: int, shared: bool) -> tuple[State, Transition]:
    """Fixed arbitrary inputs, read-only. `shared` gives the wrappers' shapes, with one x for all rows."""
    rng, layout = np.random.default_rng(0), layout_of(rule)

    def draw(*shape: int) -> Any:
        value = rng.uniform(0.1, 0.9, shape)
        value.flags.writeable = False
        return value

    def step_field(name: str) -> Any:
        if name in FEATURES:
            return draw(size) if shared else draw(*batch, size)
        return rng.uniform(0.1, 0.9) if shared and name in ("b", "b_prev", "first") else draw(*batch, 1)

    state = layout.state(draw(*batch, size if layout.is_vector(name) else 1) for name in layout.fields)
    return state, Transition(*map(step_field, Transition._fields))


@np.errstate(all="ignore")
def reads_probabilities(rule: Rule, params: dict[str, Any]) -> bool:
    """Whether a trial step reads π or b, and not only their ratio."""
    read = []

    class Watched(Transition):
        def __getattribute__(self, name: str) -> Any:
            read.append(name)
            return super().__getattribute__(name)

    rule = rule.rule if isinstance(rule, RowByRow) else rule
    state, step = sample_inputs(rule, (), 3, shared=True)
    with contextlib.suppress(Exception):  # a user's rule may need its real features
        rule(state, Watched(*step), Params(**{name: 0.5 if callable(v) else v for name, v in params.items()}))
    return not {"pi", "b", "pi_prev", "b_prev"}.isdisjoint(read)


@np.errstate(all="ignore")
def batchable(rule: Rule, params: dict[str, Any]) -> Rule:
    """The rule itself if it treats the rows of a batch apart. `np.linalg.norm` or `if`, say, would not.

    Trials alone would miss a branch that they never take, and the graph alone an `@` that fails on a batch.
    """
    rows = RowByRow(rule)
    spread = {name: v if isinstance(v, str) else np.full((2, 3, 1), v) for name, v in params.items()}
    trials = [
        (*sample_inputs(rule, (3,), 3, True), Params(**params)),
        (*sample_inputs(rule, (2, 3), 4, False), Params(**spread)),
    ]
    for trial in trials:
        expected = rows(*trial)
        try:
            pairs = list(zip(rule(*trial), expected, strict=True))
            if not all(np.shape(a) == b.shape and np.allclose(a, b, 1e-10, 0, equal_nan=True) for a, b in pairs):
                return rows
        except Exception:
            return rows
    return rule if is_elementwise(rule, params) else rows
