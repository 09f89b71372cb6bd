"""A learner's expected update on a tabular task: its own rule, run on every transition at once and averaged.

The traces are replaced by their means, which is exact if the rule is linear in them.
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from offpol_agents.core.linear_model import LinearModel
from offpol_agents.core.task_transitions import augmented_chain
from offpol_agents.engine.graph.linearity import is_linear_in_traces
from offpol_agents.engine.graph.row_by_row import RowByRow
from offpol_agents.engine.graph.symbols import CompileError
from offpol_agents.rules.base import DIVERGED_NORM, Params, Rule, layout_of
from offpol_agents.system import memory_limit
from offpol_gym import checks
from offpol_gym.checks import Array
from offpol_gym.tabular import tables
from offpol_gym.tabular.task import TabularTask

Fields = dict[str, Array]  # some fields of one prediction's state, by name
_TRACE_TOLERANCE = 1e-13  # the mean traces have converged when their relative change is this small
_MAX_ITERATIONS = 100_000


class Update(NamedTuple):
    """A learner's expected update.

    Attributes:
        w: the (K, d) expected change in the weights.
        h: the (K, d) expected change in the secondary weights.
    """

    w: Array
    h: Array


@np.errstate(all="ignore")
def update(model: LinearModel, task: TabularTask, w: ArrayLike | None, h: ArrayLike | None) -> Update:
    """The expected update under the stationary distribution, as `Learner.expected_update` describes it."""
    rule = _checked_rule(model)
    params = _params(model)
    fields_by_prediction = _persistent_fields(model, {"w": w, "h": h})
    expected_rules = _cached_expected_rules(rule, task, tuple(vars(params).items()))
    changes = [
        expected_rule.stationary_step(fields, params)
        for expected_rule, fields in zip(expected_rules, fields_by_prediction, strict=True)
    ]
    return Update(w=np.array([change["w"] for change in changes]), h=np.array([change["h"] for change in changes]))


@np.errstate(all="ignore")
def history(model: LinearModel, task: TabularTask, steps: int, every: int) -> Array:
    """The weights under repeated expected updates from a reset, as `Learner.expected_history` describes them."""
    rule = _checked_rule(model)
    weights = empty_history(model.problem.require_shape(), steps, every)
    for k, fields in enumerate(_persistent_fields(model, {})):
        expected_rule = _ExpectedRule(rule, task, k)
        distribution = expected_rule.chain.start
        weights[0, k] = fields["w"][0]
        for step in range(int(steps)):
            changes, distribution = expected_rule.step(fields, distribution, _params(model, step))
            fields = {name: value + changes[name] for name, value in fields.items()}
            if not np.linalg.norm(fields["w"]) <= DIVERGED_NORM:
                break
            if (step + 1) % every == 0:
                weights[(step + 1) // int(every), k] = fields["w"][0]
    return weights


def empty_history(shape: tuple[int, int], steps: int, every: int) -> Array:
    """Allocate a (steps // every + 1, K, d) history of weights. It starts infinite, which stands for diverged."""
    length = checks.integer("steps", steps) // checks.integer("every", every, 1) + 1
    count, size = shape
    memory_limit.require(8 * length * count * size, f"a history of {length:,} sets of weights", "Raise every=")
    return np.full((length, count, size), np.inf)


class _ExpectedRule:
    """A rule averaged over the transitions of prediction k. It keeps the mean traces in each augmented state."""

    def __init__(self, rule: Rule, task: TabularTask, k: int) -> None:
        self._rule = rule
        self._layout = layout_of(rule)
        self.chain = augmented_chain(task, k)
        self._mean_traces: Fields = {}
        for name in self._layout.episodic:
            width = task.features.shape[1] if self._layout.is_vector(name) else 1
            self._mean_traces[name] = np.zeros((len(self.chain.start), width))

    def step(self, fields: Fields, distribution: Array, params: Params) -> tuple[Fields, Array]:
        """Take one expected step, which advances the mean traces.

        Args:
            fields: the weights and the other persistent fields. They are not changed.
            distribution: over the augmented states.
            params: the rule's.

        Returns:
            The expected change in each of `fields`, and the distribution one step later.
        """
        chain = self.chain
        old_fields = fields | {name: mean[chain.sources] for name, mean in self._mean_traces.items()}
        old_state = self._layout.state(old_fields[name] for name in self._layout.fields)
        new_state = self._rule(old_state, chain.transitions, params)

        probs = (distribution[chain.sources] * chain.probs)[:, None]
        changes = {name: (probs * (getattr(new_state, name) - value)).sum(0) for name, value in fields.items()}
        inflow = chain.destinations @ probs
        normalizer = 1 / np.where(inflow > 0, inflow, 1.0)
        self._mean_traces = {
            name: normalizer * (chain.destinations @ (probs * getattr(new_state, name))) for name in self._mean_traces
        }
        termination_prob = max(0.0, 1 - inflow.sum())
        return changes, inflow[:, 0] + termination_prob * chain.start

    def stationary_step(self, fields: Fields, params: Params) -> Fields:
        """The expected change in `fields`, once the mean traces have converged with those fields fixed."""
        for _ in range(_MAX_ITERATIONS):
            old_traces = self._mean_traces
            changes, _ = self.step(fields, self.chain.stationary, params)
            if all(_has_converged(z, old_traces[name]) for name, z in self._mean_traces.items()):
                return changes
            if not all(np.isfinite(z).all() for z in self._mean_traces.values()):
                break
        self._mean_traces = {name: np.zeros_like(z) for name, z in self._mean_traces.items()}
        raise ValueError("the means of this learner's traces do not converge; lower lam, beta or the discount")


def _has_converged(z: Array, old_z: Array) -> bool:
    return bool((abs(z - old_z) <= _TRACE_TOLERANCE * abs(z).max(0)).all())


@functools.lru_cache(maxsize=1)
def _cached_expected_rules(
    rule: Rule, task: TabularTask, params: tuple[tuple[str, object], ...]
) -> list[_ExpectedRule]:
    """One for each prediction. A plot asks at many weights, and with this cache the traces converge only once.

    `params` is only a part of the cache's key.
    """
    return [_ExpectedRule(rule, task, k) for k in range(task.num_predictions)]


def _checked_rule(model: LinearModel) -> Rule:
    """The model's rule, or an error if averaging it would not give the true expected update."""
    method = model.method
    prefix = f"{method.name} has no expected update here"
    if model.problem.no_fixed_point:
        raise ValueError(f"{prefix}: {model.problem.no_fixed_point}")
    if method.least_squares or method.needs_log:
        raise ValueError(f"{prefix}: it does not update after each transition. task.matrices() gives its A and b")
    if any(callable(value) for name, value in model.params.items() if name != "alpha"):
        raise ValueError(f"{prefix}: only alpha may be a function")
    rule = method.rule.rule if isinstance(method.rule, RowByRow) else method.rule
    try:
        is_linear = is_linear_in_traces(rule, model.params)
    except CompileError as reason:
        raise ValueError(f"{prefix}: {reason}") from None
    if not is_linear:
        raise ValueError(f"{prefix}: its step is not linear in its traces. Average weight_history() over seeds")
    return rule


def _params(model: LinearModel, steps_ahead: int = 0) -> Params:
    """The rule's parameters, with a scheduled α as it will be after so many more steps."""
    if model.stepper.scheduled:
        return Params(**model.params | {"alpha": model.stepper.alpha(model.steps + steps_ahead)})
    return Params(**model.params)


def _persistent_fields(model: LinearModel, overrides: dict[str, ArrayLike | None]) -> list[Fields]:
    """Each prediction's weights and other persistent fields, as single rows. They are the model's unless overridden."""
    store = model.store
    count, size = model.problem.require_shape()
    fields = {name: np.zeros((count, size)) for name in store.layout.vectors}
    fields |= {name: np.zeros((count, 1)) for name in store.layout.numbers}
    fields |= {name: store.read(name).T.copy() for name in store.tables}
    for name, value in overrides.items():
        if value is not None:
            fields[name] = tables.weight_table(name, value, (count, size))
    if not all(np.isfinite(rows).all() for rows in fields.values()):
        raise ValueError(f"{model.method.name} has diverged, so it has no expected update; make a new learner")
    return [{name: rows[k : k + 1] for name, rows in fields.items()} for k in range(count)]
