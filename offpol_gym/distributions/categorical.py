"""Policies for `MultiDiscrete` and `MultiBinary` actions, whose parts are chosen independently."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from offpol_gym import checks
from offpol_gym.checks import Array
from offpol_gym.distributions.actions import Actions
from offpol_gym.distributions.base import BoundDistribution


class MultiCategorical(BoundDistribution):
    """A policy for `MultiDiscrete` actions, whose parts are chosen independently.

    >>> policy = MultiCategorical([[0.5, 0.5], [0.2, 0.3, 0.5]])
    >>> round(float(np.exp(policy.log_prob([0, 1]))), 2)
    0.15

    Args:
        probabilities: for each part of the action, in flat order, a probability for each of its choices.
    """

    def __init__(self, probabilities: Sequence[ArrayLike]) -> None:
        if not np.iterable(probabilities) or not len(probabilities):
            raise ValueError(f"probabilities must hold a vector for each part of the action, got {probabilities!r}")
        parts = [checks.distribution(f"probabilities[{i}]", part) for i, part in enumerate(probabilities)]
        self._counts = np.array([len(part) for part in parts])
        self._table = np.zeros((len(parts), self._counts.max()))  # a row for each part, padded
        for row, part in zip(self._table, parts, strict=True):
            row[: len(part)] = part
        self._actions: Actions | None = None

    @property
    def actions(self) -> Actions:  # type: ignore[override]
        return self._actions or Actions(spaces.MultiDiscrete(self._counts))

    @property
    def probabilities(self) -> tuple[Array, ...]:
        """One vector for each part."""
        return tuple(row[:count].copy() for row, count in zip(self._table, self._counts, strict=True))

    def on(self, actions: Actions, name: str) -> MultiCategorical:
        """This policy, with the space's own shape and first choices."""
        counts = (actions.high - actions.low + 1).astype(int).tolist()
        if self._counts.tolist() != counts:
            raise ValueError(
                f"the parts of {name} have {self._counts.tolist()} choices, and those of {actions} {counts}"
            )
        placed = object.__new__(type(self))
        vars(placed).update(vars(self), _actions=actions)
        return placed

    @np.errstate(divide="ignore")
    def log_probs(self, points: Array) -> Array:
        choices = (points - self.actions.low).astype(np.intp)
        return np.log(self._table[np.arange(len(self._table)), choices]).sum(-1)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        sums = self._table.cumsum(1)
        return self.actions.low + (sums <= rng.random((count, len(sums), 1)) * sums[:, -1:]).sum(-1)

    def __eq__(self, other: Any) -> bool:
        return super().__eq__(other) and all(map(np.array_equal, self.probabilities, other.probabilities))

    __hash__ = BoundDistribution.__hash__

    def __repr__(self) -> str:
        return f"MultiCategorical({[part.tolist() for part in self.probabilities]})"


class Bernoulli(MultiCategorical):
    """A policy for `MultiBinary` actions, whose parts are chosen independently.

    Args:
        p: each part's probability of being 1, in the shape of an action.
    """

    def __init__(self, p: ArrayLike) -> None:
        ones = checks.array("p", p).ravel()
        if not ones.size or not checks.within(ones, 0, 1):
            raise ValueError(f"p must hold probabilities in [0, 1], got {p!r}")
        super().__init__(list(np.column_stack([1 - ones, ones])))

    def __repr__(self) -> str:
        return f"Bernoulli({self._table[:, 1].tolist()})"
