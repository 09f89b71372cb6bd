"""Distributions over `MultiDiscrete` and `MultiBinary` actions, whose components are independent."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from offpol_gym import checks
from offpol_gym.checks import Array
from offpol_gym.distributions.actions import Actions, choice_counts
from offpol_gym.distributions.base import BoundDistribution


class MultiCategorical(BoundDistribution):
    """A policy for `MultiDiscrete` actions: an independent categorical distribution for each component.

    >>> policy = MultiCategorical([[0.5, 0.5], [0.2, 0.3, 0.5]])
    >>> round(float(np.exp(policy.log_prob([0, 1]))), 2)
    0.15

    Args:
        probabilities: for each component of the flattened action, a vector with the probability of each choice.
    """

    def __init__(self, probabilities: Sequence[ArrayLike]) -> None:
        if not np.iterable(probabilities) or not len(probabilities):
            raise ValueError(
                f"probabilities must hold a vector for each component of the action, got {probabilities!r}"
            )
        vectors = [checks.distribution(f"probabilities[{i}]", vector) for i, vector in enumerate(probabilities)]
        self._counts = np.array([len(vector) for vector in vectors])  # each component's number of choices
        self._table = np.zeros((len(vectors), self._counts.max()))  # a row for each component, padded with zeros
        for row, vector in zip(self._table, vectors, strict=True):
            row[: len(vector)] = vector
        self._actions: Actions | None = None  # None until the distribution is bound

    @property
    def actions(self) -> Actions:  # type: ignore[override]
        """The action space. Until the policy is bound to an env's, it is flat and its choices start at 0."""
        return self._actions or Actions(spaces.MultiDiscrete(self._counts))

    @property
    def probabilities(self) -> tuple[Array, ...]:
        """For each component of the action, a vector with the probability of each choice."""
        return tuple(row[:count].copy() for row, count in zip(self._table, self._counts, strict=True))

    def on(self, actions: Actions, name: str) -> MultiCategorical:
        """Return a copy that is bound to an action space, and so has that space's shape and first choices.

        Args:
            actions: the action space.
            name: what the error message calls this policy.
        """
        counts = choice_counts(actions)
        if self._counts.tolist() != counts:
            raise ValueError(
                f"the components of {name} have {self._counts.tolist()} choices, but those of {actions} have {counts}"
            )
        bound = object.__new__(type(self))
        vars(bound).update(vars(self), _actions=actions)
        return bound

    @np.errstate(divide="ignore")
    def log_probs(self, points: Array) -> Array:
        choices = (points - self.actions.low).astype(np.intp)
        return np.log(self._table[np.arange(len(self._table)), choices]).sum(-1)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        cdf = self._table.cumsum(1)
        thresholds = rng.random((count, len(cdf), 1)) * cdf[:, -1:]
        return self.actions.low + (cdf <= thresholds).sum(-1)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, MultiCategorical) or not super().__eq__(other):
            return False
        return all(map(np.array_equal, self.probabilities, other.probabilities))

    __hash__ = BoundDistribution.__hash__

    def __repr__(self) -> str:
        return f"MultiCategorical({[vector.tolist() for vector in self.probabilities]})"


class Bernoulli(MultiCategorical):
    """A policy for `MultiBinary` actions: an independent Bernoulli distribution for each component.

    Args:
        p: each component's probability of being 1, in the shape of an action.
    """

    def __init__(self, p: ArrayLike) -> None:
        flat_p = checks.array("p", p).ravel()
        if not flat_p.size or not checks.within(flat_p, 0, 1):
            raise ValueError(f"p must hold probabilities in [0, 1], got {p!r}")
        super().__init__(list(np.column_stack([1 - flat_p, flat_p])))

    def __repr__(self) -> str:
        return f"Bernoulli({self._table[:, 1].tolist()})"
