"""The surface that the wrappers, the vector learner and the callback share."""

from __future__ import annotations

import os
from typing import Any

from offpol_agents.core.learner import Learner
from offpol_agents.sources.feeder import TransitionFeeder
from offpol_gym.checks import Array


class LearnerMixin:
    """What a wrapper, a vector learner and a callback all offer."""

    _follower: TransitionFeeder

    @property
    def learner(self) -> Learner:
        """The `Learner` inside, with its `params`, `steps` and `task`."""
        return self._follower.learner

    @property
    def weights(self) -> Array:
        """A (K, d) copy of the weights. A diverged prediction's row is infinite."""
        return self.learner.weights

    @property
    def diverged(self) -> bool:
        """Whether any prediction's weights have passed a norm of 1e15."""
        return self.learner.diverged

    def predict(self, obs: Any) -> Array:
        """The (K,) predictions for an observation, or (n, K) for a batch of them."""
        return self.learner.predict(obs)

    def value_error(self) -> float:
        """The exact value error, where the env has a task. Infinite once diverged."""
        return self.learner.value_error()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write everything learned, traces included, to one `.npz` file, atomically."""
        self.learner.save(path)

    def load(self, path: str | os.PathLike[str]) -> None:
        """Continue from a saved file, with its parameters. A file that doesn't fit changes nothing."""
        self.learner.load(path)
