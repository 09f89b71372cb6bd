"""The one place that turns a policy over `Discrete` actions, in any form that a user may give, into a common form.

There are two stages. `declared` checks what it can when a `Prediction` is made. `bind` finishes once an env or a log
says what the actions and the observations are, and leaves one of these:

| Common form | From |
| --- | --- |
| a vector of probabilities | probabilities, an action, a dict or a series by action |
| `Batched` | itself, a classifier, a table or a dict by state |
| a function, whose results go through `Numbering.probabilities` | itself |
| `Columns` | itself |
"""

import functools
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from offpol_gym import checks
from offpol_gym.checks import Array
from offpol_gym.distributions import MultiCategorical
from offpol_gym.predictions.batched import Batched
from offpol_gym.predictions.classifiers import Classifier, ClassifierPolicy, is_classifier
from offpol_gym.predictions.columns import Columns
from offpol_gym.predictions.numbering import Numbering, is_series
from offpol_gym.predictions.policies import Policy

AnyPolicy = Policy | Mapping[Any, Any] | Columns | Classifier


class Domain(NamedTuple):
    """What a policy is bound to."""

    actions: Numbering
    states: Numbering | None = None  # None unless the observations are discrete
    observation_columns: tuple[str, ...] = ()  # their names in a log's table


def states_of(space: object, words: Sequence[str] | None = None) -> Numbering | None:
    """Return the numbering of a `Discrete` observation space, or None for any other."""
    if not isinstance(space, spaces.Discrete):
        return None
    return Numbering("observation", int(space.start), int(space.n), tuple(words or ()))


class NestedLists(MultiCategorical):
    """Lists of probabilities: one for each component of an array action or, with `Discrete` actions, for each state."""


class LabelledVector(np.ndarray):
    """Probabilities from a pandas series, with its index. It is an array, as the hashes of stored sweeps expect."""

    labels: tuple[object, ...] = ()

    def __reduce__(self) -> tuple[Any, ...]:
        return _labelled, (np.asarray(self), self.labels)

    def __deepcopy__(self, memo: object) -> "LabelledVector":
        return _labelled(np.array(self), self.labels)


def _labelled(probabilities: Array, labels: Sequence[object]) -> LabelledVector:
    vector = probabilities.view(LabelledVector)
    vector.labels = tuple(labels)
    return vector


def refuse_model(label: str, policy: Any) -> None:
    """Refuse a model that can't serve as it is, and say what to do."""
    predict = policy if callable(policy) else getattr(policy, "predict", None)  # `model.predict` is refused too
    predict = getattr(predict, "forward", predict)  # and so is `model.policy`
    is_sb3 = str(getattr(predict, "__module__", "")).startswith(("stable_baselines3.", "sb3_contrib."))
    if is_sb3 and getattr(predict, "__name__", "") in ("predict", "forward"):
        raise ValueError(f"{label} is a Stable-Baselines3 model. Pass offpol_agents.sb3.policy_of(model)")
    if callable(policy) or not callable(getattr(policy, "fit", None)):
        return
    if not hasattr(policy, "classes_"):
        raise ValueError(f"{label} must be a classifier that has been fitted, and {policy!r:.100} has no classes_")
    if np.ndim(policy.classes_[0]):
        raise ValueError(f"{label} must be a classifier with one output, which is the action")


def declared(label: str, policy: Any, is_set: bool) -> object | None:
    """Return what to keep of a constant policy that needs a `Domain`, or None if it is just probabilities."""
    if isinstance(policy, Mapping):
        return dict(policy)
    if isinstance(policy, str | numbers.Integral | Columns | LabelledVector) or is_classifier(policy):
        return policy
    if is_series(policy):
        if list(policy.index) == list(range(len(policy))) and policy.dtype.kind in "fiub":
            return None
        return (
            _labelled(checks.distribution(label, policy), policy.index) if policy.dtype.kind in "fiub" else dict(policy)
        )
    if is_set:  # its rows are its predictions
        return None
    if isinstance(policy, list | tuple) and len(policy) > 1 and np.ndim(policy[0]) > 0:
        return NestedLists(policy)
    if getattr(policy, "ndim", None) == 2:
        table = _checked_rows(label, checks.array(label, policy))
        return policy.copy() if hasattr(policy, "iloc") else table
    return None


def bind(label: str, policy: Any, domain: Domain, is_set: bool = False) -> Any:
    """Turn a policy into one of the common forms.

    Args:
        label: what error messages call the policy.
        policy: a function, or a constant that has been through `declared`.
        domain: the actions and the observations. The number of actions must be known.
        is_set: whether it is the policy of a `PredictionSet`.
    """
    actions = domain.actions
    if callable(policy) or isinstance(policy, Columns):
        return policy
    if is_classifier(policy):
        return Batched(ClassifierPolicy(label, policy, actions, domain.states, domain.observation_columns))
    if isinstance(policy, LabelledVector):
        vector = np.asarray(policy)
        return actions.spread(label, policy.labels, vector) if actions.are_labels(policy.labels) else vector
    if isinstance(policy, Mapping) and _is_by_state(label, policy, domain):
        rows = [checks.distribution(label, actions.probabilities(label, row)) for row in policy.values()]
        return _table_policy(label, rows, domain, labels=list(policy))
    if isinstance(policy, NestedLists):
        return _table_policy(label, policy.probabilities, domain)
    if hasattr(policy, "iloc"):
        return _table_policy(label, actions.spread(label, policy.columns, policy), domain, labels=policy.index)
    if not is_set and getattr(policy, "ndim", None) == 2:
        return _table_policy(label, policy, domain)
    if isinstance(policy, np.ndarray):
        return policy
    return checks.distribution(label, actions.probabilities(label, policy))


def _is_by_state(label: str, policy: Mapping[Any, Any], domain: Domain) -> bool:
    """Whether a dict gives each state's policy, and not each action's probability."""
    values = [checks.scalar(value) for value in policy.values()]
    if not all(isinstance(value, numbers.Real) for value in values):
        return True
    states = domain.states
    if states is None or not states.has_all(policy) or not all(isinstance(value, int) for value in values):
        return False
    if sum(values) != 1 or not domain.actions.has_all(policy):
        return True
    if len(policy) > 1 and states.count in (None, len(policy)):
        raise ValueError(
            f"{label}, {policy!r:.100}, may give each action's probability or each state's action. Write "
            "probabilities as floats, such as 1.0, or pass a function that returns the action"
        )
    return False


def _checked_rows(label: str, table: Array) -> Array:
    is_valid = (table >= 0).all(1) & (abs(table.sum(1) - 1) <= checks.SUM_TOLERANCE)
    if not is_valid.all():
        row = int(is_valid.argmin())
        checks.distribution(f"row {row} of {label}", table[row])  # raises
    return table


def _table_policy(label: str, rows: Any, domain: Domain, labels: Sequence[object] | None = None) -> Batched:
    """Make a policy from a row of probabilities for each state. The rows follow `labels`, or else the states' order."""
    states = domain.states
    if states is None:
        raise ValueError(
            f"{label} is a table of states by actions, which needs discrete observations. Give one probability for "
            "each action, or a function of the observation"
        )
    width = domain.actions.count
    table = checks.array(label, rows)
    height = len(table) if labels is not None or states.count is None else states.count
    if table.shape != (height, width):
        raise ValueError(f"{label} must be a table of {height} states by {width} actions, got shape {table.shape}")
    indices = range(height) if labels is None else states.indices(label, labels)
    row_of_state = {states.start + index: row for row, index in enumerate(indices)}
    return Batched(functools.partial(_look_up, label, table, row_of_state))


def _look_up(label: str, table: Array, row_of_state: dict[int, int], observations: NDArray[Any]) -> Array:
    rows = []
    for obs in observations.tolist():
        if int(obs) not in row_of_state:
            raise ValueError(f"{label} has no row for the observation {getattr(obs, 'word', obs)!r}")
        rows.append(row_of_state[int(obs)])
    return table[rows]
