"""Shape and check the arrays that define a task."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from offpol_gym import checks, user_warnings
from offpol_gym.checks import Array

# Exact solutions solve dense systems of one row a state.
MAX_STATES = 2_000
MAX_ENTRIES = 20_000_000

STATE_ACTION = ("state", "action", "outcome")
PREDICTION_STATE_ACTION = ("prediction", *STATE_ACTION)
_TRANSITIONS = (
    "transitions must have shape (states, actions, states), or (states, actions, states + 1) with termination last"
)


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


def dense(name: str, value: Any) -> Array:
    """A float64 copy of a table, which may be sparse. Its size is checked before it is unpacked."""
    if isinstance(value, list | tuple) and value and hasattr(value[0], "toarray"):
        check_size(0, sum(math.prod(np.shape(item)) for item in value))
        value = [dense(name, item) for item in value]
    check_size(0, math.prod(getattr(value, "shape", ())))
    for method in ("toarray", "to_dense"):  # SciPy's and PyTorch's; on the type, since pandas also offers columns
        if hasattr(type(value), method):
            value = getattr(value, method)()
    return checks.array(name, value)


def shaped(name: str, value: Any, shape: tuple[int, ...], forms: dict[int, tuple[int, ...]]) -> Array:
    """Broadcast `value` to `shape`. `forms` maps each accepted number of axes to the axes that it gives."""
    table = dense(name, value)
    axes = forms.get(table.ndim)

    def fits(given: tuple[int, ...]) -> bool:
        return axes is not None and all(n in (1, shape[axis]) for n, axis in zip(given, axes, strict=True))

    if axes is None or not fits(table.shape):
        allowed = " or ".join(str(tuple(shape[axis] for axis in form)) for form in forms.values())
        hint = "; swap its first two axes" if table.ndim > 1 and fits(table.swapaxes(0, 1).shape) else ""
        raise ValueError(f"{name} must have shape {allowed}, got {table.shape}{hint}")
    return np.broadcast_to(np.expand_dims(table, [i for i in range(len(shape)) if i not in axes]), shape)


def probabilities(name: str, table: Array, axes: Sequence[str], may_be_empty: Any = False) -> Array:
    """Check that the last axis holds distributions, and remove rounding from their sums."""
    refuse(~(table >= 0), axes, f"{name} must hold probabilities in [0, 1]", table)
    total = table.sum(-1)
    empty = (total == 0) & may_be_empty
    refuse((abs(total - 1) > checks.SUM_TOLERANCE) & ~empty, axes, f"{name} must sum to 1", total)
    return table / np.where(empty | (abs(total - 1) < 1e-12), 1.0, total)[..., None]


def _check_axes(shape: tuple[int, ...], behavior: Array) -> None:
    """(A, S, S) can pass for (S, A, S + 1), and then only the behaviour's number of actions tells them apart."""
    first, second, last = shape
    whole = behavior.ndim > 0 and np.allclose(behavior.sum(-1), 1, atol=checks.SUM_TOLERANCE)
    actions = behavior.shape[-1] if whole else second
    fits = last - first in (0, 1)
    if fits and actions == second:
        return
    problem = f"{_TRANSITIONS}, got {shape}"
    if last - second in (0, 1) and (actions == first or not fits):
        raise ValueError(f"{problem}. If that is (A, S, S), swap the first two axes: np.swapaxes(transitions, 0, 1)")
    if first == second and actions == last:
        raise ValueError(f"{problem}. If that is (S, S, A), swap the last two axes: np.swapaxes(transitions, 1, 2)")
    if not fits:
        raise ValueError(problem)


def outcomes(transitions: Any, next_states: Any, behavior: Array) -> tuple[Array, NDArray[np.intp]]:
    """The probability and the next state of each (state, action, outcome)."""
    given = (len(transitions),) if isinstance(transitions, Sequence) else getattr(transitions, "shape", ())
    check_size(given[0] if given else 0)
    probs = dense("transitions", transitions)
    if probs.ndim != 3 or not probs.size:
        raise ValueError(f"{_TRANSITIONS}, got {probs.shape}")
    states = len(probs)
    if next_states is None:
        _check_axes(probs.shape, behavior)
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
    table = checks.finite_array("features", dense("features", features))
    if table.ndim != 2 or len(table) != states or not table.size:
        hint = "; transpose it" if table.shape[1:] == (states,) and table.size else ""
        raise ValueError(f"features must be {allowed}, got shape {table.shape}{hint}")
    return table


def weight_table(name: str, weights: Any, shape: tuple[int, int]) -> Array:
    """(K, d) weights from that shape, or from (d,) for every prediction alike."""
    table = checks.finite_array(name, dense(name, weights))
    if table.shape not in (shape, shape[1:]):
        raise ValueError(f"{name} must have shape {shape} or {shape[1:]}, got {table.shape}")
    return np.broadcast_to(table, shape).copy()


def text(name: Any) -> str:
    """A name, from text, bytes or a number in any library's wrapping."""
    plain = checks.scalar(name)
    return plain.decode(errors="replace") if isinstance(plain, bytes) else str(plain)


def names(name: str, given: Iterable[str] | None, count: int, stem: str) -> tuple[str, ...]:
    if given is None:
        return tuple(f"{stem} {i}" for i in range(count))
    listed = isinstance(given, Iterable) and not isinstance(given, str | bytes) and getattr(given, "ndim", 1) == 1
    unordered = isinstance(given, set | frozenset) and count > 1
    result = tuple(map(text, given)) if listed and not unordered else ()
    if len(result) != count:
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
        user_warnings.warn(
            f"no action of the behavior leaves state {last}, so errors weigh that state alone. If it ends the "
            f"episode, send the transitions into it to termination, column {task.num_states}, instead",
        )
