"""A task as flat tables, in the basis where each prediction's error is cheapest to measure."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from offpol_agents.engine.graph.tracing import Shortcuts
from offpol_agents.rules.base import COLUMNS, EPISODE_START
from offpol_gym import TabularTask
from offpol_gym.checks import Array
from offpol_gym.tabular import exact, linear_systems, markov_chains

METRICS = ("value_error", "root_mspbe")
# A rotation mixes features, so the rounding of the largest costs the smallest this factor in accuracy.
_MAX_SPREAD = 1e6
_WORTH_A_KERNEL = 0.2  # the share of the work that a second, narrower kernel must save


class Dynamics(NamedTuple):
    start: Array  # cumulative probabilities, as are the next two
    behavior: Array
    outcomes: Array
    next_states: NDArray[np.intp]
    time_limit: int  # 0 for none


class Problem(NamedTuple):
    """A *row* is one (state, action, outcome). One more row, the last, stands for an episode's start.

    Prediction k's squared error is ‖scale[k] w - offset[k]‖² + floor[k].
    """

    dynamics: Dynamics
    ends: NDArray[np.intp]  # (rows, 2): the state and the next state
    rows: Array  # (K, rows, COLUMNS)
    idle: NDArray[np.bool_]  # (K, rows): steps that may be skipped if γ_t is 0
    features: Array  # (K, S + 1, width)
    initial: Array  # (K, width)
    scale: Array  # (K, width) for a diagonal, else (K, width, width)
    offset: Array  # (K, width)
    floor: Array  # (K,)
    widths: tuple[int, ...]  # of each prediction's kernel; beyond it, its tables hold only padding

    @property
    def width(self) -> int:
        return self.features.shape[2]

    @property
    def rotated(self) -> bool:
        return self.scale.ndim == 2

    def error(self, k: int, w: Array) -> float:
        residual = (self.scale[k] * w if self.rotated else self.scale[k] @ w) - self.offset[k]
        return float(np.sqrt(residual @ residual + self.floor[k]))


def dynamics_of(task: TabularTask, time_limit: int) -> Dynamics:
    start, behavior, outcomes = map(markov_chains.cumulative, (task.start, task.behavior, task.outcome_probs))
    return Dynamics(start, behavior, outcomes, np.array(task.next_states, order="C"), time_limit)


def _rows(task: TabularTask) -> Array:
    columns = (
        task.interest[:, :, None, None],
        task.cumulants,
        task.discounts,
        task.rho[..., None],
        task.targets[..., None],
        task.behavior[..., None],
        np.zeros(1),
    )
    rows = np.stack(np.broadcast_arrays(*columns), -1).reshape(task.num_predictions, -1, len(COLUMNS))
    start = np.broadcast_to([0.0, 0.0, *EPISODE_START], (task.num_predictions, 1, len(COLUMNS)))
    return np.concatenate([rows, start], 1)


def _pad(arrays: list[Array], width: int, axes: int = 1) -> Array:
    """Stack, with zeros up to `width` along the last `axes` axes."""
    stacked = np.zeros((len(arrays), *arrays[0].shape[:-axes], *[width] * axes))
    for target, array in zip(stacked, arrays, strict=True):
        target[tuple(map(slice, array.shape))] = array
    return stacked


def _span(features: Array, initial: Array) -> Array:
    """Weights and features have opposite units, so the weights are first brought to the features' size."""
    size = abs(features).max(initial=0) or 1.0
    return linear_systems.span(np.vstack([features / size, initial / (abs(initial).max() or 1.0)]))


def can_rotate(features: Array) -> bool:
    """Whether the features are near enough in size to be mixed."""
    units = linear_systems.units_of(features)[features.any(0)]
    return not units.size or units.max() <= _MAX_SPREAD * units.min()


def kernel_widths(needed: list[int], width: int) -> tuple[int, ...]:
    """Each width takes time to compile, so predictions that need few features share the one that saves most."""

    def saved(narrow: int) -> int:
        return (width - narrow) * sum(own <= narrow for own in needed)

    narrow = max(sorted(set(needed)), key=saved)
    if saved(narrow) < _WORTH_A_KERNEL * width * len(needed):
        narrow = width
    return tuple(narrow if own <= narrow else width for own in needed)


def prepare(
    task: TabularTask,
    shortcuts: Shortcuts,
    metric: str = "value_error",
    time_limit: int = 0,
    units: Array | None = None,
) -> Problem:
    """Least squares gives `units`. Features are divided by them, so that its least norm survives the rotation."""
    if units is not None:
        task = task.with_features(task.features / units)
    rotate = shortcuts.rotate and can_rotate(task.features)
    rows = _rows(task)
    sources = np.indices(task.next_states.shape)[0].ravel()
    ends = np.column_stack([sources, task.next_states.ravel()])
    ends = np.vstack([ends, [task.num_states] * 2])
    idle = (np.count_nonzero(rows[..., : COLUMNS.index("b")], axis=-1) == 0) & shortcuts.skip
    features = np.vstack([task.features, np.zeros(task.features.shape[1])])

    bases, scales, offsets, floors = [], [], [], []
    for k, initial in enumerate(task.initial_weights):
        if metric == "value_error":
            matrix, target = exact.value_residual(task, k)
        else:
            matrix, target = exact.expected_update(task, k, 0.0, "excursion").projected
        if rotate:
            used = np.union1d(ends[~idle[k], 0], ends[rows[k, :, COLUMNS.index("gamma_next")] > 0, 1])
            basis = _span(features[used] if shortcuts.skip else features, initial)
            left, scale, right = np.linalg.svd(matrix @ basis, full_matrices=len(matrix) < basis.shape[1])
            basis = basis @ right.T
        else:
            basis = np.eye(len(initial))
            left, scale = np.linalg.qr(matrix)
        offset = left.T @ target
        bases.append(basis)
        scales.append(scale)
        offsets.append(offset)
        floors.append(np.square(target - left @ offset).sum())

    # An even width lets feature sets that lose one rank share the others' kernel.
    needed = [max(1, basis.shape[1]) for basis in bases]
    widest = max(needed)
    width = min(widest + widest % 2, features.shape[1])
    return Problem(
        dynamics_of(task, time_limit),
        ends,
        rows,
        idle,
        _pad([features @ basis for basis in bases], width),
        _pad([w @ basis for w, basis in zip(task.initial_weights, bases, strict=True)], width),
        _pad(scales, width, scales[0].ndim),
        _pad(offsets, width),
        np.array(floors),
        kernel_widths(needed, width),
    )
