"""Choose the linear models for a log, and estimate their cost before any is fitted."""

import math
from typing import NamedTuple

import numpy as np

from offpol_agents.evaluation.linear import equations, solving, systems
from offpol_agents.evaluation.linear.action_checks import RatioCheck
from offpol_agents.evaluation.linear.bases import Kernels, Table, UserFeatures
from offpol_agents.evaluation.linear.density_ratio import DensityRatioClassifier
from offpol_agents.evaluation.linear.equations import LinearSpec
from offpol_agents.evaluation.scan.log_scan import MAX_STATE_WIDTH, MAX_TABLE, MIN_VISITS, LogScan
from offpol_agents.evaluation.scan.log_statistics import MAX_STATES
from offpol_agents.evaluation.scan.targets import BasisTargets, TargetPolicies
from offpol_agents.features import Features
from offpol_agents.logs.log import Log
from offpol_gym.checks import Array
from offpol_gym.predictions.logged_steps import Steps, distinct

MAX_DIMENSIONS = 64  # the most components of an observation that kernels are built for
MAX_DENSE = 4096  # the most dense features, times their copies
MAX_SPARSE = 50_000
_MAX_KERNELS = 288
_PILOT_KERNELS = 96
_MIN_KERNELS = 8
_STEPS_PER_KERNEL = 25
_MAX_MIXED_WIDTH = 1200  # kernels times the terms of an action basis, whose sums cost the square of this
_FULL_TERMS = 3  # more terms than this need no more steps for each kernel, since a ridge holds them
_POINTS = 5000  # how many observations the kernels are placed by
_SMOOTHING = 0.005
_PILOT_SMOOTHING = 0.03
_MIN_RELEVANCE = 0.02  # a direction's weight, relative to the one along which the values change most


class Plan(NamedTuple):
    """The linear models to fit: those that give the answer, and those that check it."""

    answering: list[LinearSpec]  # the answer is their mean
    checking: list[LinearSpec]  # these only have to agree with it
    ratio_checks: list[RatioCheck]  # one for each prediction, if the log has densities of uncountable actions

    @property
    def models(self) -> list[LinearSpec]:
        return self.answering + self.checking


class Cost(NamedTuple):
    """The estimated cost of fitting a plan."""

    dense_width: int  # the number of weights in its widest dense model
    operations: float  # for one prediction
    memory: int  # in bytes, for one prediction


def user_features(log: Log, targets: TargetPolicies, features: Features) -> UserFeatures:
    """Check `features=` on the log's first observation, and refuse more features than LSTD can solve for."""
    basis = UserFeatures(features, targets.as_given, next(log.pieces(1)).obs)
    copies = 1 if log.has_probabilities else targets.num_actions
    limit = MAX_DENSE if basis.dense else MAX_SPARSE
    if basis.size * copies > limit:
        what = "functions of the action" if isinstance(targets, BasisTargets) else "actions"
        per_copy = f" for each of {copies} {what}" if copies > 1 else ""
        kind = "dense" if basis.dense else "sparse"
        raise ValueError(f"features= gives {basis.size:,} {kind} features{per_copy}; the limit is {limit:,} in all")
    return basis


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


def _can_use_kernels(scan: LogScan, copies: int) -> bool:
    return not scan.log.discrete and scan.obs_size <= MAX_DIMENSIONS and _MIN_KERNELS * copies <= MAX_DENSE


def cost_of(scan: LogScan, features: UserFeatures | None) -> Cost | None:
    """Estimate the cost of `for_targets`, or return None if the default features don't fit and the user gave none."""
    actions = scan.targets.num_actions
    steps = len(scan.log)
    dense_models = []  # the size and the copies of each
    if features is not None and features.dense:
        dense_models.append((features.size, 1 if scan.log.has_probabilities else actions))
    if scan.table is None and _can_use_kernels(scan, actions):
        mixed = isinstance(scan.targets, BasisTargets)
        size = _mixed_kernel_count(steps, steps, actions) if mixed else _kernel_count(steps, actions)
        dense_models += 2 * [(size, actions)]
    elif scan.table is None and features is None:
        return None
    widths = [size * copies for size, copies in dense_models]
    operations = sum(steps * size**2 * copies + (size * copies) ** 3 for size, copies in dense_models)
    return Cost(max(widths, default=0), operations, 48 * sum(width**2 for width in widths))


def too_large() -> ValueError:
    """Build the error for a log for which `cost_of` returns None."""
    return ValueError(
        f"the log has too many states or actions for LSTD's default features, which hold {MAX_STATES:,} states and "
        f'{MAX_TABLE:,} pairs of a state and an action; pass features=, or use estimator="auto"'
    )


def for_targets(scan: LogScan, features: UserFeatures | None) -> Plan:
    """Plan the models of the target policies' values. `cost_of` must have found that there are some."""
    actions = scan.targets.num_actions
    cells = coarse_basis(scan, actions) if scan.table or _can_use_kernels(scan, actions) else None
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
        classifiers = [
            DensityRatioClassifier(scan.targets.basis, cells, sample, k) for k in range(scan.num_predictions)
        ]
        action_values = action_values._replace(action_basis=scan.targets.basis, classifiers=classifiers)
        if scan.log.has_probabilities:
            ratio_checks = [RatioCheck.of(sample, k, classifier.unreached) for k, classifier in enumerate(classifiers)]
    default = _kernel_models(action_values, scan) if isinstance(cells, Kernels) else [action_values]

    if features is not None:
        state_values = LinearSpec(features, max_interest=max_interest)
        user_model = state_values if scan.log.has_probabilities else action_values._replace(basis=features)
        return Plan([user_model], [] if cells is None else default, ratio_checks)
    by_ratios = LinearSpec(default[-1].basis, max_interest=max_interest, smoothing=default[-1].smoothing)
    is_checked = bool(ratio_checks) or (scan.log.has_probabilities and isinstance(cells, Table))
    return Plan(default, [by_ratios] if is_checked else [], ratio_checks)


def for_logged_policy(scan: LogScan) -> Plan | None:
    """Plan the models of the logged policy's state values, or return None if the default features don't fit."""
    if scan.table is not None:
        return Plan([LinearSpec(Table(scan.table), on_policy=True)], [], [])
    if not _can_use_kernels(scan, 1):
        return None
    return Plan(_kernel_models(LinearSpec(coarse_basis(scan, 1), on_policy=True), scan), [], [])


def for_marginal_weights(scan: LogScan) -> Plan:
    """Plan a rough model of state values, which serves only for its marginalised weights. Any observations do."""
    return Plan([LinearSpec(coarse_basis(scan, 1), smoothing=_PILOT_SMOOTHING)], [], [])


def coarse_basis(scan: LogScan, copies: int) -> Table | Kernels:
    """Partition the observations coarsely: by the table, or else by a few kernels that treat all directions alike."""
    if scan.table is not None:
        return Table(scan.table)
    points, deviations = _sample_points(scan.sampled_steps)
    return Kernels(points, _isotropic_metric(deviations), min(_kernel_count(len(scan.log), copies), _PILOT_KERNELS))


def _isotropic_metric(deviations: Array) -> Array:
    """Standardise each component. A wide observation is also projected at random, which roughly keeps distances."""
    if len(deviations) <= MAX_DIMENSIONS:
        return np.diag(1 / deviations)
    rng = np.random.default_rng(0)
    used = rng.permutation(np.flatnonzero(np.isfinite(deviations)))[:MAX_STATE_WIDTH]
    metric = np.zeros((len(deviations), MAX_DIMENSIONS))
    metric[used] = rng.standard_normal((len(used), MAX_DIMENSIONS)) / deviations[used, None]
    return metric


def _sample_points(sample: Steps) -> tuple[Array, Array]:
    """Sample observations to place kernels by, and give each component's standard deviation, or inf if constant."""
    chosen = np.random.default_rng(0).permutation(sample.obs_index)[:_POINTS]
    points = sample.observations[chosen].reshape(len(chosen), -1).astype(np.float64)
    return points, np.where(np.ptp(points, axis=0) > 0, points.std(0), np.inf)


def _kernel_count(steps: int, copies: int) -> int:
    return max(_MIN_KERNELS, min(_MAX_KERNELS, steps // (_STEPS_PER_KERNEL * copies), MAX_DENSE // copies))


def _mixed_kernel_count(steps: int, effective_steps: int, copies: int) -> int:
    """Choose the number of kernels for a model with an action basis."""
    return min(_kernel_count(steps, _FULL_TERMS), _kernel_count(effective_steps, 1), _MAX_MIXED_WIDTH // copies)


def _kernel_models(rough: LinearSpec, scan: LogScan) -> list[LinearSpec]:
    """Build two kernel models whose errors differ.

    One treats all directions alike, and the other has finer resolution where the values change fastest.
    """
    steps = len(scan.log)
    points, deviations = _sample_points(scan.sampled_steps)
    pilot = rough._replace(smoothing=_PILOT_SMOOTHING)
    size = _kernel_count(steps, rough.copies)
    if rough.classifiers:
        effective_steps = int(steps * max(classifier.efficiency for classifier in rough.classifiers))
        size = _mixed_kernel_count(steps, effective_steps, rough.copies)
        pilot = pilot._replace(copies=1, by_action=False, action_basis=None)
    isotropic = _isotropic_metric(deviations)
    metrics = [isotropic, isotropic @ _relevance_metric(pilot, scan, points[:1000], deviations)]
    return [rough._replace(basis=Kernels(points, metric, size), smoothing=_SMOOTHING) for metric in metrics]


def _relevance_metric(pilot: LinearSpec, scan: LogScan, points: Array, deviations: Array) -> Array:
    """Build a metric that stretches each direction by how steeply a pilot fit's values change along it."""
    x = pilot.basis(scan.sampled_steps.observations)
    all_sums = (equations.of_steps(pilot, x, scan.sampled_steps, k) for k in range(scan.num_predictions))
    solutions = [
        solving.solve(systems.system_of(pilot, sums), sums.starts, pilot.copies, scan.horizon) for sums in all_sums
    ]
    weights = np.hstack([solution.w for solution in solutions])
    nudges = np.diag(0.1 * np.where(np.isfinite(deviations), deviations, 0))
    slopes = np.array([(pilot.basis(points + nudge) - pilot.basis(points - nudge)) @ weights for nudge in nudges])
    slopes = slopes.reshape(len(nudges), len(points), scan.num_predictions, -1)
    sizes = np.sqrt(np.square(slopes).sum((0, 1, 3), keepdims=True))  # so that each prediction counts alike
    slopes = (slopes / np.where(sizes > 0, sizes, 1.0)).reshape(len(nudges), -1)
    strengths, directions = np.linalg.eigh(slopes @ slopes.T)
    if not strengths.max() > 0:
        return np.eye(len(nudges))
    # The symmetric root, which does not depend on how the directions happen to be chosen.
    return directions * np.sqrt(strengths.clip(0) / strengths.max() + _MIN_RELEVANCE) @ directions.T
