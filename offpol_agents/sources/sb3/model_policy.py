"""Use an SB3 model as a target or behavior policy: a function from an observation to a distribution over actions."""

from __future__ import annotations

import copy
from types import SimpleNamespace
from typing import Any, Literal

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.vec_env import VecEnv, VecFrameStack, VecNormalize

from offpol_agents.diagnostics.warning_classes import WrapperWarning
from offpol_agents.features import batches
from offpol_agents.sources.sb3 import algorithms, array_policies, discrete_policies, vec_wrappers
from offpol_gym import user_warnings
from offpol_gym.checks import Array
from offpol_gym.distributions import Actions, BoundDistribution, MultiCategorical


def policy_of(
    model: BaseAlgorithm, deterministic: bool = False, *, normalizer: VecNormalize | Literal[False] | None = None
) -> ModelPolicy:
    """Turn a Stable-Baselines3 model into a policy, for use as a target or a behavior.

    The policy is the one that `model.predict(obs, deterministic=...)` samples from. For DQN that is ε-greedy with the
    model's current `exploration_rate`, and for TD3 or DDPG it has the model's `action_noise`. It stays up to date if
    the model trains further or gets another env. It takes the env's own observations, and normalizes them if the
    model does.

    Args:
        model: any that `PredictionCallback` supports, except a recurrent or a masked one.
        deterministic: whether to put all the probability on the most likely action. `Box` actions don't allow it.
        normalizer: the `VecNormalize` that a loaded model was trained with, or False for none. By default, the one in
            the model's env.

    Returns:
        A function from an observation to its probabilities or distribution. A batch of two or more gives one for each.

    Raises:
        ValueError: if the model's actions have no known probability or density, given one observation.
    """
    if deterministic and isinstance(getattr(model, "action_space", None), spaces.Box):
        raise ValueError(
            "a deterministic policy on Box actions has no density, and so no ratio. Add noise, as in "
            "lambda obs: offpol_gym.Gaussian(model.predict(obs, deterministic=True)[0], std=0.1)"
        )
    algorithms.require_supported(model, training=False)
    name = type(model).__name__
    limit = "policy_of is a function of one observation"
    if algorithms.is_recurrent(model):
        raise ValueError(f"{name} is recurrent, so it needs the episode's history, and {limit}")
    if algorithms.is_masked(model):
        raise ValueError(f"{name} needs action masks, and {limit}")
    return ModelPolicy(model, deterministic, normalizer)


class ModelPolicy:
    """The function that `policy_of` returns. Its arguments are described there."""

    def __init__(
        self, model: BaseAlgorithm, deterministic: bool, normalizer: VecNormalize | Literal[False] | None
    ) -> None:
        self._model = model
        self._deterministic = deterministic
        self._normalizer = normalizer
        self._array_actions = Actions(model.action_space) if algorithms.has_array_actions(model) else None
        self._read_wrappers(model.get_env())

    def _read_wrappers(self, env: VecEnv | None) -> None:
        """Find what the wrappers of the model's env do to observations, and warn of what can't be repeated here."""
        layers = list(vec_wrappers.vec_layers(env))
        if any(isinstance(layer, VecFrameStack) for layer in layers):
            raise ValueError("a model that stacks frames is not a function of one observation, so it has no policy_of")
        env_normalizes = any(isinstance(layer, VecNormalize) for layer in layers)
        if self._normalizer is None and not env_normalizes and vec_wrappers.was_normalized(self._model):
            user_warnings.warn(
                "this model was trained under a VecNormalize, which its env now lacks, so it would get observations "
                "that are not normalized. Pass that one as normalizer=, or normalizer=False if it changed only rewards",
                WrapperWarning,
            )
        if env is not None and (names := vec_wrappers.unreproducible_wrappers(env)):
            user_warnings.warn(
                f"the model's env has {', '.join(names)}, which policy_of does not apply. It takes observations, and "
                "numbers actions, as the model does, so use it only on an env with the same wrappers",
                WrapperWarning,
            )

        if self._normalizer is not None:  # the user's choice replaces the env's
            layers = [layer for layer in layers if not isinstance(layer, VecNormalize)]
        self._env = env
        self._transforms = vec_wrappers.observation_transforms(layers)
        if self._normalizer:
            self._transforms.append(self._normalizer)

    def __call__(self, obs: Any) -> Array | BoundDistribution | list[BoundDistribution]:
        """The probabilities or the distribution for an observation, or one for each in a batch of two or more."""
        if self._env is not getattr(self._model, "env", None):
            self._read_wrappers(self._model.get_env())
        if isinstance(obs, list) and obs and isinstance(obs[0], dict):  # SB3 takes a batch of dicts as a dict of arrays
            obs = {key: np.array([item[key] for item in obs]) for key in obs[0]}
        if not isinstance(obs, dict):
            obs = np.asarray(batches.as_numpy(obs))
        obs = vec_wrappers.apply_transforms(obs, self._transforms)
        actions = self._array_actions
        policies = self._probabilities(obs) if actions is None else self._distributions(obs, actions)
        return policies[0] if len(policies) == 1 else policies

    def _probabilities(self, observations: Any) -> Array:
        epsilon = getattr(self._model, "exploration_rate", None)
        if self._deterministic and epsilon:
            epsilon = 0.0
        probabilities = discrete_policies.action_probabilities(self._model.policy, observations, epsilon)
        if self._deterministic:
            return discrete_policies.epsilon_greedy(probabilities.argmax(1), probabilities.shape[1], epsilon=0.0)
        return probabilities

    def _distributions(self, observations: Any, actions: Actions) -> list[BoundDistribution]:
        noise = getattr(self._model, "action_noise", None)
        distributions = array_policies.action_distributions(self._model.policy, observations, actions, noise)
        if self._deterministic:
            return [_greedy(distribution, actions) for distribution in distributions]
        return distributions

    def __deepcopy__(self, memo: dict[int, object]) -> ModelPolicy:
        """Stay tied to the same model. Gymnasium deep-copies the arguments of wrappers freely."""
        return self

    def __getstate__(self) -> dict[str, object]:
        """Pickle the network as it is now, without the model's env and buffers."""
        if self._env is not getattr(self._model, "env", None):
            self._read_wrappers(self._model.get_env())
        model = SimpleNamespace(
            policy=_without_autograd_graph(self._model.policy),
            exploration_rate=getattr(self._model, "exploration_rate", None),
            action_noise=getattr(self._model, "action_noise", None),
        )
        normalizer = vec_wrappers.picklable(self._normalizer) if self._normalizer else self._normalizer
        transforms = list(map(vec_wrappers.picklable, self._transforms))
        return {**vars(self), "_model": model, "_env": None, "_normalizer": normalizer, "_transforms": transforms}


def _without_autograd_graph(policy: BasePolicy) -> BasePolicy:
    """A shallow copy of a policy, without the last batch's autograd graph, which its `action_dist` holds."""
    policy = copy.copy(policy)
    if hasattr(policy, "action_dist"):
        policy.action_dist = copy.copy(policy.action_dist)
        policy.action_dist.distribution = None  # type: ignore[union-attr]
    return policy


def _greedy(distribution: BoundDistribution, actions: Actions) -> BoundDistribution:
    """The distribution that always takes the most likely value of each part of the action."""
    parts = distribution.probabilities  # type: ignore[attr-defined]
    one_hots = [np.arange(len(part)) == part.argmax() for part in parts]
    return MultiCategorical(one_hots).on(actions, "the model")
