"""A quadratic basis over actions, from which action values are built where the actions are too many to count."""

import itertools

import numpy as np

from offpol_gym.checks import Array
from offpol_gym.distributions import Actions

MAX_TERMS = 33
_MAX_TERMS_WITH_INTERACTIONS = 16  # beyond this, products of different parts of the action are left out


class ActionBasis:
    """The functions of an action that Q is linear in: a constant, its *coordinates*, and some products of two.

    The coordinates of a `Box` action are its standardised components, and their squares are always terms. Those of a
    `MultiDiscrete` or `MultiBinary` action are an indicator for each choice of each part.

    Args:
        space: the action space.
        points: (n, space.size) logged actions, by which a box's components are standardised.

    Attributes:
        parts: for each coordinate, the part of the action that it belongs to.
        size: the number of terms.

    Raises:
        ValueError: if there would be more than `MAX_TERMS` terms.
    """

    def __init__(self, space: Actions, points: Array) -> None:
        self.space = space
        if space.continuous:
            self.parts = np.arange(space.size)
            self._linear = self.parts  # the coordinates that are terms by themselves
            self._center = points.mean(0)
            self._scale = np.where(np.ptp(points, axis=0) > 0, points.std(0), 1.0)
            pairs = [(i, i) for i in range(space.size)]
        else:
            counts = (space.high - space.low + 1).astype(np.intp)
            self._check_size(1 + int((counts - 1).sum()))
            self.parts = np.arange(space.size).repeat(counts)
            self._choices = np.concatenate([np.arange(count) for count in counts])
            self._linear = np.flatnonzero(self._choices)  # the constant stands for each part's first choice
            self._center = np.zeros(len(self.parts))
            self._scale = np.ones(len(self.parts))
            pairs = []
        self._check_size(1 + len(self._linear) + len(pairs))
        all_pairs = itertools.combinations(self._linear.tolist(), 2)
        interactions = [(i, j) for i, j in all_pairs if self.parts[i] != self.parts[j]]
        if 1 + len(self._linear) + len(pairs) + len(interactions) <= _MAX_TERMS_WITH_INTERACTIONS:
            pairs += interactions
        self._left_factors, self._right_factors = np.array(pairs, dtype=np.intp).reshape(-1, 2).T
        self.size = 1 + len(self._linear) + len(pairs)

    def _check_size(self, terms: int) -> None:
        if terms > MAX_TERMS:
            limit = f"{MAX_TERMS // 2} numbers" if self.space.continuous else f"{MAX_TERMS - 1} more choices than parts"
            raise ValueError(
                f"evaluate takes actions of at most {limit}, and these are {self.space!r:.200}. No log covers a target "
                "in so many dimensions. Keep only the parts in which the policies differ from the behavior"
            )

    def coordinates(self, points: Array) -> Array:
        """Return the (n, len(parts)) coordinates of n actions."""
        if self.space.continuous:
            return (points - self._center) / self._scale
        return ((points - self.space.low)[:, self.parts] == self._choices).astype(np.float64)

    def __call__(self, points: Array) -> Array:
        """Return the (n, size) terms of n actions."""
        return self._terms(self.coordinates(points), covariances=0.0)

    def expected(self, mean: Array, variance: Array) -> Array:
        """Return the expected terms under distributions with independent parts, given their `PolicyBatch.moments`."""
        is_square = self._left_factors == self._right_factors
        covariances = (variance / self._scale**2)[:, self._left_factors] * is_square
        return self._terms((mean - self._center) / self._scale, covariances)

    def _terms(self, coordinates: Array, covariances: Array | float) -> Array:
        products = coordinates[:, self._left_factors] * coordinates[:, self._right_factors] + covariances
        return np.column_stack([np.ones(len(coordinates)), coordinates[:, self._linear], products])

    def moments(self, expected: Array) -> tuple[Array, Array]:
        """Recover the mean and the variance of each coordinate from the (n, size) expected terms."""
        count = len(self._linear)
        linear = expected[:, 1 : 1 + count]
        if self.space.continuous:
            squares = expected[:, 1 + count : 1 + 2 * count]
            return linear, np.maximum(squares - linear**2, 0)
        mean = np.zeros((len(expected), len(self.parts)))
        mean[:, self._linear] = linear
        first_choices = np.flatnonzero(self._choices == 0)
        mean[:, first_choices] = np.maximum(1 - np.add.reduceat(mean, first_choices, axis=1), 0)
        return mean, mean * (1 - mean)
