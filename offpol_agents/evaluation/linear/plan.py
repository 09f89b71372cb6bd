"""Choose the linear models for a log, and say before any fitting what would be too large."""

import math
from typing import NamedTuple

import numpy as np

from offpol_agents.evaluation.linear import equations, solving, systems
from offpol_agents.evaluation.linear.action_checks import RatioCheck
from offpol_agents.evaluation.linear.bases import Kernels, Table, UserFeatures
from offpol_agents.evaluation.linear.density_ratio import DensityRatioClassifier
from offpol_agents.evaluation.linear.equations import LinearSpec
from offpol_agents.evaluation.scan.log_scan import MAX_STATE_WIDTH, MAX_TABLE, MIN_VISITS, LogScan
from offpol_agents.evaluation.scan.survey import MAX_STATES
from offpol_agents.evaluation.scan.targets import BasisTargets, TargetPolicies
from offpol_agents.features import Features
from offpol_agents.logs.log import Log
from offpol_gym.checks import Array
from offpol_gym.predictions.logged_steps import Steps, distinct

MAX_DIMENSIONS = 64  # of an observation that kernels are built for
MAX_DENSE = 4096  # features times their copies
MAX_SPARSE = 50_000
_MAX_KERNELS = 288
_PILOT_KERNELS = 96
_MIN_KERNELS = 8
_STEPS_PER_KERNEL = 25
_MAX_MIXED_WIDTH = 1200  # kernels times the terms of an action basis, whose sums cost the square of this
_FULL_TERMS = 3  # more terms than this need no more steps for each kernel, since a ridge holds them
_POINTS = 5000  # that place the kernels
_SMOOTHING = 0.005
_PILOT_SMOOTHING = 0.03
_MIN_RELEVANCE = 0.02  # of a direction, beside the one along which the values change most


class Plan(NamedTuple):
    answering: list[LinearSpec]  # the answer is their mean
    checking: list[LinearSpec]  # these only have to agree
    ratio_checks: list[RatioCheck]  # for each prediction, if the log has densities of actions too many to count

    @property
    def models(self) -> list[LinearSpec]:
        return self.answering + self.checking


class Size(NamedTuple):
    """What fitting a plan would take."""

    dense_width: int  # of its widest dense model
    operations: float  # for one prediction
    memory: int  # in bytes, likewise


def user_features(log: Log, targets: TargetPolicies, features: Features) -> UserFeatures:
    """Check `features=` on the log's first observation."""
    found = UserFeatures(features, targets.as_given, next(log.pieces(1)).obs)
    copies = 1 if log.has_probabilities else targets.actions
    limit = MAX_DENSE if found.dense else MAX_SPARSE
    if found.size * copies > limit:
        what = "functions of the action" if isinstance(targets, BasisTargets) else "actions"
        each = f" for each of {copies} {what}" * (copies > 1)
        kind = "dense" if found.dense else "sparse"
        raise ValueError(f"features= gives {found.size:,} {kind} features{each}; the limit is {limit:,} in all")
    return found


def require_default_features(log: Log) -> None:
    """Refuse observations that are too wide for kernels, unless they recur, as one-hot vectors do."""
    dimensions = math.prod(log.observation_shape)
    if dimensions <= MAX_DIMENSIONS:
        return
    if dimensions <= MAX_STATE_WIDTH:
        first = next(log.pieces(_POINTS)).obs
        if len(first) >= max(MIN_VISITS, 2 * len(distinct(first)[0])):
            return
    raise ValueError(
        f"an observation has {dimensions:,} numbers, and LSTD's features are built for at most {MAX_DIMENSIONS}; "
        'pass features=, or read fewer columns, or use estimator="auto"'
    )


def _kernels_fit(scan: LogScan, copies: int) -> bool:
    return not scan.log.discrete and scan.width <= MAX_DIMENSIONS and _MIN_KERNELS * copies <= MAX_DENSE


def size_of(scan: LogScan, features: UserFeatures | None) -> Size | None:
    """None if there is no plan: the log is too large for the default features, and the user gave none."""
    actions = scan.targets.actions
    steps = len(scan.log)
    dense_models = []  # the size and the copies of each
    if features is not None and features.dense:
        dense_models.append((features.size, 1 if scan.log.has_probabilities else actions))
    if scan.table is None and _kernels_fit(scan, actions):
        mixed = isinstance(scan.targets, BasisTargets)
        size = _mixed_kernel_count(steps, steps, actions) if mixed else _kernel_count(steps, actions)
        dense_models += 2 * [(size, actions)]
    elif scan.table is None and features is None:
        return None
    widths = [size * copies for size, copies in dense_models]
    operations = sum(steps * size**2 * copies + (size * copies) ** 3 for size, copies in dense_models)
    return Size(max(widths, default=0), operations, 48 * sum(width**2 for width in widths))


def too_large() -> ValueError:
    return ValueError(
        f"the log has too many states or actions for LSTD's default features, which hold {MAX_STATES:,} states and "
        f'{MAX_TABLE:,} pairs of a state and an action; pass features=, or use estimator="auto"'
    )


def for_targets(scan: LogScan, features: UserFeatures | None) -> Plan:
    """The models of the target policies' values. `size_of` must have found that there are some."""
    actions = scan.targets.actions
    cells = regions(scan, actions) if scan.table or _kernels_fit(scan, actions) else None
    max_interest = None
    if features is not None or not isinstance(cells, Table):
        max_interest = scan.sampled_steps.interest.max(1)
        max_interest = np.where(max_interest > 0, max_interest, 1.0)

    basis = cells or features
    assert basis is not None
    action_values = LinearSpec(basis, actions, by_action=True, max_interest=max_interest)
    ratio_checks = []
    if isinstance(scan.targets, BasisTargets):
        sample = scan.sampled_steps
        classifiers = [DensityRatioClassifier(scan.targets.basis, cells, sample, k) for k in range(scan.count)]
        action_values = action_values._replace(action_basis=scan.targets.basis, classifiers=classifiers)
        if scan.log.has_probabilities:
            ratio_checks = [RatioCheck.of(sample, k, each.unreached) for k, each in enumerate(classifiers)]
    default = _kernel_models(action_values, scan) if isinstance(cells, Kernels) else [action_values]

    if features is not None:
        state_values = LinearSpec(features, max_interest=max_interest)
        own = state_values if scan.log.has_probabilities else action_values._replace(basis=features)
        return Plan([own], default * (cells is not None), ratio_checks)
    by_ratios = LinearSpec(default[-1].basis, max_interest=max_interest, smoothing=default[-1].smoothing)
    is_checked = bool(ratio_checks) or (scan.log.has_probabilities and isinstance(cells, Table))
    return Plan(default, [by_ratios] * is_checked, ratio_checks)


def for_logged_policy(scan: LogScan) -> Plan | None:
    """The models of the logged policy's own state values, or None if the log is too large for default features."""
    if scan.table is not None:
        return Plan([LinearSpec(Table(scan.table), on_policy=True)], [], [])
    if not _kernels_fit(scan, 1):
        return None
    return Plan(_kernel_models(LinearSpec(regions(scan, 1), on_policy=True), scan), [], [])


def for_marginal_weights(scan: LogScan) -> Plan:
    """A rough model of state values, for its marginalised importance weights. It takes any observations."""
    return Plan([LinearSpec(regions(scan, 1), smoothing=_PILOT_SMOOTHING)], [], [])


def regions(scan: LogScan, copies: int) -> Table | Kernels:
    """The table, or else a few kernels that treat all directions alike."""
    if scan.table is not None:
        return Table(scan.table)
    points, deviations = _points(scan.sampled_steps)
    return Kernels(points, _even_metric(deviations), min(_kernel_count(len(scan.log), copies), _PILOT_KERNELS))


def _even_metric(deviations: Array) -> Array:
    """Standardise each number. A wide observation is also projected at random, which roughly keeps its distances."""
    if len(deviations) <= MAX_DIMENSIONS:
        return np.diag(1 / deviations)
    rng = np.random.default_rng(0)
    used = rng.permutation(np.flatnonzero(np.isfinite(deviations)))[:MAX_STATE_WIDTH]
    metric = np.zeros((len(deviations), MAX_DIMENSIONS))
    metric[used] = rng.standard_normal((len(used), MAX_DIMENSIONS)) / deviations[used, None]
    return metric


def _points(sample: Steps) -> tuple[Array, Array]:
    """Observations to place kernels by, and the standard deviation of each of their numbers."""
    chosen = np.random.default_rng(0).permutation(sample.obs_index)[:_POINTS]
    points = sample.observations[chosen].reshape(len(chosen), -1).astype(np.float64)
    return points, np.where(np.ptp(points, axis=0) > 0, points.std(0), np.inf)


def _kernel_count(steps: int, copies: int) -> int:
    return max(_MIN_KERNELS, min(_MAX_KERNELS, steps // (_STEPS_PER_KERNEL * copies), MAX_DENSE // copies))


def _mixed_kernel_count(steps: int, effective_steps: int, copies: int) -> int:
    return min(_kernel_count(steps, _FULL_TERMS), _kernel_count(effective_steps, 1), _MAX_MIXED_WIDTH // copies)


def _kernel_models(rough: LinearSpec, scan: LogScan) -> list[LinearSpec]:
    """Two that err differently: one treats all directions alike, and one those along which the values change."""
    steps = len(scan.log)
    points, deviations = _points(scan.sampled_steps)
    pilot = rough._replace(smoothing=_PILOT_SMOOTHING)
    size = _kernel_count(steps, rough.copies)
    if rough.classifiers:
        effective_steps = int(steps * max(each.efficiency for each in rough.classifiers))
        size = _mixed_kernel_count(steps, effective_steps, rough.copies)
        pilot = pilot._replace(copies=1, by_action=False, action_basis=None)
    even = _even_metric(deviations)
    metrics = even, even @ _relevance(pilot, scan, points[:1000], deviations)
    return [rough._replace(basis=Kernels(points, metric, size), smoothing=_SMOOTHING) for metric in metrics]


def _relevance(pilot: LinearSpec, scan: LogScan, points: Array, deviations: Array) -> Array:
    """Stretch each direction by how steeply a rough fit's values change along it."""
    x = pilot.basis(scan.sampled_steps.observations)
    sums = (equations.of_steps(pilot, x, scan.sampled_steps, k) for k in range(scan.count))
    solutions = [
        solving.solve(systems.system_of(pilot, each), each.starts, pilot.copies, scan.horizon) for each in sums
    ]
    weights = np.hstack([solution.w for solution in solutions])
    nudges = np.diag(0.1 * np.where(np.isfinite(deviations), deviations, 0))
    slopes = np.array([(pilot.basis(points + nudge) - pilot.basis(points - nudge)) @ weights for nudge in nudges])
    slopes = slopes.reshape(len(nudges), len(points), scan.count, -1)
    sizes = np.sqrt(np.square(slopes).sum((0, 1, 3), keepdims=True))  # so that each prediction counts alike
    slopes = (slopes / np.where(sizes > 0, sizes, 1.0)).reshape(len(nudges), -1)
    strengths, directions = np.linalg.eigh(slopes @ slopes.T)
    if not strengths.max() > 0:
        return np.eye(len(nudges))
    # The symmetric root, which does not depend on how the directions happen to be chosen.
    return directions * np.sqrt(strengths.clip(0) / strengths.max() + _MIN_RELEVANCE) @ directions.T
