"""Run a user's rule, which is written for one prediction, on a batch of them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from offpol_agents.engine.tracing import is_elementwise
from offpol_agents.rules import Params, Rule, State, Transition
from offpol_agents.rules.base import VECTORS


@dataclass(frozen=True)
class RowByRow:
    """Applies a rule that can't take a batch to one prediction at a time, on plain vectors and numbers."""

    rule: Rule

    def __call__(self, s: State, t: Transition, p: Params) -> State:
        batch = s.w.shape[:-1]

        def spread(fields: dict[str, Any], vectors: tuple[str, ...]) -> Callable[[Any], dict[str, Any]]:
            full = {
                name: np.broadcast_to(value, s.w.shape if name in vectors else (*batch, 1))
                for name, value in fields.items()
                if not isinstance(value, str)
            }
            return lambda i: fields | {name: a[i].copy() if name in vectors else a[i][0] for name, a in full.items()}

        states, transitions, params = (spread(s._asdict(), VECTORS), spread(t._asdict(), VECTORS), spread(vars(p), ()))
        result = State(*(np.empty(s.w.shape if name in VECTORS else (*batch, 1)) for name in State._fields))
        for i in np.ndindex(batch):
            row = self.rule(State(**states(i)), Transition(**transitions(i)), Params(**params(i)))
            if not isinstance(row, State):
                raise ValueError(f"a rule must return a State, as from s._replace(w=...), got {type(row).__name__}")
            for name, target, value in zip(State._fields, result, row, strict=True):
                if np.size(value) != target[i].size:
                    kind = "a vector like x" if name in VECTORS else "one number"
                    raise ValueError(f"the rule's {name} must be {kind}, got shape {np.shape(value)}")
                target[i] = value
        return result


def sample_inputs(batch: tuple[int, ...], size: int, shared: bool) -> tuple[State, Transition]:
    """Fixed arbitrary inputs, read-only. `shared` gives the wrappers' shapes, with one x for all rows."""
    rng = np.random.default_rng(0)

    def draw(name: str) -> Any:
        if shared and name in ("b", "b_prev", "first"):
            return rng.uniform(0.1, 0.9)
        rows = () if shared and name in ("x", "x_next") else batch
        value = rng.uniform(0.1, 0.9, (*rows, size if name in VECTORS else 1))
        value.flags.writeable = False
        return value

    return State(*map(draw, State._fields)), Transition(*map(draw, Transition._fields))


@np.errstate(all="ignore")
def batchable(rule: Rule, params: dict[str, Any]) -> Rule:
    """The rule itself if it treats the rows of a batch apart. `np.linalg.norm` or `if`, say, would not.

    Trials alone would miss a branch that they never take, and the graph alone an `@` that fails on a batch.
    """
    rows = RowByRow(rule)
    spread = {name: v if isinstance(v, str) else np.full((2, 3, 1), v) for name, v in params.items()}
    trials = [(*sample_inputs((3,), 3, True), Params(**params)), (*sample_inputs((2, 3), 4, False), Params(**spread))]
    for trial in trials:
        expected = rows(*trial)
        try:
            pairs = list(zip(rule(*trial), expected, strict=True))
            if not all(np.shape(a) == b.shape and np.allclose(a, b, 1e-10, 0, equal_nan=True) for a, b in pairs):
                return rows
        except Exception:
            return rows
    return rule if is_elementwise(rule, params) else rows
