"""The interfaces of an action distribution: the protocol that users implement, and the base class used inside."""

from __future__ import annotations

import copy
from typing import Any, ClassVar, Protocol, Self, TypeGuard

import numpy as np
from numpy.typing import ArrayLike, NDArray

from offpol_gym.checks import Array
from offpol_gym.distributions.actions import Actions

ADD_NOISE_ADVICE = (
    "A deterministic policy has no density, and so no importance sampling ratio: "
    "add noise, as in offpol_gym.Gaussian(action, std=0.1)"
)


class Distribution(Protocol):
    """The protocol for an action distribution of your own, over `Box`, `MultiDiscrete` or `MultiBinary` actions.

    It is a policy in one state. Any object with these two methods will do, as long as its samples stay inside the
    action space.

    If it is clipped to a box, give it the attribute `clipped = True`. For each component of an action that lies on a
    bound, `log_prob` must then use the probability mass on that bound in place of the density.
    """

    def log_prob(self, action: Any) -> float:
        """Compute the log of an action's density or probability.

        Args:
            action: an array in the shape of the action space.

        Returns:
            One number for the whole action, which is -inf if the action is never drawn.
        """

    def sample(self, rng: np.random.Generator) -> ArrayLike:
        """Draw one action.

        Args:
            rng: the only source of randomness that the draw may use.

        Returns:
            An array in the shape of the action space.
        """


def is_distribution(value: object) -> TypeGuard[Distribution]:
    """Return whether `value` is an instance with the methods of a `Distribution`."""
    return hasattr(value, "log_prob") and hasattr(value, "sample") and not isinstance(value, type)


class BoundDistribution:
    """An immutable distribution that is bound to an action space. It works on points, which are flattened actions.

    One object may be a *batch* of K distributions, for the K target policies of a `PredictionSet`.

    Attributes:
        quick: whether sampling is vectorized, so that many samples cost little more than one.
        clipped: whether the distribution has probability mass on the bounds of a box.
        actions: the action space.
        parameters: arrays that each have one entry, or one for each component. In a batch they may have K rows.
    """

    quick: ClassVar[bool] = True
    clipped = False

    actions: Actions
    parameters: tuple[Array, ...] = ()

    def log_probs(self, points: Array) -> Array:
        """Return the log-probability of one point, or of each of (n, size) points. A batch takes only one point."""
        raise NotImplementedError

    def log_at(self, point: Array) -> Any:
        """Return the log-probability of one point: a float, or a (K,) array for a batch.

        This runs on every step, so a subclass may override it with something faster than `log_probs`.
        """
        log_probs = self.log_probs(point)
        return log_probs if log_probs.ndim else float(log_probs)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Sample `count` points with `rng`, as an array of shape (count, size)."""
        raise NotImplementedError

    def settled(self, point: Array) -> Array:
        """Return the point that `point` counts as. A squashed Gaussian snaps a saturated component to its bound."""
        return point

    def log_prob(self, action: ArrayLike) -> float:
        """Compute the log of an action's probability or density.

        Args:
            action: an action in the space. A component on a bound of a box counts the mass there, not the density.

        Returns:
            One number for the whole action.
        """
        return self.log_at(self.actions.point(action))

    def sample(self, rng: np.random.Generator) -> NDArray[Any]:
        """Draw one action.

        Args:
            rng: a NumPy generator, such as `np.random.default_rng(0)`.

        Returns:
            An action with the action space's shape and dtype.
        """
        if not isinstance(rng, np.random.Generator):
            raise ValueError(f"rng must be a numpy.random.Generator, as from np.random.default_rng(0), got {rng!r}")
        return self.actions.action(self.draw(rng, 1)[0])

    def row(self, k: int) -> Self:
        """Return distribution k of a batch, or this distribution if it is not a batch."""
        if all(parameter.ndim < 2 for parameter in self.parameters):
            return self
        single = copy.copy(self)
        single.parameters = tuple(parameter[k] if parameter.ndim == 2 else parameter for parameter in self.parameters)
        return single

    def __eq__(self, other: object) -> bool:
        """Compare by value, because Gymnasium's env checker compares the infos of two runs."""
        if not isinstance(other, BoundDistribution) or type(other) is not type(self) or self.actions != other.actions:
            return False
        return all(map(np.array_equal, self.parameters, other.parameters))

    def __hash__(self) -> int:
        return hash((type(self), self.actions))

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self  # it is immutable, and Stable-Baselines3 deep-copies every info

    def __repr__(self) -> str:
        return f"<{type(self).__name__} on {self.actions}>"
