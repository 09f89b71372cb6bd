"""The few functions of an action that its values are built from, where actions are too many to count."""

import itertools

import numpy as np

from offpol_gym.checks import Array
from offpol_gym.distributions import Actions

MAX_TERMS = 33
_WITH_PAIRS = 16  # terms, up to which the products of two parts are among them


class ActionBasis:
    """A constant, the action's *coordinates*, and some products of two of them.

    A box's coordinates are its numbers, standardised. Otherwise they are an indicator for each choice of each part.
    """

    def __init__(self, space: Actions, points: Array) -> None:
        self.space = space
        if space.continuous:
            self.parts = self._linear = np.arange(space.size)
            self._center = points.mean(0)
            self._scale = np.where(np.ptp(points, axis=0) > 0, points.std(0), 1.0)
            pairs = [(i, i) for i in range(space.size)]
        else:
            counts = (space.high - space.low + 1).astype(np.intp)
            self._require(1 + int((counts - 1).sum()))
            self.parts = np.arange(space.size).repeat(counts)  # that each coordinate belongs to
            self._choices = np.concatenate([np.arange(count) for count in counts])
            self._linear = np.flatnonzero(self._choices)  # the constant stands for each part's first choice
            self._center, self._scale = np.zeros(len(self.parts)), np.ones(len(self.parts))
            pairs = []
        self._require(1 + len(self._linear) + len(pairs))
        across = [(i, j) for i, j in itertools.combinations(self._linear, 2) if self.parts[i] != self.parts[j]]
        if 1 + len(self._linear) + len(pairs) + len(across) <= _WITH_PAIRS:
            pairs += across
        self._left, self._right = np.array(pairs, dtype=np.intp).reshape(-1, 2).T
        self.size = 1 + len(self._linear) + len(pairs)

    def _require(self, terms: int) -> None:
        if terms > MAX_TERMS:
            limit = f"{MAX_TERMS // 2} numbers" if self.space.continuous else f"{MAX_TERMS - 1} more choices than parts"
            raise ValueError(
                f"evaluate takes actions of at most {limit}, and these are {self.space!r:.200}. No log covers a target "
                "in so many dimensions. Keep only the parts in which the policies differ from the behavior"
            )

    def coordinates(self, points: Array) -> Array:
        if self.space.continuous:
            return (points - self._center) / self._scale
        return ((points - self.space.low)[:, self.parts] == self._choices).astype(np.float64)

    def __call__(self, points: Array) -> Array:
        """(n, size)."""
        return self._terms(self.coordinates(points), 0.0)

    def expected(self, mean: Array, variance: Array) -> Array:
        """The terms' means under distributions of independent parts, from `Stack.moments`."""
        spread = (variance / self._scale**2)[:, self._left] * (self._left == self._right)
        return self._terms((mean - self._center) / self._scale, spread)

    def _terms(self, y: Array, covariances: Array | float) -> Array:
        products = y[:, self._left] * y[:, self._right] + covariances
        return np.column_stack([np.ones(len(y)), y[:, self._linear], products])

    def moments(self, expected: Array) -> tuple[Array, Array]:
        """The mean and variance of each coordinate, from the terms' means."""
        count = len(self._linear)
        linear = expected[:, 1 : 1 + count]
        if self.space.continuous:
            return linear, np.maximum(expected[:, 1 + count : 1 + 2 * count] - linear**2, 0)
        mean = np.zeros((len(expected), len(self.parts)))
        mean[:, self._linear] = linear
        firsts = np.flatnonzero(self._choices == 0)
        mean[:, firsts] = np.maximum(1 - np.add.reduceat(mean, firsts, axis=1), 0)
        return mean, mean * (1 - mean)
