"""A user's own distribution, checked on every call."""

import math
from typing import Any

import numpy as np

from offpol_gym import checks
from offpol_gym.checks import Array
from offpol_gym.distributions.actions import Actions
from offpol_gym.distributions.base import BoundDistribution, Distribution


class UserDistribution(BoundDistribution):
    """Its other attributes are those of the user's object, which is `given`."""

    quick = False

    def __init__(self, actions: Actions, given: Distribution, name: str) -> None:
        if type(given).__module__.startswith(("torch.", "stable_baselines3.")):
            raise ValueError(
                f"{name} is a {type(given).__name__} of PyTorch's, which knows nothing of the box. Use "
                "offpol_gym.Gaussian(mean, std), or offpol_agents.sb3.policy_of(model)"
            )
        self.actions, self.given, self._name = actions, given, name
        self.clipped = checks.flag(f"clipped, in {name},", getattr(given, "clipped", False))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "given":
            raise AttributeError(name)
        return getattr(self.given, name)

    def log_probs(self, points: Array) -> Array:
        return np.array([self._one(point) for point in points] if points.ndim > 1 else self._one(points))

    def _one(self, point: Array) -> float:
        actions = self.actions
        if actions.continuous:
            below, above = point <= actions.inner_low, point >= actions.inner_high
            if below.any() or above.any():
                if not self.clipped:
                    return -math.inf  # its density there must not be compared with another policy's mass
                point = np.where(below, actions.low, np.where(above, actions.high, point))
        action = point.reshape(actions.shape).copy() if actions.continuous else actions.action(point)
        label = f"log_prob of {self._name}, summed over the whole action,"
        log = checks.number(label, self.given.log_prob(action), inf=True)
        if log == math.inf or (log > checks.SUM_TOLERANCE and not actions.continuous):
            raise ValueError(f"log_prob of {self._name} must be the log of a probability or a density, got {log}")
        return log

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        points = self._samples(rng, count)
        if self.clipped or not self.actions.continuous:
            return points
        if self._reaches_a_bound(points) and self._reaches_a_bound(self._samples(rng, 200)):  # once may be rounding
            raise ValueError(
                f"{self._name} draws actions on a bound of the box. Give it the attribute clipped = True, and make "
                "its log_prob count the mass there in place of the density"
            )
        return self.actions.off_bounds(points)

    def _samples(self, rng: np.random.Generator, count: int) -> Array:
        return np.array([self.actions.point(self.given.sample(rng), f"a draw of {self._name}") for _ in range(count)])

    def _reaches_a_bound(self, points: Array) -> bool:
        rounded = points.astype(self.actions.dtype)
        return bool(((rounded <= self.actions.low) | (rounded >= self.actions.high)).any())

    def __eq__(self, other: Any) -> bool:
        """Most classes compare by identity, and a policy makes a new object each time, so try the two out."""
        if not super().__eq__(other) or type(self.given) is not type(other.given):
            return False
        ours, theirs = (each.draw(np.random.default_rng(0), 4) for each in (self, other))
        return np.array_equal(ours, theirs) and np.array_equal(self.log_probs(ours), other.log_probs(ours))

    __hash__ = BoundDistribution.__hash__

    def __repr__(self) -> str:
        return repr(self.given)
