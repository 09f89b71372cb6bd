"""`UserDistribution`, the adapter that binds a user's own `Distribution` to an action space."""

import math
from typing import Any

import numpy as np

from offpol_gym import checks
from offpol_gym.checks import Array
from offpol_gym.distributions.actions import Actions
from offpol_gym.distributions.base import BoundDistribution, Distribution

_CONFIRMING_SAMPLES = 200  # one sample on a bound may be rounding, so this many more must show it again


class UserDistribution(BoundDistribution):
    """A user's distribution, with everything that it returns checked. Other attributes are forwarded to it.

    Args:
        actions: the action space.
        user_object: the user's distribution.
        name: what error messages call it.
    """

    quick = False

    def __init__(self, actions: Actions, user_object: Distribution, name: str) -> None:
        if type(user_object).__module__.startswith(("torch.", "stable_baselines3.")):
            raise ValueError(
                f"{name} is a PyTorch {type(user_object).__name__}, which ignores the bounds of the action space. Use "
                "offpol_gym.Gaussian(mean, std), or offpol_agents.sb3.policy_of(model)"
            )
        self.actions = actions
        self.user_object = user_object
        self._name = name
        self.clipped = checks.flag(f"clipped, in {name},", getattr(user_object, "clipped", False))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "user_object":  # it is not set yet during unpickling
            raise AttributeError(name)
        return getattr(self.user_object, name)

    def log_probs(self, points: Array) -> Array:
        if points.ndim > 1:
            return np.array([self._checked_log_prob(point) for point in points])
        return np.array(self._checked_log_prob(points))

    def _checked_log_prob(self, point: Array) -> float:
        actions = self.actions
        if actions.continuous:
            on_low = point <= actions.inner_low
            on_high = point >= actions.inner_high
            if on_low.any() or on_high.any():
                if not self.clipped:
                    return -math.inf  # its density on a bound must not be compared with another policy's mass there
                point = np.where(on_low, actions.low, np.where(on_high, actions.high, point))
            action = point.reshape(actions.shape).copy()
        else:
            action = actions.action(point)
        label = f"log_prob of {self._name}, summed over the whole action,"
        log_prob = checks.number(label, self.user_object.log_prob(action), inf=True)
        if log_prob == math.inf or (log_prob > checks.SUM_TOLERANCE and not actions.continuous):
            raise ValueError(f"log_prob of {self._name} must be the log of a probability or a density, got {log_prob}")
        return log_prob

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        points = self._checked_samples(rng, count)
        if self.clipped or not self.actions.continuous:
            return points
        if self._reaches_a_bound(points) and self._reaches_a_bound(self._checked_samples(rng, _CONFIRMING_SAMPLES)):
            raise ValueError(
                f"{self._name} draws actions on a bound of the box. Give it the attribute clipped = True, and make "
                "its log_prob count the mass there in place of the density"
            )
        return self.actions.off_bounds(points)

    def _checked_samples(self, rng: np.random.Generator, count: int) -> Array:
        label = f"a draw of {self._name}"
        return np.array([self.actions.point(self.user_object.sample(rng), label) for _ in range(count)])

    def _reaches_a_bound(self, points: Array) -> bool:
        rounded = points.astype(self.actions.dtype)
        return bool(((rounded <= self.actions.low) | (rounded >= self.actions.high)).any())

    def __eq__(self, other: object) -> bool:
        """Compare a few seeded samples and their log-probabilities.

        The user's own `==` won't do: most classes compare by identity, and a policy makes a new object on each call.
        """
        if not isinstance(other, UserDistribution) or not super().__eq__(other):
            return False
        if type(self.user_object) is not type(other.user_object):
            return False
        points = self.draw(np.random.default_rng(0), 4)
        other_points = other.draw(np.random.default_rng(0), 4)
        return np.array_equal(points, other_points) and np.array_equal(self.log_probs(points), other.log_probs(points))

    __hash__ = BoundDistribution.__hash__

    def __repr__(self) -> str:
        return repr(self.user_object)
