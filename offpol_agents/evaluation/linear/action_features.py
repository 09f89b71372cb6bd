"""The inputs of the density-ratio classifier: where an action lies among the target's and the behaviour's."""

import itertools
from typing import NamedTuple

import numpy as np

from offpol_agents.evaluation.linear.bases import Kernels, Matrix, Table
from offpol_agents.evaluation.scan.action_basis import ActionBasis
from offpol_agents.evaluation.scan.steps import Flags
from offpol_gym.checks import Array
from offpol_gym.predictions.logged_steps import Indices, Steps

BINS = 34
_FAR = 8.0  # standard deviations
_KNOTS = np.array([-4, -2.5, -1.5, -0.7, 0, 0.7, 1.5, 2.5, 4])
_LEAST_STD = 0.01  # beside that of all the log's actions
_LEAST_PROBABILITY = 1e-5
_PRIOR_STEPS = 2.0
_ROUNDS = 3
_REACHED = 5  # steps on a bound, from which it counts as reached
_EDGE = 0.05  # how near a bound is as good as on it, beside the std of all the log's actions
_MOST_PAIRS = 200
_MOST_INPUTS = 64


class ActionMoments(NamedTuple):
    """The mean and variance of each coordinate of the action, in each step's state."""

    target_mean: Array
    target_variance: Array
    behavior_mean: Array
    behavior_variance: Array


class BehaviorRegression:
    """A rough model of the behaviour: linear in the observation and the target's mean, and then corrected by cell."""

    def __init__(self, basis: ActionBasis, cells: Table | Kernels | None, sample: Steps, k: int) -> None:
        self._basis = basis
        self._cells = cells
        self._k = k
        y = basis.coordinates(sample.actions)
        inputs, _, _ = self._inputs(sample)
        x = self._x(sample)
        self._origin = inputs.mean(0)
        self._scale = np.where(np.ptp(inputs, axis=0) > 0, inputs.std(0), np.inf)
        self._slopes = np.linalg.lstsq((inputs - self._origin) / self._scale, y - y.mean(0), rcond=1e-6)[0]
        self._mean = y.mean(0)
        left = y - self._linear(inputs)
        counts = np.asarray(x.sum(0)).reshape(-1, 1) + _PRIOR_STEPS
        self._shifts = np.zeros((x.shape[1], y.shape[1]))
        for _ in range(_ROUNDS if isinstance(cells, Kernels) else 1):  # kernels overlap, so one round undershoots
            self._shifts += x.T @ (left - x @ self._shifts) / counts
        squares = np.square(left - x @ self._shifts)
        self._variances = (x.T @ squares + _PRIOR_STEPS * squares.mean(0)) / counts

    def _inputs(self, steps: Steps) -> tuple[Array, Array, Array]:
        mean, variance = self._basis.moments(steps.targets[self._k, steps.obs_index])
        observations = steps.piece.obs.reshape(len(mean), -1)
        usable = observations.shape[1] <= _MOST_INPUTS and not isinstance(self._cells, Table)
        return np.hstack([mean, observations]) if usable else mean, mean, variance

    def _x(self, steps: Steps) -> Matrix:
        return np.ones((len(steps.obs_index), 1)) if self._cells is None else self._cells(steps.piece.obs)

    def _linear(self, inputs: Array) -> Array:
        return self._mean + (inputs - self._origin) / self._scale @ self._slopes

    def __call__(self, steps: Steps) -> ActionMoments:
        inputs, mean, variance = self._inputs(steps)
        x = self._x(steps)
        return ActionMoments(mean, variance, self._linear(inputs) + x @ self._shifts, x @ self._variances)


class BoxFeatures:
    """For `Box` actions."""

    def __init__(self, basis: ActionBasis, logged: Array, draws: Array) -> None:
        self._basis = basis
        self._lowest = logged.min(0)
        self._highest = logged.max(0)
        self._edge = _EDGE * logged.std(0)
        self._unreached = [side.sum(0) < _REACHED for side in self._sides(logged)]
        self._floor = (_LEAST_STD * np.maximum(basis.coordinates(logged).std(0), _LEAST_STD)) ** 2
        draws = self.comparable(draws)
        shares = np.array([0.002, 0.02, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.98, 0.998])
        self._knots = [np.unique(each) for each in np.quantile(np.vstack([logged, draws]), shares, axis=0).T]
        self._bin_edges = np.quantile(draws, np.linspace(0, 1, BINS - 3), axis=0).T
        self._pairs = list(itertools.combinations(range(basis.space.size), 2))[:_MOST_PAIRS]

    def _sides(self, points: Array) -> tuple[Flags, Flags]:
        return points <= self._basis.space.inner_low, points >= self._basis.space.inner_high

    def unreached(self, draws: Array) -> Flags:
        """Which draws have a number on a bound that the log does not reach."""
        below, above = self._sides(draws)
        return (below & self._unreached[0] | above & self._unreached[1]).any(1)

    def comparable(self, draws: Array) -> Array:
        """Where the log is never on a bound, the actions just inside stand in for it."""
        below, above = self._sides(draws)
        inward = self._edge * np.random.default_rng(0).uniform(0.01, 1, draws.shape)
        return draws + inward * (below & self._unreached[0]) - inward * (above & self._unreached[1])

    def beyond(self, points: Array) -> Flags:
        return ((points < self._lowest) | (points > self._highest)).any(1)

    def _scores(self, points: Array, mean: Array, variance: Array) -> Array:
        return np.clip((self._basis.coordinates(points) - mean) / np.sqrt(variance + self._floor), -_FAR, _FAR)

    def features(self, points: Array, moments: ActionMoments) -> Array:
        """The log of a ratio of Gaussians is linear in these. Hats and the bounds' indicators allow other shapes."""
        space = self._basis.space
        on_bound = np.logical_or(*self._sides(points))
        columns = [*self._sides(points), points < space.low + self._edge, points > space.high - self._edge]
        for mean, variance in (moments[:2], moments[2:]):
            z = self._scores(points, mean, variance)
            log_variance = np.log(variance + self._floor)
            columns += [z * z, z * z * on_bound, log_variance, log_variance * on_bound]
            columns += [_hats(each, _KNOTS) for each in z.T] + [z[:, i] * z[:, j] for i, j in self._pairs]
        columns += [_hats(each, knots) for each, knots in zip(points.T, self._knots, strict=True)]
        return np.column_stack([*columns, self.beyond(points)])

    def bins(self, points: Array, moments: ActionMoments) -> Indices:
        """(2, size, n): each number's bin by its value, and by its place in the target's distribution."""
        below, above = self._sides(points)
        inside = [1 + edges.searchsorted(each) for edges, each in zip(self._bin_edges, points.T, strict=True)]
        by_value = np.where(below.T, 0, np.where(above.T, BINS - 1, inside))
        by_place = np.linspace(-3, 3, BINS - 1).searchsorted(self._scores(points, *moments[:2]).T)
        return np.array([by_value, by_place])


def _hats(values: Array, knots: Array) -> Array:
    places = np.interp(values, knots, np.arange(len(knots)))
    return np.maximum(1 - abs(places[:, None] - np.arange(len(knots))), 0)


class ChoiceFeatures:
    """For `MultiDiscrete` and `MultiBinary` actions."""

    def __init__(self, basis: ActionBasis, logged: Array) -> None:
        self._basis = basis
        self._unseen = ~basis.coordinates(logged).any(0)
        self._firsts = np.unique(basis.parts, return_index=True)[1]
        others = np.setdiff1d(np.arange(len(basis.parts)), self._firsts)
        pairs = [(i, j) for i, j in itertools.combinations(others, 2) if basis.parts[i] != basis.parts[j]]
        self._left, self._right = np.array(pairs[:_MOST_PAIRS], dtype=np.intp).reshape(-1, 2).T

    def unreached(self, draws: Array) -> Flags:
        return np.zeros(len(draws), dtype=bool)

    def comparable(self, draws: Array) -> Array:
        return draws

    def beyond(self, points: Array) -> Flags:
        return np.count_nonzero(self._basis.coordinates(points)[:, self._unseen], axis=1) > 0

    def features(self, points: Array, moments: ActionMoments) -> Array:
        y = self._basis.coordinates(points)
        chances = (np.add.reduceat(y * mean, self._firsts, axis=1) for mean in moments[::2])
        logs = [np.log(np.clip(each, _LEAST_PROBABILITY, 1)) for each in chances]
        return np.hstack([*logs, y, y[:, self._left] * y[:, self._right]])

    def bins(self, points: Array, moments: ActionMoments) -> Indices:
        """(2, size, n): each part's choice, and how likely the target finds it and the parts before it."""
        chances = np.add.reduceat(self._basis.coordinates(points) * moments.target_mean, self._firsts, axis=1)
        likelihood = -np.log2(np.clip(chances, _LEAST_PROBABILITY, 1)).cumsum(1)
        return np.array([(points - self._basis.space.low).T, np.minimum(likelihood.T, BINS - 1)]).astype(np.intp)


def features_for(basis: ActionBasis, logged: Array, draws: Array) -> BoxFeatures | ChoiceFeatures:
    """For the kind of action that `basis` describes, given some logged actions and the target's draws."""
    return BoxFeatures(basis, logged, draws) if basis.space.continuous else ChoiceFeatures(basis, logged)
