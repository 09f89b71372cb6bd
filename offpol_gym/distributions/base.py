"""What a distribution over actions offers: the protocol for users, and the class behind our own."""

from __future__ import annotations

import copy
from typing import Any, ClassVar, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from offpol_gym.checks import Array
from offpol_gym.distributions.actions import Actions

DETERMINISTIC = (
    "A deterministic policy has no density, and so no ratio: add noise, as in offpol_gym.Gaussian(action, std=0.1)"
)


class Distribution(Protocol):
    """A policy of your own, in one state, for `Box`, `MultiDiscrete` or `MultiBinary` actions.

    It must stay inside the space. If it is clipped to a box, give it the attribute `clipped = True`: for each number
    that lies on a bound, `log_prob` then counts the mass there in place of the density.
    """

    def log_prob(self, action: Any) -> float:
        """The log of the whole action's density or probability, and -inf where it is never drawn."""

    def sample(self, rng: np.random.Generator) -> Any:
        """One action, drawn with `rng` alone."""


def is_distribution(value: Any) -> bool:
    return hasattr(value, "log_prob") and hasattr(value, "sample") and not isinstance(value, type)


class BoundDistribution:
    """A distribution that knows its action space. It never changes.

    Each of its parameters is a scalar or flat like a point, with K rows in front if it stands for K policies.
    """

    quick: ClassVar[bool] = True  # many draws cost little more than one
    clipped = False  # it has mass on the bounds of a box

    actions: Actions
    parameters: tuple[Array, ...] = ()

    def log_probs(self, points: Array) -> Array:
        """For one point, or for many if there are no rows."""
        raise NotImplementedError

    def log_at(self, point: Array) -> Any:
        """`log_probs` for one point, which is a float unless there are rows. Every step asks, so it may be quicker."""
        logs = self.log_probs(point)
        return logs if logs.ndim else float(logs)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """(count, size) points."""
        raise NotImplementedError

    def settled(self, point: Array) -> Array:
        """The point that a draw of this distribution counts as."""
        return point

    def log_prob(self, action: Any) -> float:
        """The log of an action's density, with the mass in its place for each number that lies on a bound."""
        return self.log_at(self.actions.point(action))

    def sample(self, rng: np.random.Generator) -> NDArray[Any]:
        """One action, in the space's own shape and type."""
        if not isinstance(rng, np.random.Generator):
            raise ValueError(f"rng must be a numpy.random.Generator, as from np.random.default_rng(0), got {rng!r}")
        return self.actions.action(self.draw(rng, 1)[0])

    def row(self, k: int) -> Self:
        if all(parameter.ndim < 2 for parameter in self.parameters):
            return self
        one = copy.copy(self)
        one.parameters = tuple(parameter[k] if parameter.ndim == 2 else parameter for parameter in self.parameters)
        return one

    def __eq__(self, other: object) -> bool:
        """Gymnasium's checker compares the infos of two runs."""
        if not isinstance(other, BoundDistribution) or type(other) is not type(self) or self.actions != other.actions:
            return False
        return all(map(np.array_equal, self.parameters, other.parameters))

    def __hash__(self) -> int:
        return hash((type(self), self.actions))

    def __deepcopy__(self, memo: Any) -> Self:
        return self  # Stable-Baselines3 copies every info

    def __repr__(self) -> str:
        return f"<{type(self).__name__} on {self.actions}>"
