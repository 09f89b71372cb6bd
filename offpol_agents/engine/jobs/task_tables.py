"""Turn a tabular task into the flat arrays that the back ends read.

Each prediction's squared error is a quadratic in w. If the rule allows it, the features are *rotated*: expressed in
an orthonormal basis of their span in which that quadratic is diagonal. The error then costs O(d) and not O(d²), and
the span may have fewer dimensions than there are features.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from offpol_agents.engine.graph.tracing import Shortcuts
from offpol_agents.rules.base import COLUMNS, EPISODE_START
from offpol_gym import TabularTask
from offpol_gym.checks import Array
from offpol_gym.tabular import exact, linear_systems, markov_chains

METRICS = ("value_error", "root_mspbe")
# A rotation mixes features, so the rounding error of the largest costs the smallest this factor in accuracy.
_MAX_SCALE_RATIO = 1e6
_MIN_SAVING = 0.2  # the fraction of the work that a second, narrower kernel must save


class Dynamics(NamedTuple):
    """What it takes to sample a trajectory.

    Attributes:
        start_cdf: (S,). The cumulative probabilities of the start states.
        behavior_cdf: (S, A). Those of the behavior policy's actions.
        outcome_cdf: (S, A, outcomes). Those of each action's outcomes.
        next_states: (S, A, outcomes). The state that each outcome leads to, or S for termination.
        time_limit: the greatest length of an episode, or 0 for no limit.
    """

    start_cdf: Array
    behavior_cdf: Array
    outcome_cdf: Array
    next_states: NDArray[np.intp]
    time_limit: int


class TaskTables(NamedTuple):
    """A tabular task with K predictions, as flat arrays.

    Transitions are numbered by (state, action, outcome), in C order. One extra transition, the last, stands for
    whatever comes before an episode's first step. Prediction k's squared error is ‖scale[k] w - offset[k]‖² + floor[k].

    Attributes:
        dynamics: for sampling trajectories.
        endpoints: (transitions, 2). The state and the next state.
        signals: (K, transitions, COLUMNS). The interest, cumulant, discount, ρ and so on.
        skippable: (K, transitions). Whether a step on this transition changes nothing when γ_t is 0.
        features: (K, S + 1, width). The last row is the terminal state's, and is zero.
        initial_weights: (K, width).
        scale: (K, width), a diagonal, if the features are rotated. Otherwise (K, width, width), upper triangular.
        offset: (K, width).
        floor: (K,). The least squared error that any weights reach.
        widths: the number of features in each prediction's kernel. Beyond it, that prediction's arrays are padding.
    """

    dynamics: Dynamics
    endpoints: NDArray[np.intp]
    signals: Array
    skippable: NDArray[np.bool_]
    features: Array
    initial_weights: Array
    scale: Array
    offset: Array
    floor: Array
    widths: tuple[int, ...]

    @property
    def num_predictions(self) -> int:
        return len(self.signals)

    @property
    def width(self) -> int:
        """The number of features, after any rotation and padding."""
        return self.features.shape[2]

    @property
    def rotated(self) -> bool:
        """Whether each prediction's features are in the basis that makes its error diagonal."""
        return self.scale.ndim == 2

    def error(self, k: int, w: Array) -> float:
        """The root error of prediction k, for weights in the same basis as `features`."""
        scaled = self.scale[k] * w if self.rotated else self.scale[k] @ w
        residual = scaled - self.offset[k]
        return float(np.sqrt(residual @ residual + self.floor[k]))


class _QuadraticError(NamedTuple):
    """One prediction's squared error, ‖scale w - offset‖² + floor, for weights in the columns of `basis`."""

    basis: Array
    scale: Array
    offset: Array
    floor: float


def build_task_tables(
    task: TabularTask,
    shortcuts: Shortcuts,
    metric: str = "value_error",
    time_limit: int = 0,
    units: Array | None = None,
) -> TaskTables:
    """Build the flat arrays of a task.

    Args:
        task: the task.
        shortcuts: the optimizations that the rule allows.
        metric: the error to measure, one of `METRICS`.
        time_limit: the greatest length of an episode, or 0 for no limit.
        units: for least squares, a number to divide each feature by. Its minimum-norm solution is defined in these
            units, and a rotation preserves the norm only if the features are scaled first.
    """
    if units is not None:
        task = task.with_features(task.features / units)
    rotate = shortcuts.rotate and can_rotate(task.features)
    signals = _signal_table(task)
    endpoints = _endpoint_table(task)
    states, next_states = endpoints.T
    # The columns before b are the interest, the cumulant, the discount, ρ and π.
    skippable = (np.count_nonzero(signals[..., : COLUMNS.index("b")], axis=-1) == 0) & shortcuts.skip
    features = np.vstack([task.features, np.zeros(task.features.shape[1])])

    errors = []
    for k, initial_weights in enumerate(task.initial_weights):
        if not rotate:
            span = None
        elif shortcuts.skip:
            bootstraps = signals[k, :, COLUMNS.index("gamma_next")] > 0
            used_states = np.union1d(states[~skippable[k]], next_states[bootstraps])
            span = _span(features[used_states], initial_weights)
        else:
            span = _span(features, initial_weights)
        errors.append(_quadratic_error(task, k, metric, span))

    ranks = [max(1, error.basis.shape[1]) for error in errors]
    # Rounding up to an even width lets feature sets whose rank is one lower share the others' kernel.
    width = min(max(ranks) + max(ranks) % 2, features.shape[1])
    return TaskTables(
        dynamics=dynamics_of(task, time_limit),
        endpoints=endpoints,
        signals=signals,
        skippable=skippable,
        features=_stack_padded([features @ error.basis for error in errors], width),
        initial_weights=_stack_padded([w @ e.basis for w, e in zip(task.initial_weights, errors, strict=True)], width),
        scale=_stack_padded([error.scale for error in errors], width, axes=errors[0].scale.ndim),
        offset=_stack_padded([error.offset for error in errors], width),
        floor=np.array([error.floor for error in errors]),
        widths=kernel_widths(ranks, width),
    )


def dynamics_of(task: TabularTask, time_limit: int) -> Dynamics:
    """The tables for sampling a task's trajectories. A `time_limit` of 0 means none."""
    return Dynamics(
        start_cdf=markov_chains.cumulative(task.start),
        behavior_cdf=markov_chains.cumulative(task.behavior),
        outcome_cdf=markov_chains.cumulative(task.outcome_probs),
        next_states=np.array(task.next_states, order="C"),
        time_limit=time_limit,
    )


def can_rotate(features: Array) -> bool:
    """Whether the features are close enough in scale for a rotation to keep them accurate."""
    scales = linear_systems.units_of(features)[features.any(0)]
    return not scales.size or scales.max() <= _MAX_SCALE_RATIO * scales.min()


def kernel_widths(ranks: Sequence[int], width: int) -> tuple[int, ...]:
    """Choose each prediction's kernel width, given the number of features that it needs and the full `width`.

    Each width takes time to compile, so there are at most two: the full one, and the narrower one that saves most work.
    """

    def work_saved(narrow: int) -> int:
        return (width - narrow) * sum(rank <= narrow for rank in ranks)

    narrow = max(sorted(set(ranks)), key=work_saved)
    if work_saved(narrow) < _MIN_SAVING * width * len(ranks):
        narrow = width
    return tuple(narrow if rank <= narrow else width for rank in ranks)


def _signal_table(task: TabularTask) -> Array:
    columns = (
        task.interest[:, :, None, None],
        task.cumulants,
        task.discounts,
        task.rho[..., None],
        task.targets[..., None],
        task.behavior[..., None],
        np.zeros(1),  # first
    )
    transitions = np.stack(np.broadcast_arrays(*columns), -1).reshape(task.num_predictions, -1, len(COLUMNS))
    episode_start = np.broadcast_to([0.0, 0.0, *EPISODE_START], (task.num_predictions, 1, len(COLUMNS)))
    return np.concatenate([transitions, episode_start], 1)


def _endpoint_table(task: TabularTask) -> NDArray[np.intp]:
    states = np.indices(task.next_states.shape)[0]
    transitions = np.column_stack([states.ravel(), task.next_states.ravel()])
    episode_start = [task.num_states, task.num_states]
    return np.vstack([transitions, episode_start])


def _span(features: Array, initial_weights: Array) -> Array:
    """An orthonormal basis of the span of both. They have reciprocal units, so each is first scaled to at most 1."""
    feature_scale = abs(features).max(initial=0) or 1.0
    weight_scale = abs(initial_weights).max() or 1.0
    return linear_systems.span(np.vstack([features / feature_scale, initial_weights / weight_scale]))


def _quadratic_error(task: TabularTask, k: int, metric: str, span: Array | None) -> _QuadraticError:
    """Factor prediction k's squared error, ‖matrix w - target‖²: by SVD within `span`, or by QR if that is None."""
    if metric == "value_error":
        matrix, target = exact.value_residual(task, k)
    else:
        matrix, target = exact.expected_update(task, k, 0.0, "excursion").projected
    if span is None:
        left, scale = np.linalg.qr(matrix)
        basis = np.eye(task.features.shape[1])
    else:
        left, scale, right = np.linalg.svd(matrix @ span, full_matrices=len(matrix) < span.shape[1])
        basis = span @ right.T
    offset = left.T @ target
    return _QuadraticError(basis, scale, offset, floor=np.square(target - left @ offset).sum())


def _stack_padded(arrays: Sequence[Array], width: int, axes: int = 1) -> Array:
    """Stack arrays, after padding their last `axes` axes with zeros up to `width`."""
    stacked = np.zeros((len(arrays), *arrays[0].shape[:-axes], *[width] * axes))
    for padded, array in zip(stacked, arrays, strict=True):
        padded[tuple(map(slice, array.shape))] = array
    return stacked
