"""Shape and check the arrays that define a task."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from offpol_gym import checks
from offpol_gym.checks import Array

# Exact solutions solve dense systems of one row a state.
MAX_STATES = 2_000
MAX_ENTRIES = 20_000_000

STATE_ACTION = ("state", "action", "outcome")
PREDICTION_STATE_ACTION = ("prediction", *STATE_ACTION)


class Tables:
    """A task's checked arrays, which are all that the exact solutions read. `TabularTask` fills them in."""

    name: str
    num_states: int
    num_predictions: int
    episodic: bool
    start: Array  # (S,)
    behavior: Array  # (S, A)
    outcome_probs: Array  # (S, A, outcomes)
    next_states: NDArray[np.intp]  # (S, A, outcomes)
    targets: Array  # (K, S, A)
    interest: Array  # (K, S)
    cumulants: Array  # (K, S, A, outcomes)
    discounts: Array  # (K, S, A, outcomes)
    features: Array  # (S, d)
    behavior_distribution: Array  # (S,)
    true_values: Array  # (K, S)
    error_weights: Array  # (K, S)


def check_size(states: int, entries: int = 0) -> None:
    if states > MAX_STATES:
        raise ValueError(f"the task has {states:,} states; the limit is {MAX_STATES:,}")
    if entries > MAX_ENTRIES:
        raise ValueError(f"a table of this task needs {entries:,} entries; the limit is {MAX_ENTRIES:,}")


def refuse(bad: Any, axes: Sequence[str], problem: str, values: Array | None = None) -> None:
    """Raise `problem`, naming the first place where `bad` is true."""
    if bad.any():
        index = tuple(np.argwhere(bad)[0])
        place = ", ".join(f"{axis} {i}" for axis, i in zip(axes, index, strict=False))
        found = "" if values is None else f"got {values[index]:.8g}"
        detail = " at ".join(filter(None, (found, place))) if found else f"see {place}"
        raise ValueError(f"{problem}; {detail}")


def shaped(name: str, value: Any, shape: tuple[int, ...], forms: dict[int, tuple[int, ...]]) -> Array:
    """Broadcast `value` to `shape`. `forms` maps each accepted number of axes to the axes that it gives."""
    table = checks.array(name, value)
    axes = forms.get(table.ndim)
    if axes is None or any(n not in (1, shape[axis]) for n, axis in zip(table.shape, axes, strict=True)):
        allowed = " or ".join(str(tuple(shape[axis] for axis in form)) for form in forms.values())
        raise ValueError(f"{name} must have shape {allowed}, got {table.shape}")
    return np.broadcast_to(np.expand_dims(table, [i for i in range(len(shape)) if i not in axes]), shape)


def probabilities(name: str, table: Array, axes: Sequence[str], may_be_empty: Any = False) -> Array:
    """Check that the last axis holds distributions, and remove rounding from their sums."""
    refuse(~(table >= 0), axes, f"{name} must hold probabilities in [0, 1]", table)
    total = table.sum(-1)
    empty = (total == 0) & may_be_empty
    refuse((abs(total - 1) > checks.SUM_TOLERANCE) & ~empty, axes, f"{name} must sum to 1", total)
    return table / np.where(empty | (abs(total - 1) < 1e-12), 1.0, total)[..., None]


def outcomes(transitions: Any, next_states: Any) -> tuple[Array, NDArray[np.intp]]:
    """The probability and the next state of each (state, action, outcome)."""
    states = len(transitions) if hasattr(transitions, "__len__") else 0
    check_size(states, getattr(transitions, "size", 0))
    probs = checks.array("transitions", transitions)
    if probs.ndim != 3 or not probs.size or (next_states is None and probs.shape[2] - states not in (0, 1)):
        raise ValueError(
            "transitions must have shape (states, actions, states), or (states, actions, states + 1) "
            f"with termination last, got {probs.shape}"
        )
    if next_states is None:
        next_states = np.arange(probs.shape[2])
    following = shaped("next_states", next_states, probs.shape, {1: (2,), 3: (0, 1, 2)})
    valid = np.isin(following, np.arange(states + 1))
    refuse(~valid, STATE_ACTION, f"next_states must be integers from 0 to {states}", following)
    return probabilities("transitions", probs, STATE_ACTION), following.astype(np.intp)


def feature_table(features: Any, states: int) -> Array:
    allowed = f'"tabular" or an array of shape ({states}, d), one row a state'
    if isinstance(features, str):
        if features != "tabular":
            raise ValueError(f"features must be {allowed}, got {features!r}")
        return np.eye(states)
    table = checks.finite_array("features", features)
    if table.ndim != 2 or len(table) != states or not table.size:
        raise ValueError(f"features must be {allowed}, got shape {table.shape}")
    check_size(states, table.size)
    return table


def weight_table(name: str, weights: Any, shape: tuple[int, int]) -> Array:
    """(K, d) weights from that shape, or from (d,) for every prediction alike."""
    table = checks.finite_array(name, weights)
    if table.shape not in (shape, shape[1:]):
        raise ValueError(f"{name} must have shape {shape} or {shape[1:]}, got {table.shape}")
    return np.broadcast_to(table, shape).copy()


def names(name: str, given: Sequence[str] | None, count: int, stem: str) -> tuple[str, ...]:
    result = tuple(f"{stem} {i}" for i in range(count)) if given is None else tuple(map(str, given))
    if len(result) != count or isinstance(given, str):
        raise ValueError(f"{name} must be a list of {count} names, got {given!r}")
    return result


def check_predictions(task: Tables) -> None:
    """Refuse predictions that this behaviour could never teach."""
    axes = PREDICTION_STATE_ACTION
    refuse(
        (task.targets > 0) & (task.behavior == 0),
        axes,
        "behavior does not cover targets: a target policy takes an action that the behavior never takes",
    )
    defined = np.pad(task.targets.any(-1), ((0, 0), (0, 1)))
    taken = (task.targets > 0)[..., None] & (task.outcome_probs > 0)
    refuse(
        (taken & (task.discounts > 0) & ~defined[:, task.next_states]).any(-1),
        axes,
        "discounts must be 0 on a step into a state where the target policy is all zeros",
    )
    refuse(
        task.interest @ task.behavior_distribution == 0,
        axes,
        "interest is 0 in every state that the behavior keeps visiting, so there is nothing to learn",
    )
    last = task.behavior_distribution.argmax()
    if task.behavior_distribution[last] == 1 and task.start[last] < 1:
        warnings.warn(
            f"no action of the behavior leaves state {last}, so errors weigh that state alone. If it ends the "
            f"episode, send the transitions into it to termination, column {task.num_states}, instead",
            stacklevel=3,
        )
