"""One prediction's distributions in many states, asked about all at once."""

import copy
from collections.abc import Sequence

import numpy as np

from offpol_gym.checks import Array
from offpol_gym.distributions import BoundDistribution, Gaussian, MultiCategorical
from offpol_gym.distributions.continuous import Squashed, Uniform
from offpol_gym.predictions.logged_steps import Indices

_REACH = 8.0  # standard deviations, beyond which a normal has no mass to speak of
_NODES = 64


def stack(policies: Sequence[BoundDistribution]) -> "Stack":
    kinds = {type(policy) for policy in policies}
    if all(issubclass(kind, MultiCategorical) for kind in kinds):
        return _Categoricals(policies)
    if len(kinds) == 1 and kinds <= {Gaussian, Squashed, Uniform}:
        return _OnBoxes(policies)
    return Stack(policies)


class Stack:
    """Any distributions, which are asked one by one. `rows` says which of them each answer is for."""

    def __init__(self, policies: Sequence[BoundDistribution]) -> None:
        self._policies, self._space = policies, policies[0].actions

    def log_probs(self, rows: Indices, points: Array) -> Array:
        return np.array([self._policies[row].log_at(point) for row, point in zip(rows.tolist(), points, strict=True)])

    def draw(self, rng: np.random.Generator, rows: Indices) -> Array:
        points, order = np.empty((len(rows), self._space.size)), rows.argsort(stable=True)
        used, counts = np.unique(rows, return_counts=True)
        points[order] = np.vstack([self._policies[row].draw(rng, n) for row, n in zip(used, counts, strict=True)])
        return points

    def moments(self) -> tuple[Array, Array] | None:
        """The mean and variance of each number, or of each choice's indicator, if the parts are independent."""
        return None


class _OnBoxes(Stack):
    def __init__(self, policies: Sequence[BoundDistribution]) -> None:
        super().__init__(policies)
        self._parameters = [np.empty((len(policies), self._space.size)) for _ in policies[0].parameters]
        for index, table in enumerate(self._parameters):
            for row, policy in enumerate(policies):
                table[row] = policy.parameters[index]

    def _of(self, rows: Indices) -> BoundDistribution:
        many = copy.copy(self._policies[0])
        many.parameters = tuple(table[rows] for table in self._parameters)
        return many

    def log_probs(self, rows: Indices, points: Array) -> Array:
        return self._of(rows).log_probs(points)

    def draw(self, rng: np.random.Generator, rows: Indices) -> Array:
        return self._of(rows).draw(rng, len(rows))

    def moments(self) -> tuple[Array, Array]:
        low, high = self._space.low, self._space.high
        if isinstance(self._policies[0], Gaussian):
            return _clipped_moments(self._parameters[0], self._parameters[1], low, high)
        if isinstance(self._policies[0], Squashed):
            mean, variance = _squashed_moments(*self._parameters)
        else:
            mean = np.zeros((len(self._policies), len(low)))
            variance = mean + 1 / 3
        half = (high - low) / 2
        return low + half * (mean + 1), half**2 * variance


def _clipped_moments(mean: Array, std: Array, low: Array, high: Array) -> tuple[Array, Array]:
    from scipy.special import ndtr

    a, b = (np.clip((bound - mean) / std, -_REACH, _REACH) for bound in (low, high))
    below, above = ndtr(a), ndtr(-b)
    at_a, at_b = (np.exp(-0.5 * z * z) / np.sqrt(2 * np.pi) for z in (a, b))
    first = a * below + b * above + at_a - at_b
    second = a * a * below + b * b * above + (1 - below - above) + a * at_a - b * at_b
    return np.clip(mean + std * first, low, high), std**2 * np.maximum(second - first**2, 0)


def _squashed_moments(mean: Array, std: Array) -> tuple[Array, Array]:
    """By the trapezoid rule, which converges very fast under a normal's tails."""
    z = np.linspace(-6, 6, int(_NODES * np.clip(std.max() / 2, 1, 8)))
    weights = np.exp(-0.5 * z * z)
    first, second = np.zeros((2, *mean.shape))
    for node, weight in zip(z, weights / weights.sum(), strict=True):
        unit = np.tanh(mean + std * node)
        first += weight * unit
        second += weight * unit * unit
    return first, np.maximum(second - first**2, 0)


class _Categoricals(Stack):
    def __init__(self, policies: Sequence[BoundDistribution]) -> None:
        super().__init__(policies)
        each = (policy.probabilities for policy in policies)  # type: ignore[attr-defined]
        self._parts = [np.array(part) for part in zip(*each, strict=True)]

    @np.errstate(divide="ignore")
    def log_probs(self, rows: Indices, points: Array) -> Array:
        choices = (points - self._space.low).astype(np.intp).T
        return np.log([part[rows, chosen] for part, chosen in zip(self._parts, choices, strict=True)]).sum(0)

    def draw(self, rng: np.random.Generator, rows: Indices) -> Array:
        sums = [part.cumsum(1)[rows] for part in self._parts]
        choices = [(each <= rng.random((len(rows), 1)) * each[:, -1:]).sum(1) for each in sums]
        return self._space.low + np.transpose(choices)

    def moments(self) -> tuple[Array, Array]:
        means = np.hstack(self._parts)
        return means, means * (1 - means)
