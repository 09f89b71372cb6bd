"""The arrays that define a `TabularTask`, and the functions that convert and check a user's input for them.

Shapes are written for S states, A actions, K predictions and d features. An *outcome* is one of the possible results of
taking an action in a state. The next state S stands for termination.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from offpol_gym import checks, user_warnings
from offpol_gym.checks import Array

# The exact solutions solve dense systems with a row for each state, which limits a task's size.
MAX_STATES = 2_000
MAX_ENTRIES = 20_000_000

# What error messages call the axes of a table. A table with fewer axes uses the first names.
TRANSITION_AXES = ("state", "action", "outcome")
PREDICTION_AXES = ("prediction", *TRANSITION_AXES)

_TRANSITIONS_SHAPE_MESSAGE = (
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


def make_arrays_read_only(task: object) -> None:
    """Make every array attribute of a task read-only, because an edit would leave its solutions out of date."""
    for attribute in vars(task).values():
        if isinstance(attribute, np.ndarray):
            attribute.flags.writeable = False


def check_size(states: int = 0, entries: int = 0) -> None:
    """Refuse a task with too many states, or with too many entries in one table."""
    if states > MAX_STATES:
        raise ValueError(f"the task has {states:,} states; the limit is {MAX_STATES:,}")
    if entries > MAX_ENTRIES:
        raise ValueError(f"a table of this task needs {entries:,} entries; the limit is {MAX_ENTRIES:,}")


def raise_if_any(
    invalid: NDArray[np.bool_] | np.bool_, axes: Sequence[str], problem: str, values: Array | None = None
) -> None:
    """Raise a `ValueError` that names the first invalid entry of a table, if there is one.

    Args:
        invalid: a mask of the invalid entries.
        axes: the names of the mask's axes.
        problem: the start of the message.
        values: the table, if the message should quote the entry.
    """
    if not invalid.any():
        return
    index = tuple(np.argwhere(invalid)[0])
    location = ", ".join(f"{axis} {i}" for axis, i in zip(axes, index, strict=False))
    if values is None:
        raise ValueError(f"{problem}; see {location}")
    message = f"{problem}; got {values[index]:.8g}"
    raise ValueError(f"{message} at {location}" if location else message)


def dense(name: str, value: object) -> Array:
    """Return a dense float64 copy of a table, which may be sparse. Its size is checked before it is expanded."""
    if isinstance(value, list | tuple) and value and hasattr(value[0], "toarray"):
        check_size(entries=sum(math.prod(np.shape(item)) for item in value))
        value = [dense(name, item) for item in value]
    check_size(entries=math.prod(getattr(value, "shape", ())))
    # These are SciPy's and PyTorch's methods. Look on the type, because pandas also offers columns as attributes.
    for method in ("toarray", "to_dense"):
        if hasattr(type(value), method):
            value = getattr(value, method)()
    return checks.array(name, value)


def broadcast_table(name: str, value: object, sizes: dict[str, int], forms: Sequence[str]) -> Array:
    """Check the shape of a table that may leave out some axes, and broadcast it to its full shape.

    Args:
        name: what the error message calls the table.
        value: the table. An axis of length 1 is broadcast too.
        sizes: a letter and a length for each axis of the full shape, such as `{"S": 8, "A": 2}`.
        forms: the axes that the table may have, such as `["A", "SA"]`. No two forms have the same number of axes.
    """
    table = dense(name, value)
    form = next((form for form in forms if len(form) == table.ndim), None)

    def fits(shape: tuple[int, ...]) -> bool:
        return form is not None and all(n in (1, sizes[axis]) for n, axis in zip(shape, form, strict=True))

    if form is None or not fits(table.shape):
        allowed = " or ".join(str(tuple(sizes[axis] for axis in axes)) for axes in forms)
        hint = "; swap its first two axes" if table.ndim > 1 and fits(table.swapaxes(0, 1).shape) else ""
        raise ValueError(f"{name} must have shape {allowed}, got {table.shape}{hint}")
    missing_axes = [i for i, axis in enumerate(sizes) if axis not in form]
    return np.broadcast_to(np.expand_dims(table, missing_axes), tuple(sizes.values()))


def checked_probabilities(
    name: str, table: Array, axes: Sequence[str], may_be_zero: NDArray[np.bool_] | bool = False
) -> Array:
    """Check that a table's last axis holds probability distributions, and renormalize them to sum to 1.

    Args:
        name: what error messages call the table.
        table: the probabilities.
        axes: the names of the table's axes.
        may_be_zero: a mask of the distributions that may be all zeros instead.
    """
    raise_if_any(~(table >= 0), axes, f"{name} must hold probabilities in [0, 1]", table)
    totals = table.sum(-1)
    errors = abs(totals - 1)
    is_zero = (totals == 0) & may_be_zero
    raise_if_any((errors > checks.SUM_TOLERANCE) & ~is_zero, axes, f"{name} must sum to 1", totals)
    return table / np.where(is_zero | (errors < checks.EXACT_SUM_TOLERANCE), 1.0, totals)[..., None]


def _check_axis_order(shape: tuple[int, ...], behavior: Array) -> None:
    """Refuse transitions whose axes are not (S, A, S) or (S, A, S + 1), and say how to reorder them.

    A table of shape (A, S, S) can pass for (S, A, S + 1). Then only the behavior's number of actions tells them apart.
    """
    first, second, last = shape
    behavior_sums_to_one = behavior.ndim > 0 and np.allclose(behavior.sum(-1), 1, atol=checks.SUM_TOLERANCE)
    num_actions = behavior.shape[-1] if behavior_sums_to_one else second
    first_may_be_states = last - first in (0, 1)
    second_may_be_states = last - second in (0, 1)
    if first_may_be_states and num_actions == second:
        return
    problem = f"{_TRANSITIONS_SHAPE_MESSAGE}, got {shape}"
    if second_may_be_states and (num_actions == first or not first_may_be_states):
        raise ValueError(f"{problem}. If that is (A, S, S), swap the first two axes: np.swapaxes(transitions, 0, 1)")
    if first == second and num_actions == last:
        raise ValueError(f"{problem}. If that is (S, S, A), swap the last two axes: np.swapaxes(transitions, 1, 2)")
    if not first_may_be_states:
        raise ValueError(problem)


def outcome_tables(
    transitions: ArrayLike, next_states: ArrayLike | None, behavior: Array
) -> tuple[Array, NDArray[np.intp]]:
    """Check a task's dynamics, and return the probability and the next state of each (state, action, outcome).

    Args:
        transitions: the argument of `TabularTask`.
        next_states: the argument of `TabularTask`. If it is None, outcome i leads to state i.
        behavior: the behavior policy, not yet checked. It serves only to detect swapped axes.
    """
    shape = (len(transitions),) if isinstance(transitions, Sequence) else getattr(transitions, "shape", ())
    if shape:
        check_size(states=shape[0])
    probs = dense("transitions", transitions)
    if probs.ndim != 3 or not probs.size:
        raise ValueError(f"{_TRANSITIONS_SHAPE_MESSAGE}, got {probs.shape}")
    num_states, num_actions, num_outcomes = probs.shape
    if next_states is None:
        _check_axis_order(probs.shape, behavior)
        next_states = np.arange(num_outcomes)
    sizes = {"S": num_states, "A": num_actions, "O": num_outcomes}
    successors = broadcast_table("next_states", next_states, sizes, ["O", "SAO"])
    is_state = np.isin(successors, np.arange(num_states + 1))
    raise_if_any(~is_state, TRANSITION_AXES, f"next_states must be integers from 0 to {num_states}", successors)
    return checked_probabilities("transitions", probs, TRANSITION_AXES), successors.astype(np.intp)


def feature_table(features: object, num_states: int) -> Array:
    """Check an (S, d) table of features and return a copy. The string "tabular" gives one-hot features."""
    allowed = f'"tabular" or an array of shape ({num_states}, d), with a row for each state'
    if isinstance(features, str):
        if features != "tabular":
            raise ValueError(f"features must be {allowed}, got {features!r}")
        return np.eye(num_states)
    table = checks.finite_array("features", dense("features", features))
    if table.ndim != 2 or len(table) != num_states or not table.size:
        hint = "; transpose it" if table.shape[1:] == (num_states,) and table.size else ""
        raise ValueError(f"features must be {allowed}, got shape {table.shape}{hint}")
    return table


def weight_table(name: str, weights: object, shape: tuple[int, int]) -> Array:
    """Check weights and return a copy of `shape`, (K, d). Weights of shape (d,) are repeated for each prediction."""
    table = checks.finite_array(name, dense(name, weights))
    if table.shape not in (shape, shape[1:]):
        raise ValueError(f"{name} must have shape {shape} or {shape[1:]}, got {table.shape}")
    return np.broadcast_to(table, shape).copy()


def name_to_str(name: object) -> str:
    """Convert a name to a string. It may be text, bytes or a number, also inside a NumPy, pandas or PyTorch object."""
    plain = checks.scalar(name)
    return plain.decode(errors="replace") if isinstance(plain, bytes) else str(plain)


def checked_names(argument: str, names: Iterable[Any] | None, count: int, default_prefix: str) -> tuple[str, ...]:
    """Check the names of a task's actions or predictions.

    Args:
        argument: what the error message calls the list.
        names: the names, in order, or None to number them.
        count: how many names there must be.
        default_prefix: the word before each number, as in "action 0".
    """
    if names is None:
        return tuple(f"{default_prefix} {i}" for i in range(count))
    is_list = isinstance(names, Iterable) and not isinstance(names, str | bytes) and getattr(names, "ndim", 1) == 1
    is_unordered = isinstance(names, set | frozenset) and count > 1
    result = tuple(map(name_to_str, names)) if is_list and not is_unordered else ()
    if len(result) != count:
        raise ValueError(f"{argument} must be a list of {count} names, got {names!r}")
    return result


def check_predictions(task: Tables) -> None:
    """Refuse predictions that can't be learned from this behavior policy, and warn of an absorbing state."""
    raise_if_any(
        (task.targets > 0) & (task.behavior == 0),
        PREDICTION_AXES,
        "behavior does not cover targets: a target policy takes an action that the behavior never takes",
    )
    target_is_defined = np.pad(task.targets.any(-1), ((0, 0), (0, 1)))  # (K, S + 1), and False at termination
    target_may_take = (task.targets > 0)[..., None] & (task.outcome_probs > 0)
    raise_if_any(
        (target_may_take & (task.discounts > 0) & ~target_is_defined[:, task.next_states]).any(-1),
        PREDICTION_AXES,
        "discounts must be 0 on a step into a state where the target policy is all zeros",
    )
    raise_if_any(
        task.interest @ task.behavior_distribution == 0,
        PREDICTION_AXES,
        "interest is 0 in every state that the behavior keeps visiting, so there is nothing to learn",
    )
    most_visited = task.behavior_distribution.argmax()
    if task.behavior_distribution[most_visited] == 1 and task.start[most_visited] < 1:
        user_warnings.warn(
            f"no action of the behavior leaves state {most_visited}, so errors weigh that state alone. If it ends the "
            f"episode, send the transitions into it to termination, column {task.num_states}, instead",
        )
