"""The surface that the wrappers, the vector learner and the callback share."""

from __future__ import annotations

import os
from typing import Any

from offpol_agents.core.learner import Learner
from offpol_agents.core.method import ONLY_DENSITIES, method_of
from offpol_agents.features import Features
from offpol_agents.sources.env_handle import EnvHandle
from offpol_agents.sources.feeder import EnvProblem, TransitionFeeder
from offpol_gym.checks import Array
from offpol_gym.distributions import Actions, actions_of
from offpol_gym.predictions.policies import Policy

OPTIONS = ("initial_weights", "features", "behavior")  # arguments of a learner that its rule never sees


def attach_learner(
    learner: Any,
    env: EnvHandle,
    /,
    *,
    features: Features | None = None,
    behavior: Policy | None = None,
    **params: Any,
) -> tuple[Learner, TransitionFeeder]:
    """Make a linear learner for an env, and the feeder that gives it the env's steps.

    Args:
        learner: a learner class, or its `Method`.
        env: the envs to learn from.
        features: a function from the observation to a vector. By default it follows from the observation space.
        behavior: the policy that really picks the actions, in place of the one in `info`.
        **params: the class's own parameters, and `initial_weights`.
    """
    actions = actions_of(env.action_space)
    made = Learner(method_of(learner), **EnvProblem.of(env, features)._asdict(), **params)
    if isinstance(actions, Actions) and actions.continuous:
        made.core.refuse_if_probabilities_needed(ONLY_DENSITIES)
    return made, TransitionFeeder(made.core, made.core.problem, env, behavior)


class LearnerMixin:
    """What a wrapper, a vector learner and a callback all offer."""

    _learner: Learner
    _feeder: TransitionFeeder

    @property
    def learner(self) -> Learner:
        """The `Learner` inside, with its `params`, `steps` and `task`."""
        return self._learner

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
