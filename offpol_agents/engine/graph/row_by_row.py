"""Run a user's rule on a batch of predictions, and probe what it does by calling it on sample inputs.

A rule is written for one prediction. Most rules also work on a batch, by NumPy's broadcasting. The others are wrapped
in `RowByRow`, which loops over the batch.
"""

import contextlib
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from offpol_agents.engine.graph.tracing import is_elementwise
from offpol_agents.rules import Params, Rule, State, Transition
from offpol_agents.rules.base import FEATURES, Layout, layout_of
from offpol_gym.checks import Array

Shape = tuple[int, ...]

_SHARED_SCALARS = ("b", "b_prev", "first")  # the fields of a transition that don't depend on the prediction
_PROBABILITIES = frozenset({"pi", "b", "pi_prev", "b_prev"})


@dataclass(frozen=True)
class RowByRow:
    """A rule that takes a batch by calling `rule` once for each row, on plain vectors and numbers."""

    rule: Rule

    @property
    def layout(self) -> Layout:
        return layout_of(self.rule)

    def __call__(self, s: State, t: Transition, p: Params) -> State:
        layout = self.layout
        shape = s.w.shape
        batch_shape = shape[:-1]
        vectors = layout.vectors + layout.traces
        state_at = _row_getter(s._asdict(), vectors, shape)
        transition_at = _row_getter(t._asdict(), FEATURES, shape)
        params_at = _row_getter(vars(p), (), shape)
        result = layout.state(np.empty(shape if name in vectors else (*batch_shape, 1)) for name in layout.fields)
        for i in np.ndindex(batch_shape):
            row = self.rule(layout.state(state_at(i).values()), Transition(**transition_at(i)), Params(**params_at(i)))
            if not layout.is_state(row):
                raise ValueError(f"a rule must return a State, as from s._replace(w=...), got {type(row).__name__}")
            for name, target, value in zip(layout.fields, result, row, strict=True):
                if np.size(value) != target[i].size:
                    kind = "a vector like x" if name in vectors else "one number"
                    raise ValueError(f"the rule's {name} must be {kind}, got shape {np.shape(value)}")
                target[i] = value
        return result


def _row_getter(fields: dict[str, Any], vectors: Collection[str], shape: Shape) -> Callable[[Shape], dict[str, Any]]:
    """Make a function from an index into the batch to that row of every field.

    Args:
        fields: arrays and numbers that broadcast to the batch, and text options, which all rows share.
        vectors: the names of the fields that are vectors. The others are scalars.
        shape: the shape of a batch of vectors.
    """
    arrays = {
        name: np.broadcast_to(value, shape if name in vectors else (*shape[:-1], 1))
        for name, value in fields.items()
        if not isinstance(value, str)
    }

    def row(index: Shape) -> dict[str, Any]:
        return fields | {name: a[index].copy() if name in vectors else a[index][0] for name, a in arrays.items()}

    return row


def sample_inputs(rule: Rule, batch: Shape, size: int, shared: bool) -> tuple[State, Transition]:
    """Make an arbitrary, read-only state and transition for a rule.

    They are the same on every call, and must stay so: a rule with no graph is hashed by its result on them.

    Args:
        rule: the rule, whose layout gives the fields of the state.
        batch: the shape of the batch.
        size: the number of features.
        shared: whether all rows share x, x′ and the behavior's probabilities, as in a wrapper. In a sweep they don't.
    """
    rng = np.random.default_rng(0)
    layout = layout_of(rule)

    def draw(*shape: int) -> Array:
        value = rng.uniform(0.1, 0.9, shape)
        value.flags.writeable = False
        return value

    def transition_field(name: str) -> Array | float:
        if name in FEATURES:
            return draw(size) if shared else draw(*batch, size)
        if shared and name in _SHARED_SCALARS:
            return rng.uniform(0.1, 0.9)
        return draw(*batch, 1)

    state = layout.state(draw(*batch, size if layout.is_vector(name) else 1) for name in layout.fields)
    return state, Transition(*map(transition_field, Transition._fields))


@np.errstate(all="ignore")
def reads_probabilities(rule: Rule, params: Mapping[str, object]) -> bool:
    """Whether the rule, on one sample step, reads π or b themselves and not only their ratio ρ."""
    accessed = set()

    class RecordingTransition(Transition):
        def __getattribute__(self, name: str) -> object:
            accessed.add(name)
            return super().__getattribute__(name)

    if isinstance(rule, RowByRow):
        rule = rule.rule
    state, transition = sample_inputs(rule, (), 3, shared=True)
    numbers = {name: 0.5 if callable(value) else value for name, value in params.items()}
    with contextlib.suppress(Exception):  # a user's rule may work only on its real features
        rule(state, RecordingTransition(*transition), Params(**numbers))
    return not _PROBABILITIES.isdisjoint(accessed)


@np.errstate(all="ignore")
def batchable(rule: Rule, params: Mapping[str, float | str]) -> Rule:
    """Return the rule itself if it treats the rows of a batch independently, and otherwise wrap it in `RowByRow`.

    A rule that calls `np.linalg.norm` or uses `if`, for instance, needs the wrapping. There are two checks, because
    sample inputs would miss a branch that they never take, and tracing would miss an `@` that fails on a batch.
    """
    row_by_row = RowByRow(rule)
    batched_params = {name: v if isinstance(v, str) else np.full((2, 3, 1), v) for name, v in params.items()}
    as_in_wrapper = (*sample_inputs(rule, (3,), 3, shared=True), Params(**params))
    as_in_sweep = (*sample_inputs(rule, (2, 3), 4, shared=False), Params(**batched_params))
    for arguments in (as_in_wrapper, as_in_sweep):
        expected = row_by_row(*arguments)
        try:
            if not _states_agree(rule(*arguments), expected):
                return row_by_row
        except Exception:
            return row_by_row
    return rule if is_elementwise(rule, params) else row_by_row


def _states_agree(actual: State, expected: State) -> bool:
    return all(
        np.shape(a) == b.shape and np.allclose(a, b, rtol=1e-10, atol=0, equal_nan=True)
        for a, b in zip(actual, expected, strict=True)
    )
