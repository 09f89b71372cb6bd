"""One target policy's action distributions in many states, vectorised where their type allows it."""

import copy
from collections.abc import Sequence

import numpy as np

from offpol_gym.checks import Array
from offpol_gym.distributions import BoundDistribution, Gaussian, MultiCategorical
from offpol_gym.distributions.continuous import Squashed, Uniform
from offpol_gym.predictions.logged_steps import Indices

_MAX_Z = 8.0  # a normal distribution has next to no mass beyond this many standard deviations
_QUADRATURE_NODES = 64


def batch_policies(policies: Sequence[BoundDistribution]) -> "PolicyBatch":
    """Combine distributions over one action space into the fastest kind of batch that fits them all."""
    types = {type(policy) for policy in policies}
    if all(issubclass(cls, MultiCategorical) for cls in types):
        return _CategoricalBatch(policies)
    if len(types) == 1 and types <= {Gaussian, Squashed, Uniform}:
        return _BoxBatch(policies)
    return PolicyBatch(policies)


class PolicyBatch:
    """Distributions of any types, which this base class calls one by one."""

    def __init__(self, policies: Sequence[BoundDistribution]) -> None:
        self._policies = policies
        self._space = policies[0].actions

    def log_probs(self, rows: Indices, points: Array) -> Array:
        """Return the log probability or density of each action `points[i]` under the distribution `rows[i]`."""
        return np.array([self._policies[row].log_at(point) for row, point in zip(rows.tolist(), points, strict=True)])

    def draw(self, rng: np.random.Generator, rows: Indices) -> Array:
        """Draw one action from each distribution `rows[i]`, as a (len(rows), size) array."""
        points = np.empty((len(rows), self._space.size))
        order = rows.argsort(stable=True)
        used, counts = np.unique(rows, return_counts=True)
        points[order] = np.vstack([self._policies[row].draw(rng, n) for row, n in zip(used, counts, strict=True)])
        return points

    def moments(self) -> tuple[Array, Array] | None:
        """Return each distribution's mean and variance of every component, or of every choice's indicator.

        The result is None unless those are known and the parts of an action are independent.
        """
        return None


class _BoxBatch(PolicyBatch):
    """Distributions over a box that are all `Gaussian`, all `Squashed` or all `Uniform`."""

    def __init__(self, policies: Sequence[BoundDistribution]) -> None:
        super().__init__(policies)
        self._parameters = [np.empty((len(policies), self._space.size)) for _ in policies[0].parameters]
        for index, table in enumerate(self._parameters):
            for row, policy in enumerate(policies):
                table[row] = policy.parameters[index]

    def _vectorised(self, rows: Indices) -> BoundDistribution:
        """Build one distribution whose parameters have a row for each of `rows`."""
        distribution = copy.copy(self._policies[0])
        distribution.parameters = tuple(table[rows] for table in self._parameters)
        return distribution

    def log_probs(self, rows: Indices, points: Array) -> Array:
        return self._vectorised(rows).log_probs(points)

    def draw(self, rng: np.random.Generator, rows: Indices) -> Array:
        return self._vectorised(rows).draw(rng, len(rows))

    def moments(self) -> tuple[Array, Array]:
        low = self._space.low
        high = self._space.high
        if isinstance(self._policies[0], Gaussian):
            mean, std = self._parameters
            return _clipped_gaussian_moments(mean, std, low, high)
        # The other two are found on [-1, 1], and then scaled to the box.
        if isinstance(self._policies[0], Squashed):
            mean, variance = _squashed_gaussian_moments(*self._parameters)
        else:
            mean = np.zeros((len(self._policies), len(low)))
            variance = mean + 1 / 3
        half_width = (high - low) / 2
        return low + half_width * (mean + 1), half_width**2 * variance


def _clipped_gaussian_moments(mean: Array, std: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """Compute the mean and variance of a Gaussian that is clipped to [low, high], in closed form."""
    from scipy.special import ndtr

    a, b = (np.clip((bound - mean) / std, -_MAX_Z, _MAX_Z) for bound in (low, high))  # the standardised bounds
    mass_below = ndtr(a)
    mass_above = ndtr(-b)
    mass_inside = 1 - mass_below - mass_above
    density_a, density_b = (np.exp(-0.5 * z * z) / np.sqrt(2 * np.pi) for z in (a, b))
    mean_z = a * mass_below + b * mass_above + density_a - density_b
    mean_square_z = a * a * mass_below + b * b * mass_above + mass_inside + a * density_a - b * density_b
    return np.clip(mean + std * mean_z, low, high), std**2 * np.maximum(mean_square_z - mean_z**2, 0)


def _squashed_gaussian_moments(mean: Array, std: Array) -> tuple[Array, Array]:
    """Compute the mean and variance of tanh of a Gaussian, by the trapezoid rule, which converges very fast here."""
    nodes = np.linspace(-6, 6, int(_QUADRATURE_NODES * np.clip(std.max() / 2, 1, 8)))
    weights = np.exp(-0.5 * nodes * nodes)
    first_moment, second_moment = np.zeros((2, *mean.shape))
    for node, weight in zip(nodes, weights / weights.sum(), strict=True):
        squashed = np.tanh(mean + std * node)
        first_moment += weight * squashed
        second_moment += weight * squashed * squashed
    return first_moment, np.maximum(second_moment - first_moment**2, 0)


class _CategoricalBatch(PolicyBatch):
    """`MultiCategorical` distributions, as a (distributions, choices) table of probabilities for each part."""

    def __init__(self, policies: Sequence[BoundDistribution]) -> None:
        super().__init__(policies)
        probabilities = (policy.probabilities for policy in policies)  # type: ignore[attr-defined]
        self._tables = [np.array(part) for part in zip(*probabilities, strict=True)]

    @np.errstate(divide="ignore")
    def log_probs(self, rows: Indices, points: Array) -> Array:
        choices = (points - self._space.low).astype(np.intp).T
        return np.log([table[rows, chosen] for table, chosen in zip(self._tables, choices, strict=True)]).sum(0)

    def draw(self, rng: np.random.Generator, rows: Indices) -> Array:
        cdfs = [table.cumsum(1)[rows] for table in self._tables]
        choices = [(cdf <= rng.random((len(rows), 1)) * cdf[:, -1:]).sum(1) for cdf in cdfs]
        return self._space.low + np.transpose(choices)

    def moments(self) -> tuple[Array, Array]:
        means = np.hstack(self._tables)
        return means, means * (1 - means)
