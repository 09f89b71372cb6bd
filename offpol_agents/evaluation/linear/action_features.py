"""The features of the density-ratio classifier, which place an action among the target's and the behavior's."""

import itertools
from typing import NamedTuple

import numpy as np

from offpol_agents.evaluation.linear.bases import Kernels, Matrix, Table
from offpol_agents.evaluation.scan.action_basis import ActionBasis
from offpol_agents.evaluation.scan.steps import Flags
from offpol_gym.checks import Array
from offpol_gym.predictions.logged_steps import Indices, Steps

BINS = 34
_MAX_Z = 8.0  # z-scores are clipped to this
_KNOTS = np.array([-4, -2.5, -1.5, -0.7, 0, 0.7, 1.5, 2.5, 4])
_MIN_STD = 0.01  # relative to the std of all the log's actions
_MIN_PROBABILITY = 1e-5
_PRIOR_STEPS = 2.0
_ROUNDS = 3
_MIN_STEPS_ON_BOUND = 5  # a bound counts as reached once this many logged actions lie on it
_EDGE = 0.05  # an action this near a bound is as good as on it, relative to the std of all the log's actions
_MAX_PAIRS = 200
_MAX_INPUTS = 64


class ActionMoments(NamedTuple):
    """The mean and variance of each coordinate of the action, in each step's state."""

    target_mean: Array
    target_variance: Array
    behavior_mean: Array
    behavior_variance: Array


class BehaviorRegression:
    """A rough model of the behavior's mean and variance in each state.

    The mean is linear in the observation and the target's mean, plus a shift for each cell.

    Args:
        basis: gives the coordinates of an action.
        cells: regions of the observations, or None to treat them all as one.
        sample: the steps to fit to.
        k: the index of the prediction whose target is an input.
    """

    def __init__(self, basis: ActionBasis, cells: Table | Kernels | None, sample: Steps, k: int) -> None:
        self._basis = basis
        self._cells = cells
        self._k = k
        coordinates = basis.coordinates(sample.actions)
        inputs, _, _ = self._inputs(sample)
        x = self._cell_features(sample)
        self._origin = inputs.mean(0)
        self._scale = np.where(np.ptp(inputs, axis=0) > 0, inputs.std(0), np.inf)
        self._slopes = np.linalg.lstsq(
            (inputs - self._origin) / self._scale, coordinates - coordinates.mean(0), rcond=1e-6
        )[0]
        self._mean = coordinates.mean(0)
        residuals = coordinates - self._linear(inputs)
        counts = np.asarray(x.sum(0)).reshape(-1, 1) + _PRIOR_STEPS
        self._shifts = np.zeros((x.shape[1], coordinates.shape[1]))
        for _ in range(_ROUNDS if isinstance(cells, Kernels) else 1):  # kernels overlap, so one round undershoots
            self._shifts += x.T @ (residuals - x @ self._shifts) / counts
        squares = np.square(residuals - x @ self._shifts)
        self._variances = (x.T @ squares + _PRIOR_STEPS * squares.mean(0)) / counts

    def _inputs(self, steps: Steps) -> tuple[Array, Array, Array]:
        """Return the inputs of the linear part, and the target's mean and variance."""
        mean, variance = self._basis.moments(steps.targets[self._k, steps.obs_index])
        observations = steps.piece.obs.reshape(len(mean), -1)
        usable = observations.shape[1] <= _MAX_INPUTS and not isinstance(self._cells, Table)
        inputs = np.hstack([mean, observations]) if usable else mean
        return inputs, mean, variance

    def _cell_features(self, steps: Steps) -> Matrix:
        return np.ones((len(steps.obs_index), 1)) if self._cells is None else self._cells(steps.piece.obs)

    def _linear(self, inputs: Array) -> Array:
        return self._mean + (inputs - self._origin) / self._scale @ self._slopes

    def __call__(self, steps: Steps) -> ActionMoments:
        inputs, mean, variance = self._inputs(steps)
        x = self._cell_features(steps)
        return ActionMoments(mean, variance, self._linear(inputs) + x @ self._shifts, x @ self._variances)


class BoxFeatures:
    """The classifier's features for `Box` actions.

    Args:
        basis: gives the coordinates of an action.
        logged: (n, size) logged actions.
        draws: (n, size) actions drawn from the target in the same states.
    """

    def __init__(self, basis: ActionBasis, logged: Array, draws: Array) -> None:
        self._basis = basis
        self._lowest = logged.min(0)
        self._highest = logged.max(0)
        self._edge = _EDGE * logged.std(0)
        on_low, on_high = self._on_bounds(logged)
        self._low_unreached = on_low.sum(0) < _MIN_STEPS_ON_BOUND
        self._high_unreached = on_high.sum(0) < _MIN_STEPS_ON_BOUND
        self._variance_floor = (_MIN_STD * np.maximum(basis.coordinates(logged).std(0), _MIN_STD)) ** 2
        draws = self.comparable(draws)
        levels = np.array([0.002, 0.02, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.98, 0.998])
        self._knots = [np.unique(quantiles) for quantiles in np.quantile(np.vstack([logged, draws]), levels, axis=0).T]
        self._bin_edges = np.quantile(draws, np.linspace(0, 1, BINS - 3), axis=0).T
        self._pairs = list(itertools.combinations(range(basis.space.size), 2))[:_MAX_PAIRS]

    def _on_bounds(self, points: Array) -> tuple[Flags, Flags]:
        """Mark the components that lie on the lower bound, and those on the upper."""
        return points <= self._basis.space.inner_low, points >= self._basis.space.inner_high

    def unreached(self, draws: Array) -> Flags:
        """Mark the draws with a component on a bound that the log does not reach."""
        on_low, on_high = self._on_bounds(draws)
        return (on_low & self._low_unreached | on_high & self._high_unreached).any(1)

    def comparable(self, draws: Array) -> Array:
        """Move draws just inside any bound that the log does not reach, so that logged actions can stand in."""
        on_low, on_high = self._on_bounds(draws)
        inward = self._edge * np.random.default_rng(0).uniform(0.01, 1, draws.shape)
        return draws + inward * (on_low & self._low_unreached) - inward * (on_high & self._high_unreached)

    def beyond(self, points: Array) -> Flags:
        """Mark the actions that lie outside the range of the logged ones."""
        return ((points < self._lowest) | (points > self._highest)).any(1)

    def _z_scores(self, points: Array, mean: Array, variance: Array) -> Array:
        return np.clip(
            (self._basis.coordinates(points) - mean) / np.sqrt(variance + self._variance_floor), -_MAX_Z, _MAX_Z
        )

    def features(self, points: Array, moments: ActionMoments) -> Array:
        """Build features in which the log of a ratio of Gaussians is linear.

        Hat functions and indicators of the bounds allow for other shapes.
        """
        space = self._basis.space
        on_bound = np.logical_or(*self._on_bounds(points))
        columns = [*self._on_bounds(points), points < space.low + self._edge, points > space.high - self._edge]
        of_target = (moments.target_mean, moments.target_variance)
        of_behavior = (moments.behavior_mean, moments.behavior_variance)
        for mean, variance in (of_target, of_behavior):
            z = self._z_scores(points, mean, variance)
            log_variance = np.log(variance + self._variance_floor)
            columns += [z * z, z * z * on_bound, log_variance, log_variance * on_bound]
            columns += [_hats(component, _KNOTS) for component in z.T] + [z[:, i] * z[:, j] for i, j in self._pairs]
        columns += [_hats(component, knots) for component, knots in zip(points.T, self._knots, strict=True)]
        return np.column_stack([*columns, self.beyond(points)])

    def bins(self, points: Array, moments: ActionMoments) -> Indices:
        """Return (2, size, n) bins of each component: by its value, and by its z-score under the target."""
        on_low, on_high = self._on_bounds(points)
        inside = [1 + edges.searchsorted(component) for edges, component in zip(self._bin_edges, points.T, strict=True)]
        by_value = np.where(on_low.T, 0, np.where(on_high.T, BINS - 1, inside))
        z = self._z_scores(points, moments.target_mean, moments.target_variance)
        by_z_score = np.linspace(-3, 3, BINS - 1).searchsorted(z.T)
        return np.array([by_value, by_z_score])


def _hats(values: Array, knots: Array) -> Array:
    """Evaluate the piecewise-linear basis with one hat function at each knot."""
    positions = np.interp(values, knots, np.arange(len(knots)))
    return np.maximum(1 - abs(positions[:, None] - np.arange(len(knots))), 0)


class ChoiceFeatures:
    """The classifier's features for `MultiDiscrete` and `MultiBinary` actions, with `BoxFeatures`' methods."""

    def __init__(self, basis: ActionBasis, logged: Array) -> None:
        self._basis = basis
        self._unseen = ~basis.coordinates(logged).any(0)
        self._first_choices = np.unique(basis.parts, return_index=True)[1]
        others = np.setdiff1d(np.arange(len(basis.parts)), self._first_choices)
        pairs = [(i, j) for i, j in itertools.combinations(others, 2) if basis.parts[i] != basis.parts[j]]
        self._left, self._right = np.array(pairs[:_MAX_PAIRS], dtype=np.intp).reshape(-1, 2).T

    def unreached(self, draws: Array) -> Flags:
        """Mark no draws, since only a box has bounds."""
        return np.zeros(len(draws), dtype=bool)

    def comparable(self, draws: Array) -> Array:
        """Return the draws as they are."""
        return draws

    def beyond(self, points: Array) -> Flags:
        """Mark the actions that include a choice that the log never makes."""
        return np.count_nonzero(self._basis.coordinates(points)[:, self._unseen], axis=1) > 0

    def features(self, points: Array, moments: ActionMoments) -> Array:
        """Build features from each choice's log probability under both policies, the indicators and their pairs."""
        indicators = self._basis.coordinates(points)
        means = (moments.target_mean, moments.behavior_mean)
        chances = (np.add.reduceat(indicators * mean, self._first_choices, axis=1) for mean in means)
        logs = [np.log(np.clip(chance, _MIN_PROBABILITY, 1)) for chance in chances]
        return np.hstack([*logs, indicators, indicators[:, self._left] * indicators[:, self._right]])

    def bins(self, points: Array, moments: ActionMoments) -> Indices:
        """Return (2, size, n) bins of each part: by its choice, and by the target's surprisal up to that part."""
        chances = np.add.reduceat(self._basis.coordinates(points) * moments.target_mean, self._first_choices, axis=1)
        surprisal = -np.log2(np.clip(chances, _MIN_PROBABILITY, 1)).cumsum(1)
        return np.array([(points - self._basis.space.low).T, np.minimum(surprisal.T, BINS - 1)]).astype(np.intp)


def features_for(basis: ActionBasis, logged: Array, draws: Array) -> BoxFeatures | ChoiceFeatures:
    """Build the features that suit the action space, from some logged actions and the target's draws."""
    return BoxFeatures(basis, logged, draws) if basis.space.continuous else ChoiceFeatures(basis, logged)
