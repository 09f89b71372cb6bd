"""What the learner wrappers, `VectorLearner` and `PredictionCallback` share: their setup and their public members."""

from __future__ import annotations

import os
from typing import Any, ClassVar, Protocol

from offpol_agents.core.learner import Learner
from offpol_agents.core.method import ONLY_DENSITIES, Method, method_of
from offpol_agents.features import Features
from offpol_agents.sources.env_handle import EnvHandle
from offpol_agents.sources.feeder import EnvProblem, TransitionFeeder
from offpol_gym.checks import Array
from offpol_gym.distributions import Actions, actions_of
from offpol_gym.predictions.policies import Policy

SETUP_ARGUMENTS = ("initial_weights", "features", "behavior")  # every learner takes these, and no rule sees them


class _HasMethod(Protocol):
    method: ClassVar[Method]


LearnerClass = type[_HasMethod]  # such as `offpol_agents.ETD`, or the result of `from_rule`


def attach_learner(
    learner: LearnerClass | Method,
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
    instance = Learner(method_of(learner), **EnvProblem.of(env, features)._asdict(), **params)
    model = instance.core
    if isinstance(actions, Actions) and actions.continuous:
        model.refuse_if_probabilities_needed(ONLY_DENSITIES)
    return instance, TransitionFeeder(model, model.problem, env, behavior)


class LearnerMixin:
    """The members that every learner attached to an env offers. Each passes on to the `Learner` inside.

    A subclass sets `_learner` and `_feeder`, from `attach_learner`. K is the number of predictions, and d the number of
    features.
    """

    _learner: Learner
    _feeder: TransitionFeeder

    @property
    def learner(self) -> Learner:
        """The `Learner` inside, with its `params`, `steps` and `task`."""
        return self._learner

    @property
    def weights(self) -> Array:
        """A (K, d) copy of the weights, with a row for each prediction. A diverged prediction's row is infinite."""
        return self.learner.weights

    @property
    def diverged(self) -> bool:
        """Whether any prediction's weights have passed a norm of 1e15."""
        return self.learner.diverged

    def predict(self, obs: Any) -> Array:
        """Estimate the value of each prediction.

        Args:
            obs: one observation, or a batch of n.

        Returns:
            The (K,) values, or (n, K) for a batch. A diverged prediction's are NaN.
        """
        return self.learner.predict(obs)

    def value_error(self) -> float:
        """Measure the value error against the task's true values.

        Returns:
            The exact error, with states weighted as the task's behavior policy visits them. Infinite once diverged.

        Raises:
            ValueError: if the env has no task whose true values apply.
        """
        return self.learner.value_error()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Save everything learned, including the eligibility traces.

        Args:
            path: the `.npz` file to write. It is replaced atomically.
        """
        self.learner.save(path)

    def load(self, path: str | os.PathLike[str]) -> None:
        """Continue from a saved learner, with its parameters. A file that doesn't fit changes nothing.

        Args:
            path: a file that `save` wrote.
        """
        self.learner.load(path)
